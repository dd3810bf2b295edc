"""Estimates every token's effect from the outcomes so far, as one ridge logistic regression.

Fitting all tokens together is what sets this apart from smoothed click rates: an item is not credited for
its position or its keen users, and a new item starts from what its author and tags have earned.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from mirec.arrays import Floats, Ints
from mirec.features.effects import AllEffects, Effects
from mirec.features.tokens import NO_TOKEN, Tokens

# Beyond this many stored numbers, rows are folded into the prior and dropped, which keeps time linear.
_MAX_HELD = 8_000_000
_MAX_TOKENS = 2_000_000
_MAX_ITERATIONS = 60
# An id's partner_effect is shrunk as if it had this many more showings in average partner_effect.
_PRIOR_SHOWINGS = 2


class Factor(NamedTuple):
    """One kind of entity behind some outcomes."""

    tokens: Tokens
    # [slots]: how large an effect is believed to be before any data, as a standard deviation.
    spread: Floats
    # [outcomes]: the entity that each outcome involved.
    entity: Ints


class _Held(NamedTuple):
    keys: Ints
    prior_precision: Floats
    # [entities, keys] and [outcomes, entities]. Their product would be the far larger design matrix.
    entities: Any
    involved: Any
    outcomes: Floats


class _Belief(NamedTuple):
    """A Gaussian for each key, whose bits are the factor's number, the token, and whether it is an id."""

    keys: Ints
    prior_precision: Floats
    # [keys, actions]
    means: Floats
    evidence: Floats
    # The sum of the other side's effects over the key's showings, and in a last column their count.
    partner_effect: Floats


class EffectEstimator:
    def __init__(self, base_logits: Floats) -> None:
        self._base_logits = base_logits
        columns = len(base_logits), len(base_logits), len(base_logits) + 1
        nothing = _Belief(np.zeros(0, np.int64), np.zeros(0), *(np.zeros((0, n)) for n in columns))
        self._settled = self._latest = nothing
        self._held: list[_Held] = []

    def observe(self, factors: Sequence[Factor], outcomes: Floats) -> None:
        """Factors come in the order of AllEffects; any after those only absorb bias. outcomes: 0 or 1."""
        if len(outcomes):
            self._held.append(_hold(factors, outcomes))
        if sum(held.entities.nnz + held.involved.nnz for held in self._held) > _MAX_HELD:
            self._settled = self._latest = _best_known(self._fit())
            self._held = []

    def effects(self) -> AllEffects:
        if self._held:
            self._latest = self._fit()
        return AllEffects(*(_effects_of(self._latest, factor) for factor in range(len(AllEffects._fields))))

    def _fit(self) -> _Belief:
        sources: list[_Belief | _Held] = [self._settled, *self._held]
        keys, first = np.unique(np.concatenate([source.keys for source in sources]), return_index=True)
        prior_precision = np.concatenate([source.prior_precision for source in sources])[first]
        prior_means, evidence, partner_effect = _on_keys(self._settled, keys)
        entities = sparse.vstack([_in_columns(held, keys) for held in self._held], format="csr")
        involved = sparse.block_diag([held.involved for held in self._held], format="csr")
        outcomes = np.concatenate([held.outcomes for held in self._held])
        regression = _Regression(entities, involved, outcomes, self._base_logits)
        start = _on_keys(self._latest, keys)[0]
        means = regression.solve(start, prior_means, prior_precision[:, None] + evidence)
        evidence += regression.evidence(means)
        return _Belief(
            keys, prior_precision, means, evidence, partner_effect + regression.partner_effect(means)
        )


