"""A pattern's manifold at lower resolutions, for projection from coarse to fine.

Each level is a manifold of its own: a small, blurred pattern on a small canvas. Blurring and
warping commute only roughly, so a level gives starts for the next one, and never a result.

For edges, a level's pattern is the edge field itself. Warping moves its vectors but does not rotate
them, so the target's vectors are rotated back instead, and the plain pattern kernels still apply.
"""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.box import Domain
from manitorch.geometry.warps import Projective, Similarity
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern import WarpedPattern, warp_of
from manitorch.metrics.edge_features import edge_features
from manitorch.metrics.normalization import flat_mask
from manitorch.render.pattern import pivot_of

# The levels. Sides are geometric means of height and width.
_PATTERN_SIDE = 14  # at the coarsest level; fewer pixels hardly determine eight parameters
_MAX_CANVAS_SIDE = 48  # at the coarsest level, so that enough templates fit in memory
_MIN_SPACING = 1.4  # a finer level would cost as much as the manifold itself

# The blur, in pixels of a level.
_SIGMA = 0.7  # less aliases a texture, and more wipes it out
_PATTERN_SIGMA = math.sqrt(_SIGMA**2 - 1 / 6)  # bilinear sampling adds the rest
_BORDER = 2  # how far it spreads a pattern
_MIN_SUPPORT = 0.85  # the part of a pixel's blur that must lie within the canvas and the mask

_MIN_FILTER_SIGMA = 0.5  # in the source's pixels; a narrower Gaussian would fall between them
_MIN_FILTER_WEIGHT = 1e-6  # smaller weights give denormal numbers, which are slow
_EDGE_MARGIN = 4  # pixels by which edge features reach beyond a pattern

# The rotation of an edge's doubled angle for a unit of each parameter. On average, a shear rotates
# directions by half its value, and a change of aspect by nothing.
_ROTATION_RATES = {"angle": 2.0, "shear": 1.0}


class _Source(NamedTuple):
    """What every level resamples."""

    planes: Tensor  # the pattern, or its edge features
    is_field: bool
    pivot: list[float]  # x and y within the planes
    scale: float  # the middle of its range, at which the pattern's blur equals the canvas's
    mask: Tensor  # (C or 1, h, w) zeros and ones on the canvas


class Level:
    """One level, whose pixels lie ``spacing`` pixels of the full canvas apart.

    Attributes:
        model: the level's manifold.
        is_field: whether it holds edge vectors, and not intensities.
        units: the ``(d,)`` factors from its parameters to those of the full manifold.
    """

    def __init__(self, manifold: WarpedPattern, source: _Source, spacing: float) -> None:
        self._canvas = source.mask.shape[1:]
        self._filters = [
            _gaussian_filter(side, (side - 1) / 2, max(int(side / spacing), 1), spacing, _SIGMA).to(
                source.planes
            )
            for side in self._canvas
        ]
        support = self._blur(source.mask)
        mask = support >= _MIN_SUPPORT * support.max()
        self._gains = mask / support.masked_fill(~mask, 1)

        units = dict.fromkeys(manifold.domain.names, 1.0)
        units |= {"shift_x": spacing, "shift_y": spacing, "scale": source.scale}
        bounds = {
            name: (low / units[name], high / units[name])
            for name, (low, high) in manifold.domain.bounds.items()
        }
        self.units = source.planes.new_tensor([units[name] for name in bounds])
        self.is_field = source.is_field
        self._rates = self.units.new_tensor([_ROTATION_RATES.get(name, 0) for name in bounds])

        pattern_spacing = spacing / source.scale
        warp = warp_of(manifold)
        half_size = warp.half_size if isinstance(warp, Projective) else (1, 1)
        small = WarpedPattern(
            _resample_pattern(source, pattern_spacing),
            functools.partial(Projective, half_size=[half / pattern_spacing for half in half_size]),
            Domain(bounds, manifold.domain.periodic),
            (mask.shape[1], mask.shape[2]),
            # Zero mean suits images under any normalization, but a field's mean would rotate.
            normalize="l2" if source.is_field else "zncc",
            mask=mask,
        )
        self.model = model_of(small)

    def downsample(self, rows: Tensor) -> Tensor:
        """Rows of the full manifold as rows of this level."""
        images = self._blur(rows.unflatten(1, (-1, *self._canvas))) * self._gains
        return self.model.metric(images, rows.dtype)

    def templates(self, params: Tensor) -> Tensor:
        """What ``downsample`` gives, about, for the full manifold at the level's ``params``."""
        return self._rotate_vectors(self.model.points(params), params)

    def targets(self, rows: Tensor, params: Tensor) -> Tensor:
        """Downsampled rows as targets for ``model``, near each one's row of ``params``."""
        return self._rotate_vectors(rows, -params)

    def _rotate_vectors(self, rows: Tensor, params: Tensor) -> Tensor:
        if not self.is_field:
            return rows
        angles = (params * self._rates).sum(1, keepdim=True)
        cos, sin = angles.cos(), angles.sin()
        x, y = rows.chunk(2, dim=1)
        return torch.cat([(cos * x).addcmul_(sin, y), (cos * y).addcmul_(sin, x, value=-1)], dim=1)

    def _blur(self, images: Tensor) -> Tensor:
        return self._filters[0] @ images @ self._filters[1].T


