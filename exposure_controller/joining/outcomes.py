"""What the joiner makes of one read of a partition's stream."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from exposure_controller.joining.fingerprints import Fingerprints
from exposure_controller.views import ServedSlots
from mirec.allocation.receipts import NO_UNIT, Receipts
from mirec.arrays import Bools, Floats, Ints
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent

# The position of an exposure that names none, and has no page.
NO_POSITION = -1
# The arm of a page that is not in the feed's present experiment.
NO_ARM = -1
# The number of a slot whose receipt was stored under another number of partitions.
NO_NUMBER = -1


class PageDetails(Struct, frozen=True, gc=False):
    """The fields of a `Receipt` that only some subscribers need."""

    served_ms: int = 0
    unit: int = NO_UNIT
    prediction: bytes = b""


class Slots(NamedTuple):
    """Slots of served pages, as their receipts have them. Arrays are [slots]."""

    hashes: Fingerprints
    # Its channels are indices into `Joined.channels`.
    served: ServedSlots
    served_ms: Ints
    # An index into the feed's `arms`, or NO_ARM.
    arms: Ints
    # Each one's `PageDetails`.
    pages: NDArray[np.object_]
    # Each one's place among the slots that the partition has stored, or NO_NUMBER.
    numbers: Ints

    @property
    def fingerprints(self) -> Fingerprints:
        return self.hashes | self.served.channel.astype(np.uint64)

    def where(self, chosen: Bools) -> "Slots":
        if chosen.all():
            return self
        columns: list[Any] = list(self[2:])
        return Slots(self.hashes[chosen], self.served.where(chosen), *(each[chosen] for each in columns))


class Outcomes(NamedTuple):
    """Events that have been joined to their slots. Each comes once, and again only if its value rises."""

    slots: Slots
    # Each one's type of event.
    types: NDArray[np.object_]
    # When each happened, and when it reached Redis.
    stamped_ms: Ints
    arrived_ms: Ints
    # False if it has come before, with a lower value.
    is_new: Bools
    added_value: Floats
    # Whether it is the first sign that its slot was seen: no exposure of it, and no action, came earlier.
    is_first: Bools

    def where(self, chosen: Bools) -> "Outcomes":
        if chosen.all():
            return self
        columns: list[Any] = list(self[1:])
        return Outcomes(self.slots.where(chosen), *(each[chosen] for each in columns))


class Strays(NamedTuple):
    """Exposures or clicks with no known page, which count under the channel that their senders name.

    If the page does come, its stray is taken back with a `sign` of -1, and becomes an outcome.
    """

    type: str
    sign: int
    stamped_ms: Ints
    channels: Ints
    positions: Ints


@dataclass
class Joined:
    """All that is new in one read."""

    # Every entry that reached Redis before this time has been joined.
    through_ms: int
    # When the stream was read, by Redis's clock.
    now_ms: int
    # The feed's channels, and then any that it no longer has.
    channels: list[str]
    # The pages, and their slots that no earlier try of the same request had.
    receipts: Receipts | None = None
    served: Slots | None = None
    # The `arm_key` and the unit of each new page that counts in an experiment's report.
    enrolled: list[tuple[str, int]] = field(default_factory=list)
    exposures: list[Outcomes] = field(default_factory=list)
    actions: list[Outcomes] = field(default_factory=list)
    strays: list[Strays] = field(default_factory=list)
    # The clicks that came before their pages, and so could not yet join their users' histories.
    early_clicks: list[CheckedEvent] = field(default_factory=list)
    # Clicks that had no page when they came, less those that have found one since.
    pageless_clicks: int = 0
    # How many exposures were refused as late, by the epoch second that they belong to.
    late_exposures: Mapping[int, int] = field(default_factory=dict)
    # How many events were repeats, and how many exposures with no channel have waited in vain for a page.
    repeats: int = 0
    unplaced: int = 0

    @property
    def outcomes(self) -> list[Outcomes]:
        return self.exposures + self.actions

    @property
    def clicks(self) -> list[Outcomes]:
        """The actions that are new clicks."""
        return [each.where(each.is_new & (each.types == CLICK)) for each in self.actions]

    @property
    def added_exposures(self) -> int:
        joined = sum(len(each.types) for each in self.exposures)
        return joined + sum(each.sign * len(each.channels) for each in self.strays if each.type == EXPOSURE)
