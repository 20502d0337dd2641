"""What is precomputed from a pattern: its resolutions, coarse templates and near symmetries."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import Similarity
from manitorch.scenes.borders import inner_masks, is_drowned, value_range
from manitorch.scenes.copies import CopyTemplates, make_copy_templates
from manitorch.scenes.inputs import normalize_pattern
from manitorch.scenes.pattern import MaskedPattern, PatternImage, SamplePoints, one_pixel_steps
from manitorch.scenes.poses import SHIFTS, PoseSpace, column_indices
from manitorch.scenes.pyramid import Level
from manitorch.scenes.symmetries import SelfComparison, find_symmetric_poses
from manitorch.scenes.templates import CoarseTemplates, select_templates
from manitorch.scenes.uncertainty import Uncertainty

# The coarsest resolution.
_MIN_PIXELS = 64  # pixels in the coarsest pattern; a smaller one matches clutter everywhere
# Fraction of the pattern's energy; if blurring leaves less, more pixels are needed.
_AMPLE_ENERGY = 0.4
_MIN_ENERGY = 0.02  # with a smaller fraction, a scene's shading and aliasing drown the pattern
_COARSE_SIGMA = 0.7  # in coarse pixels; half a pixel of shift then costs little
_RESOLUTIONS_PER_OCTAVE = 4
# A mask that keeps off the border is used unless it needs finer pixels by more than this factor.
_MAX_REFINEMENT = 2.0
_MIN_INNER_ENERGY = 0.25  # fraction of the pattern's energy that such a mask must hold

# The finer ones.
_LEVEL_SIGMA = 0.62  # the blur of a pyramid level once it is interpolated, in its pixels
_MIN_RESOLUTION_GAIN = 1.5  # the least ratio of the second stage's resolution to the first's

# The number of sample points.
_COARSE_POINTS = 2048  # enough for a score
_FINE_POINTS = 16384  # enough for a pose
# Fraction of a large pattern's pixels to use, since its instances may be smooth and noisy.
_FINE_FRACTION = 1 / 8
_COMPASS_POINTS = 4096  # enough to compare scores a pixel apart

# The number of angles at which a pattern is compared with itself.
_MIN_ANGLES = 96
_MAX_ANGLES = 1440


class Stage(NamedTuple):
    """One resolution of the search."""

    spacing: float  # of its pixels, in the pattern's
    samples: SamplePoints
    energy_fraction: float  # of the pattern's energy, that the blur leaves
    symmetric_poses: Tensor  # (T, 3, 3) warps of the pattern that each candidate tries here


class SearchPlan(NamedTuple):
    """How to search for one pattern. Lengths are in its pixels.

    Attributes:
        pivot: the ``(x, y)`` of its centre of rotation, from its centre.
        pivot_offset, max_radius, rms_radius: the distance from the pivot to its centre, to its
            farthest corner, and to a typical pixel.
        sigma: the blur of the coarsest stage, at which the templates sweep the scene.
        stages: from that resolution to the full one.
        pixel_steps: the ``(d,)`` change of each parameter that moves it by about one pixel.
        all_points: every pixel with equal weight, for the final score.
        compass_points: a subsample of those.
        copies: the templates for pixel-aligned copies, if the ranges allow any.
        uncertainty: what gives the covariance of a pose.
    """

    pivot: Tensor
    pivot_offset: float
    max_radius: float
    rms_radius: float
    sigma: float
    templates: CoarseTemplates
    stages: list[Stage]
    pixel_steps: Tensor
    all_points: SamplePoints
    compass_points: SamplePoints
    copies: CopyTemplates | None
    uncertainty: Uncertainty


def make_plan(image: Tensor, mask: Tensor, space: PoseSpace) -> SearchPlan:
    """Plan for a pattern on the CPU, which varies within its mask."""
    planes, limits = normalize_pattern(image, mask, value_range(image, mask))
    whole = MaskedPattern(planes, mask)
    pattern, coarsest, sigma = _part_to_search(whole, *limits)
    levels = range(math.floor(math.log2(coarsest.spacing / _MIN_RESOLUTION_GAIN)), 0, -1)
    blurred = [coarsest, *(pattern.downsample(2.0**n, _LEVEL_SIGMA * 2**n) for n in levels)]
    corner = planes.new_tensor(mask.shape[::-1]) / 2
    pivot = _best_pivot(blurred[min(1, len(blurred) - 1)]).clamp(-corner, corner)

    def compare_with_itself(image: PatternImage, points: float, energy: float) -> SelfComparison:
        samples = image.sample_points(pivot, space.warp, points)
        return SelfComparison(samples, _as_scene(image, pivot), min(energy, 1))

    full_energy = pattern.original.energy
    comparisons = [
        compare_with_itself(image, _COARSE_POINTS, image.energy / full_energy) for image in blurred
    ]
    fine_points = max(_FINE_POINTS, _FINE_FRACTION * mask.numel())
    finest = pattern.with_faint_border()
    comparisons.append(compare_with_itself(finest, fine_points, 1))

    all_points = whole.original.sample_points(pivot, None)
    rms_radius = all_points.rms_radius
    # Two angles for each pixel along a typical circle, in a number that most symmetries divide.
    angle_count = min(max(24 * math.ceil(math.tau * rms_radius / 12), _MIN_ANGLES), _MAX_ANGLES)
    angles = torch.arange(angle_count, device="cpu", dtype=torch.float32) * (math.tau / angle_count)
    templates, is_similar = select_templates(
        pattern, pivot, coarsest.spacing, sigma, angles, space.domain.bounds
    )
    symmetric_poses = find_symmetric_poses(comparisons, angles, is_similar, space)
    stages = [
        Stage(scene.spacing, samples, energy_fraction, poses)
        for (samples, scene, energy_fraction), poses in zip(
            comparisons, symmetric_poses, strict=True
        )
    ]
    compass_points = whole.original.sample_points(pivot, space.warp, _COMPASS_POINTS)
    return SearchPlan(
        pivot=pivot,
        pivot_offset=float(pivot.norm()),
        max_radius=float((corner + pivot.abs()).norm()),
        rms_radius=rms_radius,
        sigma=sigma,
        templates=templates,
        stages=stages,
        pixel_steps=one_pixel_steps(space.warp, all_points),
        all_points=all_points,
        compass_points=compass_points._replace(basis=compass_points.basis[:1]),
        copies=make_copy_templates(whole.original, pivot, space),
        uncertainty=Uncertainty.of(finest, stages[-1].samples, space.warp, pivot),
    )


def _part_to_search(
    whole: MaskedPattern, black: Tensor, white: Tensor
) -> tuple[MaskedPattern, PatternImage, float]:
    """The pattern, or its inner part if the surroundings could drown it, at its coarsest too."""
    coarsest, sigma = _coarsest_image(whole)
    if is_drowned(coarsest, black, white):
        for mask in inner_masks(whole, coarsest):
            if mask.sum() < _MIN_PIXELS:
                continue
            inner = MaskedPattern(whole.original.values, mask)
            if inner.original.energy < _MIN_INNER_ENERGY * whole.original.energy:
                continue
            inner_coarsest, inner_sigma = _coarsest_image(inner)
            if inner_coarsest.spacing * _MAX_REFINEMENT >= coarsest.spacing:
                return inner, inner_coarsest, inner_sigma
    return whole, coarsest, sigma


def _coarsest_image(pattern: MaskedPattern) -> tuple[PatternImage, float]:
    """The pattern at the lowest resolution at which it is still distinctive, and its blur."""
    full_energy = pattern.original.energy
    area = float(pattern.original.weights.sum())
    octaves = math.log2(area / _MIN_PIXELS) / 2
    for step in range(math.floor(_RESOLUTIONS_PER_OCTAVE * octaves), 0, -1):
        spacing = 2 ** (step / _RESOLUTIONS_PER_OCTAVE)
        sigma = _COARSE_SIGMA * math.sqrt(spacing**2 - 1)
        image = pattern.downsample(spacing, sigma)
        energy_fraction = image.energy / full_energy
        useful_pixels = float(image.weights.sum()) * min(energy_fraction / _AMPLE_ENERGY, 1)
        if energy_fraction >= _MIN_ENERGY and useful_pixels >= _MIN_PIXELS:
            return image, sigma
    return pattern.original, 0.0


def _best_pivot(image: PatternImage) -> Tensor:
    """The point about which rotation changes the pattern least, so the fewest templates do."""
    warp = Similarity(("angle", *SHIFTS))
    shifts = column_indices(warp, *SHIFTS)
    rows = image.sample_points(image.values.new_zeros(2), warp).hessian[shifts]
    # The shift that best imitates a unit rotation about the centre.
    shift = torch.linalg.solve_ex(rows[:, shifts], rows[:, warp.names.index("angle")]).result
    x, y = shift.nan_to_num(0, 0, 0)
    return torch.stack([-y, x])


def _as_scene(image: PatternImage, pivot: Tensor) -> Level:
    """The pattern as a scene whose origin is the pivot."""
    x, y = (
        -offset - (side - 1) / 2 * image.spacing
        for offset, side in zip(pivot.tolist(), image.values.shape[:0:-1], strict=True)
    )
    return Level(image.values, x, y, image.spacing)
