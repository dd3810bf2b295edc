"""Estimates the effects (see `mirec.features.effects`) from outcomes, by ridge logistic regression.

All tokens are fitted together, which is the difference from smoothed click rates. An item gets no credit for
its position or for users who click a lot, and a new item starts from the effects of its author and tags.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from mirec.arrays import Floats, Ints
from mirec.features.effects import AllEffects, Effects
from mirec.features.tokens import NO_TOKEN, Tokens

# Once the buffered outcomes hold more matrix entries than this, they are folded into the prior and dropped.
# This keeps the time linear in the size of the logs.
_MAX_BUFFERED_ENTRIES = 8_000_000
# The number of tokens kept at each such fold.
_MAX_TOKENS = 2_000_000
# The limit on L-BFGS iterations in one fit.
_MAX_ITERATIONS = 60
# An id's partner effect is shrunk towards zero by this many imaginary outcomes with average partners.
_PARTNER_PRIOR_COUNT = 2


class Factor(NamedTuple):
    """One kind of entity that contributes to some outcomes, such as their items or their viewers."""

    tokens: Tokens
    # [token slots]: the prior standard deviation of an effect, in logits.
    prior_std: Floats
    # [outcomes]: the row of `tokens` that each outcome involved.
    entity: Ints


class _OutcomeBatch(NamedTuple):
    """Observed outcomes with their design matrix, buffered until they are folded into the prior."""

    # [keys], sorted, and packed as in `_Posterior`.
    keys: Ints
    prior_precision: Floats
    # Sparse: token weights, [entities, keys], and each outcome's entities, [outcomes, entities]. The design
    # matrix is incidence @ entities, which is far larger and so is never built.
    entities: Any
    incidence: Any
    outcomes: Floats


class _Posterior(NamedTuple):
    """An independent Gaussian over each key's effects, with precision `prior_precision + data_precision`.

    A key is `factor index << 33 | token << 1 | is_id`, where is_id marks a token from slot 0.
    """

    keys: Ints
    prior_precision: Floats
    # [keys, actions]
    means: Floats
    data_precision: Floats
    # [keys, actions + 1]: the sum of the partners' effects over the key's outcomes, then their count. An
    # item's partner is the viewer, and a viewer's is the item.
    partner_sums: Floats


class EffectEstimator:
    """Accumulates outcomes in bounded memory, and fits the effects on request."""

    def __init__(self, base_logits: Floats) -> None:
        self._base_logits = base_logits
        columns = len(base_logits), len(base_logits), len(base_logits) + 1
        empty = _Posterior(np.zeros(0, np.int64), np.zeros(0), *(np.zeros((0, n)) for n in columns))
        # `_prior` summarises the dropped outcomes. `_latest` is the last fit, which warm-starts the next.
        self._prior = self._latest = empty
        self._buffered: list[_OutcomeBatch] = []

    def observe(self, factors: Sequence[Factor], outcomes: Floats) -> None:
        """Add outcomes: [outcomes, actions], each 0 or 1.

        Factors come in the order of the fields of `AllEffects`. Any further factors only absorb bias, such as
        that of position, and their effects are not returned.
        """
        if len(outcomes):
            self._buffered.append(_make_outcome_batch(factors, outcomes))
        if sum(batch.entities.nnz + batch.incidence.nnz for batch in self._buffered) > _MAX_BUFFERED_ENTRIES:
            self._prior = self._latest = _prune(self._fit())
            self._buffered = []

    def copy(self) -> "EffectEstimator":
        """An estimator that goes on from here by itself. Arrays are shared, since none ever changes."""
        twin = copy.copy(self)
        twin._buffered = list(self._buffered)
        return twin

    def effects(self) -> AllEffects:
        """The effects, fitted to all outcomes observed so far."""
        if self._buffered:
            self._latest = self._fit()
        return AllEffects(
            *(_factor_effects(self._latest, factor) for factor in range(len(AllEffects._fields)))
        )

    def _fit(self) -> _Posterior:
        """The posterior after updating the prior with the buffered outcomes."""
        sources: list[_Posterior | _OutcomeBatch] = [self._prior, *self._buffered]
        keys, first = np.unique(np.concatenate([source.keys for source in sources]), return_index=True)
        prior_precision = np.concatenate([source.prior_precision for source in sources])[first]
        prior_means, data_precision, partner_sums = _align_posterior(self._prior, keys)
        entities = sparse.vstack([_align_entities(batch, keys) for batch in self._buffered], format="csr")
        incidence = sparse.block_diag([batch.incidence for batch in self._buffered], format="csr")
        outcomes = np.concatenate([batch.outcomes for batch in self._buffered])
        regression = _Regression(entities, incidence, outcomes, self._base_logits)
        start = _align_posterior(self._latest, keys)[0]
        means = regression.solve(start, prior_means, prior_precision[:, None] + data_precision)
        data_precision += regression.data_precision(means)
        return _Posterior(
            keys, prior_precision, means, data_precision, partner_sums + regression.partner_sums(means)
        )


class _Regression(NamedTuple):
    """The logistic regression on some outcomes: logits = base_logits + incidence @ entities @ means."""

    entities: Any
    incidence: Any
    outcomes: Floats
    base_logits: Floats

    def logits(self, means: Floats) -> Floats:
        logits: Floats = self.base_logits + self.incidence @ (self.entities @ means)
        return logits

    def data_precision(self, means: Floats) -> Floats:
        """The diagonal of the negative log-likelihood's Hessian: Σ weight² p (1 − p). [keys, actions]."""
        probabilities = special.expit(self.logits(means))
        diagonal: Floats = self.entities.power(2).T @ (
            self.incidence.T @ (probabilities * (1 - probabilities))
        )
        return diagonal

    def partner_sums(self, means: Floats) -> Floats:
        """These outcomes' part of `_Posterior.partner_sums`. Effects are centred on the mean partner."""
        items, viewers = self.incidence.indices.reshape(len(self.outcomes), -1).T[:2]
        effects = self.entities @ means
        sums = np.zeros((len(effects), effects.shape[1] + 1))
        for entity, partner in ((items, viewers), (viewers, items)):
            np.add.at(
                sums,
                entity,
                np.column_stack([effects[partner] - effects[partner].mean(axis=0), np.ones(len(entity))]),
            )
        by_key: Floats = self.entities.T @ sums
        return by_key

    def solve(self, start: Floats, prior_means: Floats, precision: Floats) -> Floats:
        """The means, [keys, actions], that minimise log loss + Σ precision × (mean − prior mean)² / 2."""
        # Precondition L-BFGS by scaling each variable to about unit curvature.
        scale = 1 / np.sqrt(precision + self.data_precision(start))

        def loss_and_gradient(scaled: Floats) -> tuple[float, Floats]:
            means = start + scale * scaled.reshape(scale.shape)
            logits = self.logits(means)
            shift = means - prior_means
            loss = (np.logaddexp(0, logits) - self.outcomes * logits).sum() + (precision * shift**2).sum() / 2
            gradient = self.entities.T @ (self.incidence.T @ (special.expit(logits) - self.outcomes))
            return loss, (scale * (gradient + precision * shift)).ravel()

        options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-6, "maxcor": 5}
        result = optimize.minimize(
            loss_and_gradient, np.zeros(scale.size), jac=True, method="L-BFGS-B", options=options
        )
        means: Floats = start + scale * result.x.reshape(scale.shape)
        return means


