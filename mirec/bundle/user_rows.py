"""Takes erased users out of the arrays of a bundle or a checkpoint.

A user's id keys one row of the viewers' effects, one of the channels' effects for each channel, one of
`KnownUsers`, and for a frequent user one of the viewers' vocabulary with its embedding. Nothing else is
looked up by it.

A checkpoint's arrays must keep their shapes, so a row is first blanked: it gets zeros, and the key of the row
before it, which is the one that NumPy's search finds. A bundle holds no blank rows.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Bools, Floats, Ints
from mirec.bundle.description import Arrays
from mirec.features.effects import channel_tokens
from mirec.features.encoder import channel_hashes
from mirec.features.known_users import USER_FIRST_MS, USER_HASHES, KnownUsers, UserTimes, tokens_of
from mirec.features.tokens import NO_TOKEN, find

# Its last rows are those of the vocabulary's tokens, all but the first.
VIEWER_EMBEDDINGS = "embedding.viewers.table.weight"
_VOCABULARY = "vocabulary.viewer"
_VIEWER_TOKENS = "effects.viewer.tokens"
_CHANNEL_TOKENS = "effects.channel.tokens"
_EFFECTS = ("logits", "company", "familiarity")
# Maps each array of sorted keys to the arrays that have a row for each key.
_TABLES = {
    _VIEWER_TOKENS: [f"effects.viewer.{name}" for name in _EFFECTS],
    _CHANNEL_TOKENS: [f"effects.channel.{name}" for name in _EFFECTS],
    USER_HASHES: [USER_FIRST_MS],
    _VOCABULARY: [],
}
_ROUNDING_ERROR = 1e-9


def blank_users(
    arrays: Arrays, embeddings: Sequence[Floats], channels: Sequence[str], erasures: UserTimes
) -> bool:
    """Blank the erased users' rows in place, and return whether there were any.

    embeddings: the viewers' embedding table, and in a checkpoint its copies. channels: the schema's.
    """
    erased_rows = _erased_rows(arrays, channels, erasures)
    if not any(rows.any() for rows in erased_rows.values()):
        return False
    for name in _TABLES.keys() & arrays.keys():
        keys = arrays[name]
        is_blank = erased_rows[name] | _repeats(keys)
        keys[:] = keys[np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(keys))))]
        for column in _TABLES[name]:
            arrays[column][is_blank] = 0
    for table in embeddings:
        table[_embedding_rows(table, _repeats(arrays[_VOCABULARY]))] = 0
    return True


def packed_arrays(arrays: Arrays) -> bytes:
    """The content of a bundle's arrays.npz: these arrays, without blank rows."""
    kept: dict[str, NDArray[Any]] = dict(arrays)
    for name in _TABLES.keys() & arrays.keys():
        kept |= {column: arrays[column][~_repeats(arrays[name])] for column in (name, *_TABLES[name])}
    table = arrays[VIEWER_EMBEDDINGS]
    kept[VIEWER_EMBEDDINGS] = np.delete(table, _embedding_rows(table, _repeats(arrays[_VOCABULARY])), axis=0)
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **kept)
    return content.getvalue()


def _erased_rows(arrays: Arrays, channels: Sequence[str], erasures: UserTimes) -> dict[str, Bools]:
    """For each array of keys, which of its rows were learned from pages that have been erased."""
    known = KnownUsers.from_arrays(arrays)
    rows = find(known.hashes, erasures.hashes)
    listed = erasures.hashes[(rows > 0) & (known.times_ms[rows] <= erasures.times_ms)]
    # A model that predates `KnownUsers` lists nobody, so there a row goes by its token alone.
    unlisted = np.setdiff1d(tokens_of(erasures.hashes), tokens_of(known.hashes))
    tokens = np.setdiff1d(np.union1d(tokens_of(listed), unlisted), [NO_TOKEN])

    # A feature's value may have the same token as an id. Only ids have partner effects, unless every user was
    # shown the same items, which leaves nothing to tell them apart by.
    viewer_tokens = arrays[_VIEWER_TOKENS]
    partner_effects = np.abs(arrays["effects.viewer.company"]).max(axis=1)
    is_id = (partner_effects > 0) | (partner_effects.max() < _ROUNDING_ERROR)
    id_rows = is_id & np.isin(viewer_tokens, tokens)
    feature_tokens = viewer_tokens[~is_id & ~_repeats(viewer_tokens)]

    users = np.union1d(viewer_tokens[id_rows], tokens_of(listed))
    hashes = channel_hashes(channels)
    affinities = channel_tokens(np.tile(hashes, len(users)), users.repeat(len(hashes)))[:, 1]
    return {
        _VIEWER_TOKENS: id_rows,
        _CHANNEL_TOKENS: np.isin(arrays[_CHANNEL_TOKENS], np.setdiff1d(affinities, [NO_TOKEN, *hashes])),
        USER_HASHES: np.isin(known.hashes, listed),
        _VOCABULARY: np.isin(arrays[_VOCABULARY], np.setdiff1d(tokens, feature_tokens)),
    }


def _repeats(keys: Ints) -> Bools:
    """Whether each key equals the one before it."""
    return np.insert(keys[1:] == keys[:-1], 0, False)


def _embedding_rows(table: Floats, is_chosen: Bools) -> Ints:
    """The embedding table's rows for the chosen tokens of its vocabulary."""
    return np.flatnonzero(is_chosen) + len(table) - len(is_chosen)
