"""All that is precomputed from one pattern."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.scenes.borders import value_range
from manitorch.scenes.cascade import Cascade, Stage, make_cascade, patterns_to_search
from manitorch.scenes.copies import CopyTemplates, make_copy_templates
from manitorch.scenes.inputs import normalize_pattern
from manitorch.scenes.pattern import MaskedPattern, SamplePoints, one_pixel_steps
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.uncertainty import Uncertainty

# The number of sample points.
_FINE_POINTS = 16384  # enough for a pose
# Fraction of a large pattern's pixels to use, since its instances may be smooth and noisy.
_FINE_FRACTION = 1 / 8
_COMPASS_POINTS = 2048  # enough to compare scores a pixel apart

# The number of angles at which a pattern is compared with itself.
_MIN_ANGLES = 96
_MAX_ANGLES = 1440


class SearchPlan(NamedTuple):
    """How to search for one pattern. Lengths are in its pixels.

    Attributes:
        pivot: the ``(x, y)`` of its centre of rotation, from its centre.
        pivot_offset, max_radius, rms_radius: the distance from the pivot to its centre, to its
            farthest corner, and to a typical pixel.
        cascades: one, or one for each guess at the surroundings. They end with the same points.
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
    cascades: list[Cascade]
    pixel_steps: Tensor
    all_points: SamplePoints
    compass_points: SamplePoints
    copies: CopyTemplates | None
    uncertainty: Uncertainty

    @property
    def stages(self) -> list[Stage]:
        """Those of the first cascade."""
        return self.cascades[0].stages


def make_plan(image: Tensor, mask: Tensor, space: PoseSpace) -> SearchPlan:
    """Plan for a pattern on the CPU, which varies within its mask."""
    planes, limits = normalize_pattern(image, mask, value_range(image, mask))
    whole = MaskedPattern(planes, mask)
    pattern, blurred = patterns_to_search(whole, *limits)
    corner = planes.new_tensor(mask.shape[::-1]) / 2
    pivot = blurred[0].best_pivot().clamp(-corner, corner)
    finest = pattern.with_faint_border()
    fine_count = max(_FINE_POINTS, _FINE_FRACTION * mask.numel())
    fine_samples = finest.sample_points(pivot, space.warp, fine_count)

    all_points = whole.original.sample_points(pivot, None)
    rms_radius = all_points.rms_radius
    # Two angles for each pixel along a typical circle, in a number that most symmetries divide.
    angle_count = min(max(24 * math.ceil(math.tau * rms_radius / 12), _MIN_ANGLES), _MAX_ANGLES)
    angles = torch.arange(angle_count, device="cpu", dtype=torch.float32) * (math.tau / angle_count)
    compass_points = whole.original.sample_points(pivot, space.warp, _COMPASS_POINTS)
    return SearchPlan(
        pivot=pivot,
        pivot_offset=float(pivot.norm()),
        max_radius=float((corner + pivot.abs()).norm()),
        rms_radius=rms_radius,
        cascades=[make_cascade(own, finest, fine_samples, pivot, angles, space) for own in blurred],
        pixel_steps=one_pixel_steps(space.warp, all_points),
        all_points=all_points,
        compass_points=compass_points._replace(basis=compass_points.basis[:1]),
        copies=make_copy_templates(whole.original, pivot, space),
        uncertainty=Uncertainty.of(finest, fine_samples, space.warp, pivot),
    )
