"""The simulated feed with a catalogue that turns over, and items that lose their appeal as they age."""

import math

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.settings.values import DAY_SECONDS
from simulator.catalogue import CHANNELS, Catalogue
from simulator.world import FIRST_DAY, World

# Days after which an item is replaced, so each midnight replaces a fifth of the catalogue.
_LIFETIME = 5
# Days in which the odds of a click on an item halve. An item of average age has the odds that it would have
# in `World`.
_APPEAL_HALF_LIFE = 2


class ChangingWorld(World):
    """One day of the changing feed. All else is as in `World`: no feature or upstream score shows an age."""

    def __init__(self, seed: int = 0, *, day: int = 0, items: int = 2000, users: int = 1000) -> None:
        super().__init__(seed, items=items, users=users)
        self._arguments = seed, items, users
        self._day = day
        self._other_day: ChangingWorld | None = None
        generations, self.age = np.divmod(day + np.arange(len(self.catalogue.ids)) % _LIFETIME, _LIFETIME)
        self.catalogue = Catalogue(seed, items, CHANNELS, generations)

    def at(self, now: float) -> "ChangingWorld":
        day = int(now - FIRST_DAY) // DAY_SECONDS
        if day == self._day:
            return self
        if self._other_day is None or self._other_day._day != day:
            seed, items, users = self._arguments
            self._other_day = ChangingWorld(seed, day=day, items=items, users=users)
        return self._other_day

    def log_odds(self, users: Ints, items: Ints, hour: Floats | None) -> Floats:
        half_lives = (self.age[items] - (_LIFETIME - 1) / 2) / _APPEAL_HALF_LIFE
        faded: Floats = super().log_odds(users, items, hour) - math.log(2) * half_lives
        return faded
