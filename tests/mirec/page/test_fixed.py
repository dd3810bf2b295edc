import numpy as np

from mirec.page import Candidates
from mirec.page.fixed import fixed_slots

# Candidates 0 to 3 are of channel 0, 4 and 5 of channel 1, and 6 of channel 2.
CHANNEL = np.repeat([0, 1, 2], [4, 2, 1])
ALL = np.ones(7, bool)


def test_the_pattern_repeats_and_each_channel_keeps_its_order():
    assert fixed_slots([0, 1, 0], Candidates(CHANNEL, ALL), 6) == [0, 4, 1, 2, 5, 3]


def test_a_channel_that_runs_out_leaves_its_slot_to_the_patterns_next_and_to_no_other():
    assert fixed_slots([1, 0], Candidates(CHANNEL, ALL), 10) == [4, 0, 5, 1, 2, 3]


def test_excluded_items_and_second_offers_of_an_item_are_passed_over():
    candidates = Candidates(CHANNEL, np.arange(7) != 0, np.array([0, 1, 2, 3, 1, 5, 6]))
    assert fixed_slots([0, 1], candidates, 4) == [1, 5, 2, 3]
