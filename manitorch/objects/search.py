"""From crops to poses: refine many candidates a little, and ever fewer of them further."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds.pinhole import views_at
from manitorch.objects.candidates import Candidates
from manitorch.objects.color_model import segment_near
from manitorch.objects.comparison import SETTINGS, Targets, silhouette_costs
from manitorch.objects.crops import Crops
from manitorch.objects.filters import ramp
from manitorch.objects.refinement import refine_candidates
from manitorch.render.pinhole import MeshSet

_TYPICAL_MISFIT = 0.02  # the silhouette's cost against a segmenter's mask
_MAX_TRUST = 8.0
_POLISHING_SIDE = 128  # a long, thin object needs that many pixels to show its depth and roll
_POLISHING_ITERATIONS = 4
# A mask from colours may take in some background, whose edge the detail would try to explain.
_COLOR_MASK_TRUST = 3.0
_SAME_COLORS, _DISTINCT_COLORS = 0.2, 0.5  # distances between histograms
_POOR_SCORE, _GOOD_SCORE = 0.45, 0.75
_MIN_SCALE_GAIN = 0.25  # still follows an object that approaches, over a few frames


class Stage(NamedTuple):
    """One round of pruning and refinement."""

    candidates: int  # for each crop
    min_angle: float  # radians between them
    side: int  # pixels
    level: int  # of the meshes' detail
    iterations: int


# Most of the time goes to the first stages: a hidden object's pose ranks low until it is refined.
ESTIMATION = (
    Stage(candidates=128, min_angle=0.25, side=32, level=0, iterations=2),
    Stage(candidates=40, min_angle=0.25, side=40, level=1, iterations=3),
    Stage(candidates=12, min_angle=0.2, side=56, level=1, iterations=4),
    Stage(candidates=4, min_angle=0.1, side=80, level=2, iterations=6),
)
REFINEMENT = tuple(Stage(1, 0.0, side, level=2, iterations=5) for side in (48, 64, 80))
# A mask from colours reaches only a few pixels past the silhouette, so it is made anew often.
TRACKING = tuple(
    Stage(1, 0.0, side, level=2, iterations=2) for side in (40, 48, 48, 64, 64, 80, 80)
)


def coarse_to_fine(
    domain: BaseDomain,
    levels: Sequence[MeshSet],
    crops: Crops,
    half_widths: Tensor,
    candidates: Candidates,
    stages: Sequence[Stage],
    has_masks: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters, label and score of each crop's best pose.

    Without masks, each stage segments the crop by its colours, near the best pose so far.
    """
    has_color = (crops.image[:, 1:] != crops.image[:, :1]).flatten(1).any(1, keepdim=True)
    starts = candidates.params[:, 0]
    for stage in stages:
        candidates = candidates.best(stage.candidates, stage.min_angle)
        meshes, resized = levels[stage.level], crops.resized(stage.side)
        if not has_masks:
            views = views_at(candidates.params[:, 0], candidates.labels[:, 0], half_widths)
            resized, color_distances = segment_near(resized, meshes.silhouettes(views, stage.side))
        targets = Targets.of(resized, has_color, 1.0 if has_masks else _COLOR_MASK_TRUST)
        candidates = refine_candidates(
            domain, meshes, targets, half_widths, candidates, stage.iterations
        )
    best = candidates.take(candidates.costs.argmin(1, keepdim=True))
    if has_masks:
        fine_targets = Targets.of(crops.resized(_POLISHING_SIDE), has_color)
        polished = _polish(domain, levels[-1], fine_targets, half_widths, best)
        best = best._replace(params=polished.params)
    params, labels, costs = (field[:, 0] for field in best)
    # The detail's energy is at most about 1, so this is the cost of explaining none of it.
    scores = (1 - costs / SETTINGS.detail_weight).clamp(0, 1)
    if not has_masks:
        # A textureless region fits any view, so it must differ in colour from its background.
        color_overlap = 1 - ramp(color_distances, _SAME_COLORS, _DISTINCT_COLORS)
        scores = (scores - color_overlap * (1 - targets.energy).clamp_min(0)).clamp_min(0)
        params = _damp_scale(starts, params, scores)
    return params, labels, torch.where(targets.mask.flatten(1).any(1), scores, 0)


def _damp_scale(starts: Tensor, params: Tensor, scores: Tensor) -> Tensor:
    """Keep a poor fit near its starting distance: in clutter, colours misjudge an object's size."""
    gains = ramp(scores, _POOR_SCORE, _GOOD_SCORE).clamp_min(_MIN_SCALE_GAIN)
    scales = starts[:, -1].lerp(params[:, -1], gains)
    return torch.cat([params[:, :-1], scales[:, None]], dim=1)


def _polish(
    domain: BaseDomain, meshes: MeshSet, targets: Targets, half_widths: Tensor, best: Candidates
) -> Candidates:
    """A few finer steps, which trust a mask the more, the better the silhouette fits it.

    Shadows and gamma pull the detail's fit a little off. That matters only beside an exact mask.
    """
    views = views_at(best.params[:, 0], best.labels[:, 0], half_widths)
    misfits = silhouette_costs(meshes.silhouettes(views, targets.mask.shape[-1]), targets)
    trust = (_TYPICAL_MISFIT / misfits).clamp(1, _MAX_TRUST)
    targets = targets._replace(mask_weights=targets.mask_weights * trust[:, None, None, None])
    return refine_candidates(domain, meshes, targets, half_widths, best, _POLISHING_ITERATIONS)
