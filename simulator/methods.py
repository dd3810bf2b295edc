"""The methods by name, and the tuning that each rival gets."""

from collections.abc import Mapping
from itertools import product

from simulator.baselines import FixedSlots, Hca2e, Wpo
from simulator.metrics import Judge
from simulator.run import Method, Mirec, run
from simulator.workload import Workload

Parameters = Mapping[str, float]

DEFAULT = "mirec"
GRIDS: dict[str, list[Parameters]] = {
    "Fixed": [{"mixed": 0}, {"mixed": 1}],
    "β-WPO": [
        {"proportional": proportional, "integral": integral, "derivative": derivative}
        for (proportional, derivative), integral in product(
            ((0, 0), (0.3, 0), (0.3, 0.1)), (0.03, 0.1, 0.3, 0.6, 1)
        )
    ],
    "HCA2E": [{"gain": gain} for gain in (0.0001, 0.0003, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)],
    "ME2A": [{"step_size": step} for step in (0.003, 0.01, 0.03, 0.1)],
}


def method(name: str, workload: Workload, parameters: Parameters) -> Method:
    if name == "Fixed":
        return FixedSlots(workload, mixed=bool(parameters["mixed"]))
    if name == "β-WPO":
        return Wpo(workload, **parameters)
    if name == "HCA2E":
        return Hca2e(workload, **parameters)
    if name == "ME2A":
        return Mirec(workload, workload.feed.model_copy(update={"controller": "me2a", **parameters}))
    return Mirec(workload)


def tuned(name: str, workload: Workload, judge: Judge) -> Parameters:
    """The best of the method's grid on the last window; a point of missed floor weighs as one of utility."""

    def merit(parameters: Parameters) -> float:
        verdict = judge.verdict(run(workload, method(name, workload, parameters)), judge.windows[-1:])
        return verdict.utility - verdict.floor_miss

    return max(GRIDS[name], key=merit)
