"""A channel's view rate while none of its views arrive."""

import numpy as np
import pytest

from exposure_controller.views.rates import hold_rates, unfitted


def fit_of(*rates):
    trials = np.full(len(rates), 1000.0)
    return unfitted(len(rates))._replace(rates=np.array(rates), views=trials * rates, trials=trials)


@pytest.mark.parametrize(
    ("last", "fitted", "heard", "expected"),
    [
        pytest.param((0.8, 0.5), (0.8, 0.3), (True, False), (0.8, 0.5), id="it does not fall"),
        pytest.param((0.4, 0.3), (0.8, 0.1), (True, False), (0.8, 0.6), id="it rises with the others"),
        pytest.param((0.8, 0.5), (0.4, 0.1), (True, False), (0.4, 0.25), id="it falls with the others"),
        pytest.param((0.4, 0.9), (0.8, 0.5), (True, False), (0.8, 1), id="it stays a probability"),
        pytest.param((0.8, 0.5), (0.8, 0.6), (True, False), (0.8, 0.6), id="a higher fit stands"),
        pytest.param((0.8, 0.5), (0.7, 0.3), (False, False), (0.8, 0.5), id="all channels are silent"),
        pytest.param((0.8, 0.5), (0.8, 0.3), (True, True), (0.8, 0.3), id="a view ends the hold"),
    ],
)
def test_rate_is_held_relative_to_the_channels_whose_views_arrive(last, fitted, heard, expected):
    held = hold_rates(fit_of(*fitted), fit_of(*last), np.array(heard))
    assert held.rates == pytest.approx(expected)
    assert held.views / held.trials == pytest.approx(expected)


def test_first_fit_is_not_held_at_the_presumption_that_everything_is_seen():
    held = hold_rates(fit_of(0.8, 0.3), unfitted(2), np.array([True, False]))
    assert held.rates == pytest.approx([0.8, 0.3])
