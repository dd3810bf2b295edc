"""Effects: additive per-token logit effects.

Each token (a hashed id or feature value, see `mirec.features.tokens`) has one effect for each action:

    logit P(action | seen) ≈ base logit + Σ token's weight × token's effect

The sum runs over the tokens of the item, the viewer (the user and the request's context) and the channel.
`models.dataset.effects` estimates the effects from past outcomes, and the network takes them as inputs.
"""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints

# Scrambles a user's hash before a channel's hash is added. It is odd, so distinct hashes stay distinct.
_ODD_MULTIPLIER = np.uint32(0x9E3779B1)


class Effects(NamedTuple):
    """A lookup table of effects, with one row for each token."""

    # [tokens], sorted. The first is NO_TOKEN, whose row of zeros is used for every unknown token.
    tokens: Ints
    # [tokens, actions]
    logits: Floats
    # [tokens, actions]: for an item's id, the mean effect of the viewers it was shown to; for a user's id,
    # the mean effect of the items shown to that user. The upstream's choice of whom to show an item to says
    # more about the item than a few clicks do.
    partner_effect: Floats
    # [tokens]: how much data the token has. It is 0 for a token never seen, 0.5 for one seen as much as the
    # average id, and approaches 1 beyond that.
    frequency: Floats


class AllEffects(NamedTuple):
    """A model's three tables of effects."""

    item: Effects
    viewer: Effects
    # Tokens of neither alone: the channel's, the user's affinity for it, and the item's ages.
    channel: Effects


def channel_tokens(channels: Ints, users: Ints) -> Ints:
    """The two tokens of each (channel, user) pair: the channel's, and one for the user's affinity for it.

    The second is NO_TOKEN for an anonymous user. channels, users: hashes, [pairs]. Result: [pairs, 2].
    """
    tokens = np.empty((len(channels), 2), np.uint32)
    tokens[:, 0] = channels
    tokens[:, 1] = (users * _ODD_MULTIPLIER + channels) * (users != 0)
    return tokens
