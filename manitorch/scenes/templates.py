"""The few angles and scales at which a coarse pattern stands for all of them, to a tolerance.

The distance between two poses depends only on the change from one to the other. So one row of the
manifold's distances places every template, and a symmetric pattern covers several angles with one.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy import ndarray
from torch import Tensor

from manitorch.core.memory import require_memory
from manitorch.geometry.box import Domain
from manitorch.geometry.domain import Bounds
from manitorch.geometry.warps import Similarity
from manitorch.manifolds.base import model_of
from manitorch.manifolds.pattern import WarpedPattern, warp_of
from manitorch.scenes.pattern import MIN_MASK_COVERAGE, MaskedPattern
from manitorch.scenes.poses import make_poses

# The pattern at any angle or scale correlates this well with its nearest template.
_MIN_CORRELATION = 0.91
# Templates are rendered from an image this much finer, so that interpolation blurs little.
_OVERSAMPLING = 2
# The largest ratio of a scale to its template's; refinement is slow from farther.
_MAX_SCALE_RATIO = 1.2
_SCALE_RATIOS_TRIED = 32
# From these many pixels in a mask, every second or every fourth is compared.
_MIN_AREA_FOR_HALF = 96
_MIN_AREA_FOR_QUARTER = 280
_MAX_NEIGHBOUR_STEPS = 1.25  # a wider gap between two templates is covered by a symmetry


class CoarseTemplates(NamedTuple):
    """A pattern at the coarsest resolution, rotated to several angles."""

    angles: Tensor  # (T,)
    step: float  # the usual angle between neighbours
    neighbours: Tensor  # (T, 2) indices of those a step before and after, or else a template's own
    values: Tensor  # (T, C, k, k), of zero mean and unit norm within the masks
    masks: Tensor  # (T, k, k)
    scales: list[float]  # the scene is resampled once for each
    worst_score: float  # about what an exact instance scores, halfway between templates and pixels


def select_templates(
    pattern: MaskedPattern,
    pivot: Tensor,
    spacing: float,
    sigma: float,
    angles: Tensor,
    bounds: Mapping[str, Bounds],
) -> tuple[CoarseTemplates, ndarray]:
    """Templates that cover the bounds, and which ``angles`` can share a template with zero.

    ``angles`` go evenly round the circle from zero.
    """
    rows, columns = pattern.mask.nonzero().unbind(1)
    height, width = pattern.mask.shape
    x, y = pivot.tolist()
    radius = float(torch.hypot(columns - (width - 1) / 2 - x, rows - (height - 1) / 2 - y).max())
    side = 2 * math.ceil(radius / spacing) + 1
    source_side = _OVERSAMPLING * side + 1
    source = pattern.resample((x, y), spacing / _OVERSAMPLING, (source_side, source_side), sigma)

    in_mask = source[-1] >= MIN_MASK_COVERAGE
    centred = (source[:-1] - source[:-1, in_mask].mean(1)[:, None, None]) * in_mask
    shifts = (-_OVERSAMPLING, _OVERSAMPLING)
    domain = Domain({"angle": (0, math.tau), "shift_x": shifts, "shift_y": shifts, "scale": (1, 2)})
    manifold = WarpedPattern(centred, Similarity, domain)
    model = model_of(manifold)
    warp = warp_of(manifold)
    at_identity = model.points(warp.identity[None])[0]

    def correlations(**pose_columns: Tensor) -> Tensor:
        poses = make_poses(warp, **pose_columns)
        return torch.cat(
            [model.points(poses[part]) @ at_identity for part in model.chunks(len(poses))]
        )

    half_pixels = source.new_tensor([_OVERSAMPLING / 2, -_OVERSAMPLING / 2])
    worst_score = float(correlations(shift_x=half_pixels.abs(), shift_y=half_pixels).min())
    template_angles = source.new_zeros(1)
    is_similar = np.zeros(len(angles), bool)
    if "angle" in bounds:
        low, high = bounds["angle"]
        # A rotation and its inverse correlate alike, so half of the circle is enough.
        first_half = correlations(angle=angles[: len(angles) // 2 + 1]).numpy() >= _MIN_CORRELATION
        is_similar = np.concatenate([first_half, first_half[-2:0:-1]])
        template_angles = low + angles[cover_circle((angles <= high - low).numpy(), is_similar)]
        worst_score -= (1 - _MIN_CORRELATION) / 2
    scales = [1.0]
    if "scale" in bounds:
        low, high = bounds["scale"]
        exponents = torch.arange(1, _SCALE_RATIOS_TRIED + 1, device="cpu") / _SCALE_RATIOS_TRIED
        ratios = (_MAX_SCALE_RATIO**exponents).float()
        covered = max(int((correlations(scale=ratios) >= _MIN_CORRELATION).cumprod(0).sum()), 1)
        count = max(math.ceil(math.log(high / low) / (2 * math.log(ratios[covered - 1]))), 1)
        scales = [low * (high / low) ** ((k + 0.5) / count) for k in range(count)]
        worst_score -= (1 - _MIN_CORRELATION) / 2
    values, masks = _render_templates(source, template_angles, side)
    step = (2 * max(int(is_similar.argmin()), 1) - 1) * math.tau / len(angles)
    neighbours = _neighbours(template_angles, step)
    fields = template_angles, step, neighbours, values, masks, scales, worst_score
    return CoarseTemplates(*fields), is_similar


def _neighbours(angles: Tensor, step: float) -> Tensor:
    """``CoarseTemplates.neighbours``, for rising angles."""
    own = torch.arange(len(angles))
    has_next = (angles.roll(-1) - angles).remainder(math.tau) <= _MAX_NEIGHBOUR_STEPS * step
    before = own.roll(1).where(has_next.roll(1), own)
    return torch.stack([before, own.roll(-1).where(has_next, own)], dim=1)


def cover_circle(is_wanted: ndarray, is_near: ndarray) -> list[int]:
    """A greedy set cover: each wanted index on a circle lies at a near offset from a chosen one."""
    uncovered = is_wanted.copy()
    chosen = []
    radius = len(is_near) // 2 if is_near.all() else max(int(is_near.argmin()) - 1, 0)
    while uncovered.any():
        first = int(uncovered.argmax())
        # As far ahead as still covers the first, or the middle of a run that ends sooner.
        run = int(np.append(uncovered[first : first + 2 * radius + 1], False).argmin())
        chosen.append(first + (run - 1) // 2)
        uncovered &= ~np.roll(is_near, chosen[-1])
        uncovered[first : first + run] = False
    return chosen


def _lattice(side: int, area: float) -> Tensor:
    """The pixels to compare. Blurred neighbours are so alike that a subset tells nearly as much."""
    x = torch.arange(side)
    y = x[:, None]
    if area >= _MIN_AREA_FOR_QUARTER:
        return (x % 2 == 0) & (y % 2 == 0)
    return ((x + y) % 2 == 0) | (area < _MIN_AREA_FOR_HALF)


def _render_templates(source: Tensor, angles: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The values and masks at each angle, from the result of ``MaskedPattern.resample``."""
    shape = (len(angles), len(source) - 1, side, side)
    what = f"a pattern that takes {len(angles):,} templates of {side} x {side} pixels"
    remedy = "crop a long thin one shorter or wider, or narrow its range of angles"
    require_memory(math.prod(shape) * (source.element_size() + 1), source.device, what, remedy)
    # A manifold antialiases only if its domain has scales below 1. The source is blurred already.
    domain = Domain({"angle": (0, math.tau), "scale": (1, 2)})
    manifold = WarpedPattern(source, Similarity, domain, (side, side), normalize="none")
    model = model_of(manifold)
    scales = torch.full_like(angles, 1 / _OVERSAMPLING)
    poses = make_poses(warp_of(manifold), angle=angles, scale=scales)
    area = float((source[-1] >= MIN_MASK_COVERAGE).sum()) / _OVERSAMPLING**2
    lattice = _lattice(side, area)
    values = source.new_empty(shape)
    masks = torch.empty_like(values[:, 0], dtype=torch.bool)
    for part in model.chunks(len(poses)):
        planes = model.points(poses[part]).view(-1, len(source), side, side)
        images = planes[:, :-1]
        in_mask = (planes[:, -1:] >= MIN_MASK_COVERAGE) & lattice
        means = (images * in_mask).sum((2, 3), keepdim=True) / in_mask.sum((2, 3), keepdim=True)
        centred = (images - means) * in_mask
        values[part] = F.normalize(centred.flatten(1)).view_as(centred)
        masks[part] = in_mask[:, 0]
    return values, masks
