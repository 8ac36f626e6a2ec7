"""The scale that qualities and urgencies share, and the types of the arrays that hold them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

ROUNDING = 1e-12
"""Two urgencies that differ by less than this share are the same urgency."""


def urgency_of(time_ms: float, eta: float) -> float:
    """A deadline's urgency, or a delay's quality. One formula, so that equal times stay equal."""
    return float((1.0 / time_ms) ** (1.0 / eta))
