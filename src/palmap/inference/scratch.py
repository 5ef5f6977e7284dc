"""Whole-tile arrays that live on disk, so that a tile need not fit in memory."""

import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike


def scratch_array(folder: Path, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros backed by a nameless file in `folder`, which goes when the array does."""
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, dtype=dtype, mode="w+", shape=shape)
