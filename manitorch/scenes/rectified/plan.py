"""What the rectified search precomputes from a pattern: its sweep, and each stage's template."""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import Projective, compose, translation
from manitorch.scenes.plan import SearchPlan
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.rectified.alignment import Template
from manitorch.scenes.rectified.chance import chance_score
from manitorch.scenes.rectified.pattern import Pattern
from manitorch.scenes.rectified.ranges import PoseRanges
from manitorch.scenes.rectified.sweep import Sweep
from manitorch.scenes.rectified.symmetries import near_symmetries
from manitorch.scenes.rectified.uncertainty import Uncertainty

# The pixels of the coarsest pattern. Tilt takes many views, and fewer pixels take fewer of those.
_COARSE_PIXELS = 450
_TILTED_COARSE_PIXELS = 144
_MAX_FINE_PIXELS = 160**2

# Spacings of the features, in the pattern's pixels.
_MIN_COARSE_SPACING = 1.5
_FINE_SPACING = 2.0  # a window then samples every pixel
_MIN_SCENE_SPACING = 1.2  # in the scene's pixels, at the highest scale
_MAX_SPACING_RATIO = 2.4  # from one stage to the next

_SHIFT_PARAMETERS, _AFFINE_PARAMETERS = 2, 6
_WEAK_DIRECTIONS = 2

# How far a restart moves, in the coarsest pixels.
_RESTART_STEP = 0.85
_WEAK_RESTART_STEP = 1.5


class Stage(NamedTuple):
    """One resolution of the search."""

    template: Template
    chance_score: float
    restarts: Tensor  # (T, 3, 3) warps of the pattern that the best candidates start from again


class RectifiedPlan(NamedTuple):
    """How to search for one pattern. Lengths are in its pixels, and as ``Pattern`` defines them.

    Attributes:
        plain, similarities: the plan and the poses of a search without tilt and edges. They bring
            the exact copies, and the correlation at full resolution.
        from_plain: the ``(3, 3)`` map of points from that plan's pivot to those from this one's.
        homographies: a warp with every parameter.
    """

    ranges: PoseRanges
    pivot: Tensor
    max_radius: float
    area: float
    sweep: Sweep
    stages: list[Stage]
    uncertainty: Uncertainty
    plain: SearchPlan
    similarities: PoseSpace
    from_plain: Tensor
    homographies: Projective

    @property
    def chance_score(self) -> float:
        """What clutter seldom reaches by edges, whose score is a mean over the stages."""
        return statistics.fmean(stage.chance_score for stage in self.stages)

    def poses_of(self, params: Tensor) -> Tensor:
        """The ``(N, 3, 3)`` poses that the plain search's parameters stand for."""
        return compose(self.similarities.matrices(params), translation(-self.from_plain[:2, 2]))


def make_rectified_plan(
    pattern: Pattern, plain: SearchPlan, similarities: PoseSpace, ranges: PoseRanges, edges: bool
) -> RectifiedPlan:
    """Plan for a pattern on the CPU, from its plan without tilt and edges."""
    first, *spacings = _spacings(pattern, ranges)
    # The first stage goes on from the sweep, by edges. It is too coarse to show perspective.
    window = pattern.window(first, edges=True, keeps_off_border=False)
    templates = [Template.of(pattern, window, Projective(ranges.free_names[:_AFFINE_PARAMETERS]))]
    for number, spacing in enumerate(spacings, 1):
        window = pattern.window(spacing, edges, keeps_off_border=number == len(spacings))
        templates.append(Template.of(pattern, window, Projective(ranges.free_names)))

    from_plain = translation(plain.pivot - pattern.pivot)
    restarts = _symmetries_by_stage(pattern, templates, plain, from_plain)
    if ranges.tilt:  # the nearest view may be so far off that alignment settles on half the pattern
        restarts[1] = torch.cat([restarts[1], _perturbations(templates[0])])
    stages = [
        Stage(template, chance_score(template, ranges.tilt > 0), own_restarts)
        for template, own_restarts in zip(templates, restarts, strict=True)
    ]

    weakest = plain.uncertainty.model.doubtful
    if weakest is not None:
        weakest = weakest._replace(matrix=_about_pivot(weakest.matrix, from_plain))
    return RectifiedPlan(
        ranges=ranges,
        pivot=pattern.pivot,
        max_radius=pattern.max_radius,
        area=pattern.area,
        sweep=Sweep.of(pattern, first, ranges),
        stages=stages,
        uncertainty=Uncertainty.of(templates[-1], pattern.pivot, ranges, weakest),
        plain=plain,
        similarities=similarities,
        from_plain=from_plain,
        homographies=Projective(list(Projective(["angle"]).generators)),
    )


def _spacings(pattern: Pattern, ranges: PoseRanges) -> list[float]:
    """Those of two or more stages, from coarse to fine."""
    pixels = _TILTED_COARSE_PIXELS if ranges.tilt else _COARSE_PIXELS
    coarsest = max(math.sqrt(pattern.area / pixels), _MIN_COARSE_SPACING)
    needed = max(math.sqrt(pattern.area / _MAX_FINE_PIXELS), _MIN_SCENE_SPACING / ranges.scale[1])
    finest = min(max(2.0 ** math.ceil(math.log2(needed)), _FINE_SPACING), coarsest)
    steps = max(math.ceil(math.log(coarsest / finest, _MAX_SPACING_RATIO)), 1)
    return [coarsest * (finest / coarsest) ** (step / steps) for step in range(steps + 1)]


def _perturbations(template: Template) -> Tensor:
    """Steps either way along each linear parameter, and along the motions that show least.

    A pattern of parallel lines hardly changes as it slides or stretches along them.
    """
    rows = template.jacobian.flatten(1)
    directions = torch.linalg.eigh(rows @ rows.T).eigenvectors.T[:_WEAK_DIRECTIONS]
    weak = torch.tensordot(directions, template.motions, dims=1) * _WEAK_RESTART_STEP
    motions = torch.cat([template.motions[_SHIFT_PARAMETERS:] * _RESTART_STEP, weak])
    return torch.eye(3, dtype=torch.float32) + torch.cat([motions, -motions])


def _symmetries_by_stage(
    pattern: Pattern, templates: list[Template], plain: SearchPlan, from_plain: Tensor
) -> list[Tensor]:
    """For each template, the ``(T, 3, 3)`` near symmetries that it is the first to tell apart."""
    symmetries = []
    pending = list(plain.stages)
    for template in templates:
        poses = [from_plain[None][:0]]
        while pending and (
            pending[0].spacing >= template.window.spacing or template is templates[-1]
        ):
            poses.append(_about_pivot(pending.pop(0).symmetric_poses[1:], from_plain))
        symmetries.append(near_symmetries(pattern, templates[0], torch.cat(poses)))
    return symmetries


def _about_pivot(matrices: Tensor, from_plain: Tensor) -> Tensor:
    """The same warps of the pattern, for points that are measured from the other pivot."""
    return compose(compose(from_plain, matrices), translation(-from_plain[:2, 2]))
