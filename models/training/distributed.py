"""Where this process trains: on a GPU if there is one, and with its peers under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import distributed, nn


@dataclass(frozen=True)
class TrainingWorker:
    rank: int = 0
    peers: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def sharing_gradients(self, network: nn.Module) -> nn.Module:
        if self.peers == 1:
            return network
        # Logs without lists leave the layers for them unused.
        return nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)

    def total(self, part: float) -> float:
        """The sum over all workers."""
        if self.peers == 1:
            return part
        parts = torch.tensor(part, dtype=torch.float64, device=self.device)
        distributed.all_reduce(parts)
        return float(parts)


@contextmanager
def join_workers() -> Iterator[TrainingWorker]:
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
