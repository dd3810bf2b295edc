"""A ranker's side of allocation, and what it and the controller tell each other. No clock and no I/O."""

from mirec.allocation.allocator import Allocator
from mirec.allocation.messages import Snapshot, WorkerReport
from mirec.allocation.windows import Window, window_at

__all__ = ["Allocator", "Snapshot", "Window", "WorkerReport", "window_at"]
