"""The resolutions of a coarse-to-fine search: templates for the coarsest, and points for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import Similarity
from manitorch.scenes.borders import extended_patterns, inner_masks, is_drowned
from manitorch.scenes.pattern import MaskedPattern, PatternImage, SamplePoints
from manitorch.scenes.poses import SHIFTS, PoseSpace, column_indices
from manitorch.scenes.pyramid import Level
from manitorch.scenes.symmetries import SelfComparison, find_symmetric_poses
from manitorch.scenes.templates import CoarseTemplates, select_templates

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
# Extended patterns are used if they allow coarser pixels by this factor. That pays for all three.
_MIN_COARSENING = 1.4
_EXTENDED_SCORE = 0.45  # what the best of them scores if the surroundings are mixed

# The finer ones.
_LEVEL_SIGMA = 0.62  # the blur of a pyramid level once it is interpolated, in its pixels
_MIN_RESOLUTION_GAIN = 1.25  # the least ratio of the second stage's resolution to the first's

# The number of sample points.
_MIN_POINTS = 256  # enough to align a candidate, and to tell whether it goes on
_SCREENING_POINTS = 384  # the same at full resolution, where the score decides more narrowly
_MAX_POINTS = 2048  # before the last stage
_RESOLVING_POINTS = 20  # over the loss of a near symmetry, gives enough points to reject that


class Stage(NamedTuple):
    """One resolution of the search."""

    spacing: float  # of its pixels, in the pattern's
    samples: SamplePoints
    energy_fraction: float  # of the pattern's energy, that the blur leaves
    symmetric_poses: Tensor  # (T, 3, 3) warps of the pattern that each candidate tries here
    assured_score: float = 1.0  # the most that may be asked of an exact instance


class Cascade(NamedTuple):
    """Templates that sweep the scene under a blur of ``sigma``, and the stages from there on."""

    sigma: float
    templates: CoarseTemplates
    stages: list[Stage]


class BlurredPattern(NamedTuple):
    """A pattern at the lowest resolution at which it is still distinctive, and that one's blur."""

    pattern: MaskedPattern
    coarsest: PatternImage
    sigma: float
    assured_score: float = 1.0  # as in ``Stage``

    @classmethod
    def of(cls, pattern: MaskedPattern) -> "BlurredPattern":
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
                return cls(pattern, image, sigma)
        return cls(pattern, pattern.original, 0.0)

    def levels(self) -> list[PatternImage]:
        """The coarsest image, and each finer level of a pyramid but the full resolution."""
        numbers = range(math.floor(math.log2(self.coarsest.spacing / _MIN_RESOLUTION_GAIN)), 0, -1)
        finer = (self.pattern.downsample(2.0**n, _LEVEL_SIGMA * 2**n) for n in numbers)
        return [self.coarsest, *finer]

    def best_pivot(self) -> Tensor:
        """The point about which rotation changes the pattern least, so the fewest templates do."""
        image = self.levels()[:2][-1]
        warp = Similarity(("angle", *SHIFTS))
        shifts = column_indices(warp, *SHIFTS)
        rows = image.sample_points(image.values.new_zeros(2), warp).hessian[shifts]
        # The shift that best imitates a unit rotation about the centre.
        shift = torch.linalg.solve_ex(rows[:, shifts], rows[:, warp.names.index("angle")]).result
        x, y = shift.nan_to_num(0, 0, 0)
        return torch.stack([-y, x])


def patterns_to_search(
    whole: MaskedPattern, black: Tensor, white: Tensor
) -> tuple[MaskedPattern, list[BlurredPattern]]:
    """What to align at full resolution, and what stands for it below that.

    Both are the pattern's inner part if the surroundings could drown it. A pattern whose outline
    lies too near its mask's border to survive a blur is extended instead.
    """
    pattern, blurred = whole, BlurredPattern.of(whole)
    if is_drowned(blurred.coarsest, black, white):
        for mask in inner_masks(whole, blurred.coarsest):
            if mask.sum() < _MIN_PIXELS:
                continue
            inner = MaskedPattern(whole.original.values, mask)
            if inner.original.energy < _MIN_INNER_ENERGY * whole.original.energy:
                continue
            blurred_inner = BlurredPattern.of(inner)
            if blurred_inner.coarsest.spacing * _MAX_REFINEMENT >= blurred.coarsest.spacing:
                pattern, blurred = inner, blurred_inner
                break
    extended = [BlurredPattern.of(own) for own in extended_patterns(whole)]
    spacings = [own.coarsest.spacing for own in extended]
    if min(spacings, default=0) >= _MIN_COARSENING * blurred.coarsest.spacing:
        return whole, [own._replace(assured_score=_EXTENDED_SCORE) for own in extended]
    return pattern, [blurred]


def make_cascade(
    blurred: BlurredPattern,
    finest: PatternImage,
    fine_samples: SamplePoints,
    pivot: Tensor,
    angles: Tensor,
    space: PoseSpace,
) -> Cascade:
    """The last stage has the ``fine_samples`` of ``finest``. ``angles`` go round the circle."""
    pattern, coarsest, sigma, assured_score = blurred
    images = blurred.levels()
    comparisons = [
        SelfComparison(
            image.sample_points(pivot, space.warp, _MAX_POINTS),
            _as_scene(image, pivot),
            min(image.energy / pattern.original.energy, 1),
        )
        for image in images
    ]
    comparisons.append(SelfComparison(fine_samples, _as_scene(finest, pivot), 1))
    templates, is_similar = select_templates(
        pattern, pivot, coarsest.spacing, sigma, angles, space.domain.bounds
    )
    *coarse, fine = find_symmetric_poses(comparisons, angles, is_similar, space)
    stages = []
    for image, comparison, near in zip(images, comparisons[:-1], coarse, strict=True):
        count = _RESOLVING_POINTS / max(near.least_loss, _RESOLVING_POINTS / _MAX_POINTS)
        samples = image.sample_points(pivot, space.warp, max(count, _MIN_POINTS))
        stages.append(
            Stage(image.spacing, samples, comparison.energy_fraction, near.poses, assured_score)
        )
    # Little weight on the border takes energy away, as a blur does.
    fraction = finest.energy / finest._replace(weights=finest.is_valid.float()).energy
    if len(fine_samples.weights) > 2 * _SCREENING_POINTS:  # a few of them reject most candidates
        samples = finest.sample_points(pivot, space.warp, _SCREENING_POINTS)
        stages.append(Stage(1.0, samples, fraction, fine.poses[:1]))
    return Cascade(sigma, templates, [*stages, Stage(1.0, fine_samples, fraction, fine.poses)])


def _as_scene(image: PatternImage, pivot: Tensor) -> Level:
    """The pattern as a scene whose origin is the pivot."""
    x, y = (
        -offset - (side - 1) / 2 * image.spacing
        for offset, side in zip(pivot.tolist(), image.values.shape[:0:-1], strict=True)
    )
    return Level(image.values, x, y, image.spacing)
