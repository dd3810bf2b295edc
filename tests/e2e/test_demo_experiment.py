import pytest

from tests.support.waiting import wait_for


@pytest.mark.long
def test_the_demos_experiment_finds_a_lift_with_a_narrowing_interval(start_server):
    demo = start_server("demo", "--experiment")

    def decided():
        report = demo.http.get("/v1/feeds/home/experiments/launch").json()
        return (
            report["arms"]["mirec"]["outcome"] == "better"
            and report["arms"]["mirec"]["users"] > 350
            and report
        )

    report = wait_for(decided, timeout=300, interval=1)
    widths = [
        each["high"] - each["low"] for each in report["arms"]["mirec"]["history"] if each["low"] is not None
    ]
    assert widths[-1] < widths[0]
    assert report["over_cap"] == []
