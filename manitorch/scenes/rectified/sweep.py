"""The coarse stage: every rotation of the pattern against every view of a small scene.

It compares edges whatever the features are, since they suffer least from a view that is a little
off, and from what surrounds an instance.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Similarity, compose
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import downsample
from manitorch.scenes.rectified.correlation import correlate, paired_spectra, tile_peaks
from manitorch.scenes.rectified.pattern import Pattern
from manitorch.scenes.rectified.ranges import PoseRanges
from manitorch.scenes.rectified.tiling import tile_views
from manitorch.scenes.rectified.views import place_views
from manitorch.scenes.rectified.windows import Window, window_features
from manitorch.scenes.region import Region

# RMS motions of the pattern, in the sweep's pixels.
_ROTATION_STEP = 1.3  # from one template to the next
_SCALE_ERROR = 0.5  # from an instance to the nearest view
_TILT_ERRORS = (0.8, 1.0, 1.25)  # the same under tilt: the first that takes few views, or the last
_FEW_VIEWS = 12

_TEMPLATE_RADIUS = 1.1  # over the pattern's RMS radius; farther pixels move too much to match
_FILTER_MARGIN = 2  # pixels around a template that its filters read
_CONTRAST_SIGMA = 1.4  # of the neighbourhood whose contrast a feature is divided by
_CONTRAST_FLOOR = 0.3  # fraction of an image's mean energy, below which detail is not amplified


class Sweep(NamedTuple):
    """The pattern at the coarsest resolution, and the views of a scene to compare it with."""

    spacing: float
    rotations: Tensor  # (T, 3, 3)
    templates: Tensor  # (T, 2, k, k), of unit norm
    views: ndarray  # (V, 2, 2)

    @classmethod
    def of(cls, pattern: Pattern, spacing: float, ranges: PoseRanges) -> "Sweep":
        radius = pattern.rms_radius / spacing
        low, high = ranges.angle
        count = max(math.ceil((high - low) * radius / _ROTATION_STEP), 1)
        angles = low + (torch.arange(count)[:, None] + 0.5).float() * ((high - low) / count)
        rotation = Similarity(["angle"])
        changes = rotation.inverses(angles)

        reach = min(pattern.max_radius / spacing, _TEMPLATE_RADIUS * radius)
        side = 2 * (math.ceil(reach - 0.5) + _FILTER_MARGIN) + 1
        coverage = downsample(pattern.coverage(changes, spacing / 2, (2 * side, 2 * side)))[:, None]
        features = pattern.features(_square_window(spacing, side, angles), changes)
        inner = slice(_FILTER_MARGIN, -_FILTER_MARGIN)
        features = _equalize(features * coverage, _blur_matrix(side, features))
        templates = (features * coverage)[..., inner, inner]
        templates = F.normalize(templates.flatten(1)).view_as(templates)

        for error in _TILT_ERRORS if ranges.tilt else [_SCALE_ERROR]:
            views = place_views(ranges.scale, ranges.tilt, float(f"{error / radius:.2g}"))
            if len(views) <= _FEW_VIEWS:
                break
        return cls(spacing, rotation.matrices(angles), templates, views)

    def find_peaks(self, scene: Mipmap, region: Region, count: int) -> Tensor:
        """The poses of the ``count`` peaks that stand highest over their views' chance scores."""
        tiling = tile_views(region, self.views, self.spacing, self.templates.shape)
        tiles = self.templates.new_tensor(tiling.poses)
        window = _square_window(self.spacing, tiling.side, tiles)
        blur = _blur_matrix(tiling.side, tiles)
        spectra = paired_spectra(self.templates, tiling.side)
        # A tile may hold several times its share of the peaks.
        per_tile = min(4 * count // len(tiles) + 16, tiling.stride**2)

        def peaks_of(part: slice) -> tuple[Tensor, ...]:
            features = _equalize(window_features(scene, window, tiles[part]), blur)
            scores = correlate(features, spectra)
            return tile_peaks(scores, len(self.templates), tiling.stride, per_tile)

        tile_values = len(self.templates) * tiling.side**2
        parts = chunking.chunks(len(tiles), tile_values, tiles.device)
        heights, indices, variances = chunking.concat_fields(map(peaks_of, parts))
        heights *= _view_means(variances, tiling.views).clamp_min(1e-30).rsqrt()[:, None]

        pixels, rotations = indices // len(self.templates), indices % len(self.templates)
        offsets = torch.stack([pixels % tiling.stride, pixels // tiling.stride], dim=2)
        offsets = (offsets.float() - (tiling.stride - 1) / 2) * self.spacing
        positions = tiles[:, None, :2, 2] + (tiles[:, None, :2, :2] * offsets[:, :, None]).sum(3)
        margin = self.spacing * float(np.abs(self.views).sum(2).max())
        heights *= region.contains(positions[..., 0], positions[..., 1], margin)
        best = heights.flatten().topk(min(count, heights.numel())).indices
        poses = compose(tiles[best // heights.shape[1]], self.rotations[rotations.flatten()[best]])
        poses[:, :2, 2] = positions.flatten(0, 1)[best]
        return poses


def _square_window(spacing: float, side: int, like: Tensor) -> Window:
    return Window.of(spacing, like.new_ones(2 * side, 2 * side), edges=True)


def _blur_matrix(side: int, like: Tensor) -> Tensor:
    """A Gaussian filter of a tile's rows or columns. One product is faster than its taps."""
    steps = torch.arange(side, device=like.device, dtype=like.dtype) / _CONTRAST_SIGMA
    taps = (steps[:, None] - steps).square().mul_(-0.5).clamp_min_(-20).exp_()
    return taps / (_CONTRAST_SIGMA * math.sqrt(math.tau))


def _equalize(features: Tensor, blur: Tensor) -> Tensor:
    """Divide ``(N, 2, k, k)`` features by their contrast, so that no strong edge prevails."""
    energy = features[:, :1].square().addcmul_(features[:, 1:], features[:, 1:])
    floor = _CONTRAST_FLOOR * energy.mean((2, 3), keepdim=True) + 1e-30
    return features * (blur @ energy @ blur).add_(floor).rsqrt_()


def _view_means(values: Tensor, views: ndarray) -> Tensor:
    """For each tile, the mean of the values of all the tiles of its view."""
    indices = torch.from_numpy(views).to(values.device)
    is_in_view = indices == torch.arange(int(views[-1]) + 1, device=values.device)[:, None]
    return ((is_in_view * values).sum(1) / is_in_view.sum(1))[indices]
