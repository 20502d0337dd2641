"""Comparing a pattern with frames that each show only a part of it, under uneven light.

Points outside the frame have no weight. Each tile of points has its own offset, so light that
varies slowly, such as vignetting, drops out. All tiles share one gain.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Warp
from manitorch.render.sampling import Sampler, xy_tensor
from manitorch.scenes.pattern import MIN_RELATIVE_STD, SamplePoints
from manitorch.scenes.poses import SHIFTS, column_indices
from manitorch.scenes.pyramid import Level

_MIN_OVERLAP = 0.1  # of the pattern's weight; a smaller part matches too much by chance


class TiledPoints(NamedTuple):
    """``SamplePoints`` in an order in which each run of ``tile_size`` is a compact patch.

    Attributes:
        points, weights, shift_hessian: as in ``SamplePoints``.
        basis: ``(1 + d, C, n)``: the pattern and its steepest-descent images, without the weights.
        hessian: the ``(d, d)`` products of those images, less each tile's mean; on the host.
        min_variance: a flatter overlap scores zero. Frames must have values from 0 to 1.
        min_overlap: so does an overlap with less weight.
    """

    points: Tensor
    weights: Tensor
    basis: Tensor
    hessian: Tensor
    shift_hessian: float
    tile_size: int
    min_variance: float = MIN_RELATIVE_STD**2
    min_overlap: float = _MIN_OVERLAP

    @classmethod
    def of(cls, samples: SamplePoints, warp: Warp, tile_side: int) -> "TiledPoints":
        """Cut the points into strips, and those into tiles of ``tile_side ** 2`` points."""
        tile_size = tile_side**2
        low, high = samples.points.aminmax(dim=1)
        width, height = (high - low + 1).tolist()
        x, y = samples.points - low[:, None]
        tile_count = math.ceil(len(x) / tile_size)
        strips = (y * (max(round(math.sqrt(tile_count * height / width)), 1) / height)).long()
        # Every second strip runs backward, so that a tile which spans two stays compact.
        columns = torch.where(strips % 2 == 0, x, width - 1 - x).long()
        order = (strips * math.ceil(width) + columns).int().argsort(stable=True)
        padding = tile_count * tile_size - len(order)
        weights = F.pad(samples.weights[order], (0, padding))
        order = F.pad(order, (0, padding))
        basis = (samples.basis / samples.weights).flatten(0, 1).index_select(1, order)
        basis = basis.unflatten(0, samples.basis.shape[:2])
        rows = _centre_tiles(basis, weights, tile_size).flatten(1)
        gram = rows @ rows.T
        shift_hessian = gram.diagonal()[1:][column_indices(warp, *SHIFTS)].mean() / gram[0, 0]
        points = samples.points.index_select(1, order)
        return cls(points, weights, basis, gram[1:, 1:], float(shift_hessian), tile_size)


class Overlaps:
    """Samples ``(T, C, H, W)`` planes at a pattern's points, each pose in one of the ``frames``."""

    def __init__(self, scene: Level, warp: Warp, samples: TiledPoints, frames: Tensor) -> None:
        self._scene = scene
        self._warp = warp
        self._samples = samples
        self._frames = frames
        planes = scene.planes
        height, width = planes.shape[2:]
        self._offset = xy_tensor(-scene.x / scene.spacing, -scene.y / scene.spacing, planes)
        self._last_pixel = xy_tensor(width - 1, height - 1, planes)[:, None]
        self._sampler = Sampler((height, width), planes, padding="border")

    def products_and_hessians(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """What ``SamplePoints`` would give for each overlap: ``(B, 1 + d)`` and ``(B, d, d)``."""
        parts = (self._rows(matrices, part)[0].flatten(2) for part in self._chunks(matrices))
        gram = chunking.concat([rows @ rows.mT for rows in parts])
        variances = gram.diagonal(dim1=1, dim2=2)[:, :2]
        is_valid = (variances > self._samples.min_variance).all(1, keepdim=True)
        variances = variances.where(is_valid, torch.inf)
        # The score ignores gain, so derivatives lose their part along the pattern.
        projected = gram - gram[:, :, 1:2] * (gram[:, 1:2] / variances[:, 1:, None])
        products = torch.cat([gram[:, 0, 1:2], projected[:, 0, 2:]], dim=1)
        norms = variances.sqrt().prod(1, keepdim=True)
        return products / norms, projected[:, 2:, 2:] / variances[:, 1:, None]

    def tile_scores(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Each tile's term of the score, ``(B, tiles)``, and the fraction that overlaps."""
        results = []
        for part in self._chunks(matrices):
            rows, overlaps = self._rows(matrices, part, terms=1)
            variances = rows.square().sum((2, 3, 4))
            variances = variances.where(variances > self._samples.min_variance, torch.inf)
            products = (rows[:, 0] * rows[:, 1]).sum((1, 3))
            results.append((products / variances.sqrt().prod(1, keepdim=True), overlaps))
        scores, overlaps = chunking.concat_fields(results)
        return scores, overlaps

    def _chunks(self, matrices: Tensor) -> list[slice]:
        row_values = max(self._samples.basis.numel(), self._scene.planes[0].numel())
        return chunking.chunks(len(matrices), row_values, matrices.device, chunking.BATCH_VALUES)

    def _rows(
        self, matrices: Tensor, part: slice, terms: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each window and the first ``terms`` of the basis, centred; and each overlap's weight."""
        samples = self._samples
        points = self._warp.transform(matrices[part], samples.points)
        points = self._offset[:, None].add(points, alpha=1 / self._scene.spacing)
        # Weights fade out over the frame's last pixel, which keeps the cost continuous.
        margins = points.minimum(self._last_pixel - points).amin(1)
        weights = margins.clamp_(0, 1) * samples.weights
        overlaps = weights.sum(1)
        weights *= overlaps[:, None] >= samples.min_overlap
        windows = self._sampler.sample(self._scene.planes[self._frames[part]], points)
        basis = samples.basis[:terms].expand(len(windows), -1, -1, -1)
        rows = torch.cat([windows[:, None], basis], dim=1)
        return _centre_tiles(rows, weights[:, None, None], samples.tile_size), overlaps


def _centre_tiles(rows: Tensor, weights: Tensor, tile_size: int) -> Tensor:
    """``(..., tiles, tile_size)`` values less their tile's mean, times the root of the weights."""
    rows, weights = rows.unflatten(-1, (-1, tile_size)), weights.unflatten(-1, (-1, tile_size))
    totals = weights.sum(-1, keepdim=True).clamp_min_(torch.finfo(weights.dtype).tiny)
    return (rows - (rows * weights).sum(-1, keepdim=True) / totals).mul_(weights.sqrt())
