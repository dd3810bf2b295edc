"""The worker's side of prices and caps, and its messages to and from the controller. No clock and no I/O."""

from mirec.allocation.allocator import Allocator
from mirec.allocation.messages import Snapshot, WorkerReport
from mirec.allocation.windows import Window, window_at

__all__ = ["Allocator", "Snapshot", "Window", "WorkerReport", "window_at"]