class _Regression(NamedTuple):
    entities: Any
    involved: Any
    outcomes: Floats
    base_logits: Floats

    def logits(self, means: Floats) -> Floats:
        logits: Floats = self.base_logits + self.involved @ (self.entities @ means)
        return logits

    def evidence(self, means: Floats) -> Floats:
        """The diagonal of the likelihood's Hessian."""
        probabilities = special.expit(self.logits(means))
        diagonal: Floats = self.entities.power(2).T @ (
            self.involved.T @ (probabilities * (1 - probabilities))
        )
        return diagonal

    def partner_effect(self, means: Floats) -> Floats:
        items, viewers = self.involved.indices.reshape(len(self.outcomes), -1).T[:2]
        effects = self.entities @ means
        sums = np.zeros((len(effects), effects.shape[1] + 1))
        for own, other in ((items, viewers), (viewers, items)):
            np.add.at(
                sums, own, np.column_stack([effects[other] - effects[other].mean(axis=0), np.ones(len(own))])
            )
        by_key: Floats = self.entities.T @ sums
        return by_key

    def solve(self, start: Floats, prior_means: Floats, precision: Floats) -> Floats:
        scale = 1 / np.sqrt(precision + self.evidence(start))

        def loss_and_gradient(scaled: Floats) -> tuple[float, Floats]:
            means = start + scale * scaled.reshape(scale.shape)
            logits, moved = self.logits(means), means - prior_means
            loss = (np.logaddexp(0, logits) - self.outcomes * logits).sum() + (precision * moved**2).sum() / 2
            gradient = self.entities.T @ (self.involved.T @ (special.expit(logits) - self.outcomes))
            return loss, (scale * (gradient + precision * moved)).ravel()

        options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-6, "maxcor": 5}
        best = optimize.minimize(
            loss_and_gradient, np.zeros(scale.size), jac=True, method="L-BFGS-B", options=options
        )
        means: Floats = start + scale * best.x.reshape(scale.shape)
        return means


def _hold(factors: Sequence[Factor], outcomes: Floats) -> _Held:
    keys, weights, precisions, rows, involved, count = [], [], [], [], [], 0
    for number, (tokens, spread, entity) in enumerate(factors):
        used, entity = np.unique(entity, return_inverse=True)
        row, slot = np.nonzero(tokens.hashes[used] != NO_TOKEN)
        keys.append(number << 33 | tokens.hashes[used[row], slot].astype(np.int64) << 1 | (slot == 0))
        weights.append(tokens.weights[used[row], slot])
        precisions.append(spread[slot] ** -2.0)
        rows.append(row + count)
        involved.append(entity + count)
        count += len(used)
    distinct, first, columns = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    entries = np.concatenate(weights).astype(float), (np.concatenate(rows), columns)
    indices = np.stack(involved, axis=1).ravel()
    selection = np.ones(len(indices)), indices, np.arange(0, len(indices) + 1, len(factors))
    return _Held(
        distinct,
        np.concatenate(precisions)[first],
        sparse.csr_array(entries, shape=(count, len(distinct))),
        sparse.csr_array(selection, shape=(len(outcomes), count)),
        outcomes,
    )


def _in_columns(held: _Held, keys: Ints) -> Any:
    matrix = held.entities
    columns = keys.searchsorted(held.keys)[matrix.indices]
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(keys)))


def _on_keys(belief: _Belief, keys: Ints) -> list[Floats]:
    """Means, evidence and partner_effect laid out by `keys`, which include the belief's own."""
    tables: list[Floats] = []
    for table in (belief.means, belief.evidence, belief.partner_effect):
        tables.append(np.zeros((len(keys), table.shape[1])))
        tables[-1][keys.searchsorted(belief.keys)] = table
    return tables


def _best_known(belief: _Belief) -> _Belief:
    kept = np.sort(np.argsort(-belief.evidence[:, 0], kind="stable")[:_MAX_TOKENS])
    return _Belief._make(np.take(column, kept, axis=0) for column in belief)


def _effects_of(belief: _Belief, factor: int) -> Effects:
    own = belief.keys >> 33 == factor
    keys, evidence, partner_effect = belief.keys[own], belief.evidence[own, 0], belief.partner_effect[own]
    is_id = keys & 1 == 1
    mean_partner_effect = np.zeros_like(belief.means[own])
    mean_partner_effect[is_id] = partner_effect[is_id, :-1] / (partner_effect[is_id, -1:] + _PRIOR_SHOWINGS)
    # Evidence grows with the logs, so only its share of the usual means the same in training and in service.
    usual = evidence[is_id].mean() if is_id.any() else 1
    columns = belief.means[own], mean_partner_effect, evidence / (evidence + usual)
    tokens = np.insert((keys >> 1).astype(np.uint32), 0, NO_TOKEN)
    return Effects(tokens, *(np.insert(column, 0, 0, axis=0).astype(np.float32) for column in columns))
