"""Builds the allocation methods by name, and tunes the baselines by grid search."""

from collections.abc import Mapping
from itertools import product

from simulator.baselines import FixedSlots, Hca2e, Wpo
from simulator.metrics import Evaluator
from simulator.run import Method, MirecMethod, run
from simulator.workload import Workload

Parameters = Mapping[str, float]

DEFAULT = "mirec"
# The parameters to try for each baseline. The default method is not tuned.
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


def make_method(name: str, workload: Workload, parameters: Parameters) -> Method:
    """Build the named method for a workload. A name that is not in `GRIDS` gives the default."""
    if name == "Fixed":
        return FixedSlots(workload, mixed=bool(parameters["mixed"]))
    if name == "β-WPO":
        return Wpo(workload, **parameters)
    if name == "HCA2E":
        return Hca2e(workload, **parameters)
    if name == "ME2A":
        return MirecMethod(workload, workload.feed.model_copy(update={"controller": "me2a", **parameters}))
    return MirecMethod(workload)


def tune(name: str, workload: Workload, evaluator: Evaluator) -> Parameters:
    """Return the parameters in the method's grid that maximise utility - floor miss on the last window."""

    def objective(parameters: Parameters) -> float:
        metrics = evaluator.evaluate(
            run(workload, make_method(name, workload, parameters)), evaluator.windows[-1:]
        )
        return metrics.utility - metrics.floor_miss

    return max(GRIDS[name], key=objective)
