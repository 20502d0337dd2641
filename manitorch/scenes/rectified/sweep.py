"""The coarse stage: every rotation of the pattern against every view of a small scene.

It compares edges whatever the features are, since they suffer least from a view that is a little
off, and from what surrounds an instance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Similarity, compose
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import downsample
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

_MAX_DIRECT_VALUES = 450  # the size of a template up to which direct correlation beats FFTs
_CHUNK_VALUES = 2**21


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
        by_fft = self.templates.shape[1:].numel() > _MAX_DIRECT_VALUES
        tiling = tile_views(region, self.views, self.spacing, self.templates.shape, by_fft)
        tiles = self.templates.new_tensor(tiling.poses)
        window = _square_window(self.spacing, tiling.side, tiles)
        blur = _blur_matrix(tiling.side, tiles)
        correlate = _by_fft(self.templates, tiling.side) if by_fft else _direct(self.templates)
        # A tile may hold several times its share of the peaks.
        per_tile = min(4 * count // len(tiles) + 16, tiling.stride**2)

        def peaks_of(part: slice) -> tuple[Tensor, ...]:
            scores = correlate(_equalize(window_features(scene, window, tiles[part]), blur))
            variances = scores[:, 1:-1:3, 1:-1:3].square().mean((1, 2, 3))
            return (*tile_peaks(scores, per_tile), variances)

        tile_values = len(self.templates) * tiling.side**2
        parts = chunking.chunks(len(tiles), tile_values, tiles.device, _CHUNK_VALUES)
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


@with_kernel("peaks.tile_peaks")
def tile_peaks(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``(N, count)`` heights of the best positive local maxima in ``(N, h, w, T)`` scores.

    With them come their flat indices in the scores without the outermost pixels, which only serve
    as neighbours. Rows are filled up with heights of zero. A pixel gives at most two, since a
    round pattern peaks at many angles.
    """
    inner = scores[:, 1:-1, 1:-1]
    highest = F.max_pool2d(scores.permute(0, 3, 1, 2), 3, 1).permute(0, 2, 3, 1)
    highest = highest.maximum(inner.roll(1, 3)).maximum(inner.roll(-1, 3)).clamp_min_(0)
    heights, templates = (inner * (inner >= highest)).flatten(1, 2).topk(min(2, scores.shape[3]))
    heights, order = heights.flatten(1).topk(count)
    pixels = order // templates.shape[2]
    return heights, pixels * scores.shape[3] + templates.flatten(1).gather(1, order)


def _direct(templates: Tensor) -> Callable[[Tensor], Tensor]:
    """A function from ``(N, C, side, side)`` tiles to their valid ``(N, h, w, T)`` correlations."""
    filters = templates.contiguous(memory_format=torch.channels_last)

    def correlate(tiles: Tensor) -> Tensor:
        tiles = tiles.contiguous(memory_format=torch.channels_last)
        return F.conv2d(tiles, filters).permute(0, 2, 3, 1)

    return correlate


def _by_fft(templates: Tensor, side: int) -> Callable[[Tensor], Tensor]:
    """As ``_direct``. Two real correlations are the two parts of one complex one."""
    count, valid = len(templates), side - templates.shape[2] + 1
    spectra = torch.fft.fft2(F.pad(templates, (0, 0) * 3 + (0, count % 2)), (side, side)).conj()
    pairs = (spectra[::2] + 1j * spectra[1::2]).transpose(0, 1).contiguous() / side**2

    def correlate(tiles: Tensor) -> Tensor:
        tile_spectra = torch.fft.fft2(tiles)[:, :, None]
        products = (tile_spectra[:, 0] * pairs[0]).addcmul_(tile_spectra[:, 1], pairs[1])
        scores = torch.fft.ifft2(products, norm="forward")[..., :valid, :valid]
        return torch.view_as_real(scores.permute(0, 2, 3, 1).contiguous()).flatten(3)[..., :count]

    return correlate
