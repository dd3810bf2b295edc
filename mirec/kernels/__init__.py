"""The small array routines of a rank request: compiled from `src/` if that was possible, and else in NumPy.

They do little arithmetic. What compiling saves is hundreds of NumPy calls, each of which has to fetch its
code from memory again after the worker has been idle.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from mirec.kernels import fallback

import_error: str | None = None
try:
    compiled: ModuleType | None = import_module("mirec.kernels._compiled")
except ImportError as error:
    compiled, import_error = None, str(error)

if TYPE_CHECKING:
    kernels = fallback
else:
    kernels = compiled or fallback

__all__ = ["compiled", "import_error", "kernels"]
