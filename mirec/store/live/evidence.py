"""The stored form of evidence, which users' records and items' tables share."""

import math
import struct

import numpy as np

from mirec.arrays import Floats
from mirec.kernels.fallback import PRECISION

# No sum of events comes near this, and sums of such values still fit in a float32.
_MAX_SUM = 1e12
# Up to this many numbers are checked without NumPy, whose calls would cost each request 80 µs on cold caches.
_FEW_VALUES = 256


def evidence_bytes(evidence: Floats) -> bytes:
    return np.asarray(evidence, "<f4").tobytes()


def evidence_in(stored: bytes, rows: int, actions: int) -> Floats | None:
    """Read-only [rows, 2, actions], or None if it is damaged: a NaN or a negative precision breaks scores."""
    count = rows * 2 * actions
    if not 0 < len(stored) == 4 * count:
        return None
    evidence: Floats = np.ndarray((rows, 2, actions), "<f4", stored)
    if count <= _FEW_VALUES:
        values = struct.unpack(f"<{count}f", stored)
        precisions = (values[PRECISION * actions + action :: 2 * actions] for action in range(actions))
        is_sound = math.hypot(*values) < _MAX_SUM and min(map(min, precisions)) >= 0
    else:
        is_finite = np.isfinite(evidence).all()
        is_sound = bool(is_finite and abs(evidence).max() < _MAX_SUM and evidence[:, PRECISION].min() >= 0)
    return evidence if is_sound else None
