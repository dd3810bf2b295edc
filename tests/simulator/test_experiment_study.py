import pytest

from simulator.experiment_study import compare_in_experiment
from tests.support.paths import DEMO_BUNDLE


@pytest.mark.parametrize(
    ("pages", "seed"), [(800, 0), *(pytest.param(10_000, seed, marks=pytest.mark.long) for seed in (1, 2))]
)
def test_the_true_lift_of_each_of_the_papers_metrics_is_inside_its_interval(pages, seed):
    rows = compare_in_experiment(DEMO_BUNDLE, pages, seed)
    assert [row.metric for row in rows] == ["click_count", "click_rate", "purchase_value", "stay_value"]
    assert [row.metric for row in rows if not row.low < row.true_lift < row.high] == []
    assert rows[1].true_lift > 0.1
