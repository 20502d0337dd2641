"""Cuts each view of a region into square tiles, so that all views form one batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.scenes.region import Region

_SIDES = (32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 1024, 2048, 4096)  # of fast FFTs
_MIN_STRIDE = 5
_SLOW_SIDE = 160  # large tiles leave the cache: at this side, a pixel takes twice as long

# Costs are in correlations: those of one template at one pixel.
_FEATURE_COST = 6  # of making a tile's pixel
_ALIGNMENT_COST = 180  # for each pixel of a typical view, since the candidates grow with the area
_MAX_COST = 8e9  # about a minute of one core


class Tiling(NamedTuple):
    """Tiles of ``side`` pixels, of which the middle ``stride`` hold the positions to test."""

    side: int
    stride: int
    poses: ndarray  # (N, 3, 3)
    views: ndarray  # (N,) the index of each tile's view


def tile_views(region: Region, views: ndarray, spacing: float, templates: Sequence[int]) -> Tiling:
    """The cheapest tiling. Small tiles overlap much, and large ones reach far past the region.

    Args:
        views: ``(V, 2, 2)`` maps from the pattern's pixels to the scene's.
        spacing: of a tile's pixels, in the pattern's.
        templates: the shape ``(T, C, k, k)`` of those that each tile is correlated with.
    """
    count, overlap = templates[0], templates[2] + 1
    half_size = np.array([region.right - region.left, region.bottom - region.top]) / 2
    inverses = np.linalg.inv(views * spacing)
    areas = 4 * half_size.prod() * np.abs(np.linalg.det(inverses))
    extents = 2 * np.abs(inverses) @ half_size  # of the region, in each view's pixels

    def cost(side: int) -> float:
        # On average, a tile meets a parallelogram if its centre lies in the dilation by one tile.
        stride = side - overlap
        tiles = float((areas / stride**2 + extents.mean(1) / stride + 1).sum())
        return tiles * (count + _FEATURE_COST) * side**2

    costs = {side: cost(side) for side in _SIDES if side >= overlap + _MIN_STRIDE}
    excess = (min(costs.values()) + _ALIGNMENT_COST * np.median(areas)) / _MAX_COST
    if excess > 1:
        width, height = (2 * half_size).round().astype(int)
        raise ValueError(
            f"this search would take minutes: it compares {count} rotations at {len(views)} "
            f"scales and tilts with {width} x {height} pixels, which is "
            f"{math.ceil(10 * excess) / 10:g} times the limit. Raise the lowest "
            "scale, lower tilt, narrow angle, give a region, or use a larger pattern"
        )

    side = min(costs, key=lambda side: costs[side] * (1 + side / _SLOW_SIDE))
    stride = side - overlap
    middle = half_size + np.array([region.left, region.top])
    # Each view has a centred grid of tiles, of which those that miss the region are dropped.
    columns, rows = np.ceil((extents + 1) / stride).astype(int).T
    counts = columns * rows
    indices = np.repeat(np.arange(len(views)), counts)
    firsts = counts.cumsum() - counts
    y, x = np.divmod(np.arange(len(indices)) - firsts[indices], columns[indices])
    cells = np.stack([x - (columns[indices] - 1) / 2, y - (rows[indices] - 1) / 2], axis=1)
    steps = views[indices] * (spacing * stride)
    centres = (steps * cells[:, None]).sum(2)
    meets_region = (np.abs(centres) <= half_size + np.abs(steps).sum(2) / 2).all(1)
    poses = np.tile(np.eye(3), (len(indices), 1, 1))
    poses[:, :2, :2] = views[indices]
    poses[:, :2, 2] = centres + middle
    return Tiling(side, stride, poses[meets_region], indices[meets_region])
