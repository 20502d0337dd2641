"""Resizing images by averaging areas."""

import numpy as np
from numpy import ndarray

_MOST_STRETCH = 1.05  # bends an angle by up to 1.4 degrees


def area_resized(planes: ndarray, size: tuple[int, int]) -> ndarray:
    """``(C, H, W)`` planes at ``size``: each new pixel is the mean of what it covers."""

    def overlaps(new: int, old: int) -> ndarray:
        edges = np.linspace(0, old, new + 1)[:, None]
        covered = np.clip(edges - np.arange(old), 0, 1)
        return (np.diff(covered, axis=0) * (new / old)).astype(np.float32)

    if planes.shape[1:] == size:
        return planes
    rows, columns = overlaps(size[0], planes.shape[1]), overlaps(size[1], planes.shape[2])
    return np.minimum(rows @ np.ascontiguousarray(planes) @ columns.T, planes.max())


def shrunk_size(size: tuple[int, ...], longest: int) -> tuple[int, int]:
    """The same proportions, with at most ``longest`` pixels a side."""
    height, width = (max(round(side * min(longest / max(size), 1)), 1) for side in size)
    return height, width


def stretches(old: tuple[int, ...], new: tuple[int, int]) -> bool:
    """Whether the proportions change by more than rounding to whole pixels explains."""
    (small, side), (large, other) = sorted((n / o, n) for n, o in zip(new, old, strict=True))
    return large * (1 - 0.5 / other) > _MOST_STRETCH * small * (1 + 0.5 / side)
