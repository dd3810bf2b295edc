"""What a model predicted for a served page, as its receipt holds it."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from mirec.errors import NewerFormatError
from mirec.live import PredictedPage
from mirec.live.items import AGE_TOKENS
from mirec.redis.codec import VersionedCodec
from mirec.store.live.users import LiveUser


class Prediction(Struct, array_like=True, gc=False):
    """A `PredictedPage`, with enough about its model to learn from it without the bundle."""

    model: str
    actions: Sequence[str]
    channel_row_count: Annotated[int, Meta(lt=2**16)]
    user: LiveUser | None
    items: list[Annotated[int, Meta(ge=0, lt=2**32)]]
    channel_rows: list[Annotated[int, Meta(ge=0)]]
    # [slots, 1 + actions] float16
    values: bytes
    age_groups: list[Annotated[int, Meta(ge=0, lt=len(AGE_TOKENS))]]

    def page(self, served_ms: int) -> PredictedPage:
        values = np.frombuffer(self.values, "<f2").reshape(len(self.items), -1)
        return PredictedPage(self.items, self.channel_rows, values, self.age_groups, served_ms / 1000)


PREDICTION_CODEC = VersionedCodec("a page's predictions in its receipt", Prediction)


def pack_prediction(
    page: PredictedPage, user: LiveUser | None, *, model: str, actions: Sequence[str], channel_row_count: int
) -> bytes:
    values = page.values.astype("<f2").tobytes()
    return PREDICTION_CODEC.pack(
        Prediction(
            model, actions, channel_row_count, user, page.items, page.channel_rows, values, page.age_groups
        )
    )


def decode_prediction(packed: bytes) -> Prediction | None:
    """None if there is none, or if it is damaged or from a later release."""
    try:
        each = PREDICTION_CODEC.unpack(packed) if packed else None
    except (NewerFormatError, msgspec.DecodeError, UnicodeError):
        return None
    if each is None or not 0 < len(each.items) == len(each.channel_rows) == len(each.age_groups):
        return None
    columns = 1 + len(each.actions)
    if columns == 1 or len(each.values) != len(each.items) * columns * 2:
        return None
    if max(each.channel_rows) >= each.channel_row_count:
        return None
    # One NaN would spread to every item of its channel, and a prior precision of 0 would make one.
    values = np.frombuffer(each.values, "<f2")
    return each if np.isfinite(values).all() and values[::columns].min() > 0 else None
