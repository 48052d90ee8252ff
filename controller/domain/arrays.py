"""The numpy arrays that hold one value for each time slot."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]


def runs_of(mask: Mask) -> list[list[int]]:
    """The first index of each unbroken run of True, and the one after its last."""
    runs: list[list[int]] = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
    return runs