def _make_outcome_batch(factors: Sequence[Factor], outcomes: Floats) -> _OutcomeBatch:
    """Build the two sparse matrices, with a row of `entities` for each entity that an outcome involves."""
    keys = []
    weights = []
    precisions = []
    rows = []
    entity_rows = []
    entity_count = 0
    for factor_index, (tokens, prior_std, entity) in enumerate(factors):
        used, entity = np.unique(entity, return_inverse=True)
        row, slot = np.nonzero(tokens.hashes[used] != NO_TOKEN)
        keys.append(factor_index << 33 | tokens.hashes[used[row], slot].astype(np.int64) << 1 | (slot == 0))
        weights.append(tokens.weights[used[row], slot])
        precisions.append(prior_std[slot] ** -2.0)
        rows.append(row + entity_count)
        entity_rows.append(entity + entity_count)
        entity_count += len(used)
    distinct, first, columns = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    entries = np.concatenate(weights).astype(float), (np.concatenate(rows), columns)
    indices = np.stack(entity_rows, axis=1).ravel()
    selection = np.ones(len(indices)), indices, np.arange(0, len(indices) + 1, len(factors))
    return _OutcomeBatch(
        distinct,
        np.concatenate(precisions)[first],
        sparse.csr_array(entries, shape=(entity_count, len(distinct))),
        sparse.csr_array(selection, shape=(len(outcomes), entity_count)),
        outcomes,
    )


def _align_entities(batch: _OutcomeBatch, keys: Ints) -> Any:
    """The batch's entity matrix with its columns renumbered to match `keys`, which include its own."""
    matrix = batch.entities
    columns = keys.searchsorted(batch.keys)[matrix.indices]
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(keys)))


def _align_posterior(posterior: _Posterior, keys: Ints) -> list[Floats]:
    """The means, data precision and partner sums, with rows for `keys`. Rows of new keys are zero."""
    tables: list[Floats] = []
    for table in (posterior.means, posterior.data_precision, posterior.partner_sums):
        tables.append(np.zeros((len(keys), table.shape[1])))
        tables[-1][keys.searchsorted(posterior.keys)] = table
    return tables


def _prune(posterior: _Posterior) -> _Posterior:
    """Keep only the `_MAX_TOKENS` keys with the most data on the first action."""
    kept = np.sort(np.argsort(-posterior.data_precision[:, 0], kind="stable")[:_MAX_TOKENS])
    return _Posterior._make(np.take(column, kept, axis=0) for column in posterior)


def _factor_effects(posterior: _Posterior, factor: int) -> Effects:
    """One factor's part of the posterior, as a table of effects."""
    in_factor = posterior.keys >> 33 == factor
    keys = posterior.keys[in_factor]
    data_precision = posterior.data_precision[in_factor, 0]
    partner_sums = posterior.partner_sums[in_factor]
    is_id = keys & 1 == 1
    mean_partner_effect = np.zeros_like(posterior.means[in_factor])
    mean_partner_effect[is_id] = partner_sums[is_id, :-1] / (partner_sums[is_id, -1:] + _PARTNER_PRIOR_COUNT)
    # Precision grows with the logs, so it is taken relative to the average id's. Frequency then means the
    # same in training and in serving.
    average_precision = data_precision[is_id].mean() if is_id.any() else 1
    columns = (
        posterior.means[in_factor],
        mean_partner_effect,
        data_precision / (data_precision + average_precision),
    )
    tokens = np.insert((keys >> 1).astype(np.uint32), 0, NO_TOKEN)
    return Effects(tokens, *(np.insert(column, 0, 0, axis=0).astype(np.float32) for column in columns))
