"""Chooses the training device (a GPU if there is one), and joins the other processes under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import distributed, nn


@dataclass(frozen=True)
class TrainingWorker:
    """One of the `world_size` processes of a training run. The default trains alone on the CPU."""

    rank: int = 0
    world_size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def wrap_network(self, network: nn.Module) -> nn.Module:
        """Wrap the network so that its gradients are averaged over all workers."""
        if self.world_size == 1:
            return network
        # If the logs have no lists, the layers that process lists are unused.
        return nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)

    def sum_over_workers(self, part: float) -> float:
        """The sum of every worker's `part`. All workers must call this."""
        if self.world_size == 1:
            return part
        parts = torch.tensor(part, dtype=torch.float64, device=self.device)
        distributed.all_reduce(parts)
        return float(parts)


@contextmanager
def join_workers() -> Iterator[TrainingWorker]:
    """Yield this process's worker, inside torchrun's process group if there are several processes."""
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield TrainingWorker(device=device)
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield TrainingWorker(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        distributed.destroy_process_group()