def has_pyramid(model: ManifoldModel) -> bool:
    """Whether it is a built-in pattern that is affine or projective, or that compares edges."""
    manifold = model.definition.module
    if not isinstance(manifold, WarpedPattern) or type(manifold).render is not WarpedPattern.render:
        return False
    if model.domain.where is not None or model.domain.log:
        return False
    if model.metric.compares_edges:
        return isinstance(warp_of(manifold), Similarity | Projective)
    return model.metric.features is None and isinstance(warp_of(manifold), Projective)


def make_pyramid(model: ManifoldModel) -> list[Level]:
    """The levels of a manifold that ``has_pyramid``, coarsest first and an octave apart."""
    manifold = model.definition.module
    assert isinstance(manifold, WarpedPattern)
    planes = manifold.pattern.detach().reshape(-1, *manifold.pattern.shape[-2:])
    planes = planes / planes.abs().max()
    canvas = manifold.signal_shape[-2:]
    mask = flat_mask(manifold.mask, manifold.signal_shape, planes).view(-1, *canvas)
    scale = math.sqrt(math.prod(manifold.domain.bounds.get("scale", (1, 1))))

    covered = planes.any(0)
    pattern_area = float(covered.any(0).sum() * covered.any(1).sum()) * scale**2
    visible_area = min(pattern_area, float(mask.amax(0).sum()))
    spacing = max(
        math.sqrt(visible_area) / _PATTERN_SIDE,
        math.sqrt(math.prod(canvas)) / _MAX_CANVAS_SIDE,
        _MIN_SPACING,
    )

    is_field = model.metric.compares_edges
    pivot = pivot_of(planes, manifold.center, _EDGE_MARGIN * is_field).tolist()
    if is_field:
        planes = edge_features(F.pad(planes, [_EDGE_MARGIN] * 4)[None])[0]
        mask = mask.amax(0, keepdim=True)
    source = _Source(planes, is_field, pivot, scale, mask)
    count = 1 + int(math.log2(spacing / _MIN_SPACING))
    return [Level(manifold, source, spacing / 2**octave) for octave in range(count)]


def _resample_pattern(source: _Source, spacing: float) -> Tensor:
    """The blurred planes at pixels ``spacing`` apart, of which the middle one is the pivot."""
    filters = []
    for side, pivot in zip(source.planes.shape[1:], reversed(source.pivot), strict=True):
        radius = math.ceil(max(pivot, side - 1 - pivot) / spacing) + _BORDER
        weights = _gaussian_filter(side, pivot, 2 * radius + 1, spacing, _PATTERN_SIGMA)
        filters.append(weights.to(source.planes))
    return filters[0] @ source.planes @ filters[1].T


def _gaussian_filter(side: int, centre: float, count: int, spacing: float, sigma: float) -> Tensor:
    """``(count, side)`` weights that sample a line of pixels evenly about ``centre``.

    ``sigma`` is in units of ``spacing``. The weights are on the CPU.
    """
    samples = centre + spacing * (torch.arange(count, device="cpu") - (count - 1) / 2)
    width = max(sigma * spacing, _MIN_FILTER_SIGMA)
    offsets = (torch.arange(side, device="cpu") - samples[:, None]) / width
    weights = F.threshold((-offsets.square() / 2).exp(), _MIN_FILTER_WEIGHT, 0.0)
    return weights / (width * math.sqrt(math.tau))
