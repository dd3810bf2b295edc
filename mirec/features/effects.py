"""What past outcomes say about each token: its additive effect on the logit of each action."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints

_ODD_MULTIPLIER = np.uint32(0x9E3779B1)


class Effects(NamedTuple):
    """`tokens` is sorted and starts with NO_TOKEN, whose row of zeros serves every unknown token."""

    tokens: Ints
    # [tokens, actions]
    logits: Floats
    # [tokens, actions]: for an item's id, the mean effect of the viewers it was shown to, and the other way
    # round for a user's. Whom the upstream pairs with whom tells more than a few clicks do.
    partner_effect: Floats
    # [tokens]: 0 for a token never seen, a half for one seen as much as the average id, and up to 1.
    frequency: Floats


class AllEffects(NamedTuple):
    item: Effects
    viewer: Effects
    channel: Effects


def channel_tokens(channels: Ints, users: Ints) -> Ints:
    """[pairs, 2] from the hashes [pairs]: each channel's token, and that of the user's taste for it."""
    tokens = np.empty((len(channels), 2), np.uint32)
    tokens[:, 0] = channels
    tokens[:, 1] = (users * _ODD_MULTIPLIER + channels) * (users != 0)
    return tokens
