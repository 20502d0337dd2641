"""Resizing images by averaging areas."""

import numpy as np
from numpy import ndarray

_MAX_ASPECT_CHANGE = 1.05  # distorts an angle by up to 1.4 degrees


def resize_area(planes: ndarray, size: tuple[int, int]) -> ndarray:
    """Resize ``(C, H, W)`` planes. Each new pixel is the mean of the area that it covers."""

    def overlaps(new: int, old: int) -> ndarray:
        edges = np.linspace(0, old, new + 1)[:, None]
        covered = np.clip(edges - np.arange(old), 0, 1)
        return (np.diff(covered, axis=0) * (new / old)).astype(np.float32)

    if planes.shape[1:] == size:
        return planes
    rows, columns = overlaps(size[0], planes.shape[1]), overlaps(size[1], planes.shape[2])
    return np.minimum(rows @ np.ascontiguousarray(planes) @ columns.T, planes.max())


def limit_size(size: tuple[int, ...], max_side: int) -> tuple[int, int]:
    """A size of the same aspect ratio, with at most ``max_side`` pixels along each side."""
    height, width = (max(round(side * min(max_side / max(size), 1)), 1) for side in size)
    return height, width


def changes_aspect_ratio(old: tuple[int, ...], new: tuple[int, int]) -> bool:
    """Whether resizing changes the aspect ratio by more than rounding to whole pixels explains."""
    min_scales = [(side - 0.5) / old_side for side, old_side in zip(new, old, strict=True)]
    max_scales = [(side + 0.5) / old_side for side, old_side in zip(new, old, strict=True)]
    return max(min_scales) > _MAX_ASPECT_CHANGE * min(max_scales)
