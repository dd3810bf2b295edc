"""Type aliases for NumPy arrays. Shapes are given in docstrings and comments, as in [pages, candidates]."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
