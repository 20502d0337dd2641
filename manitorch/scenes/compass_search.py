"""The last stage: a compass search for poses that alignment left beside the score's peak.

Alignment follows the pattern's image gradients, which is exact for an exact instance. One that is
lit or shaped otherwise has a broad, uneven peak, and alignment may stop a pixel or more from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.alignment import score_poses
from manitorch.scenes.plan import SearchPlan
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Level


class CompassSettings(NamedTuple):
    """Which poses move, how far, and when they stop."""

    min_score: float
    peak_score: float  # a pose that reaches it stays
    first_step: float = 0.7  # pixels; a shorter one would gain by the ripple of interpolation
    last_step: float = 0.3
    iterations: int = 7
    min_improvement: float = 0.01  # fraction of ``1 - score``; a smaller gain justifies no move
    max_improvement: float = 0.05  # a pose that scores this far below ``min_score`` stays
    # A pose may still gain this many times its last gain, and a little more by shorter steps.
    lookahead_steps: float = 3.0
    small_gain: float = 0.005


def polish_poses(
    scene: Level, plan: SearchPlan, poses: Tensor, space: PoseSpace, min_score: float
) -> tuple[Tensor, Tensor]:
    """The poses, moved where that clearly raises the score, and their final scores."""
    # A score above that of an exact instance one pixel away must be at its peak already.
    one_pixel_score = 1 - plan.stages[-1].samples.shift_hessian / 2
    return _polish_poses(scene, plan, poses, space, CompassSettings(min_score, one_pixel_score))


@with_kernel("compass_search.polish_poses")
def _polish_poses(
    scene: Level, plan: SearchPlan, poses: Tensor, space: PoseSpace, settings: CompassSettings
) -> tuple[Tensor, Tensor]:
    poses = poses.clone()
    scores = score_poses(scene, space.warp, plan.all_points, poses)
    shortfalls = settings.min_score - scores
    may_move = (scores < settings.peak_score) & (shortfalls < settings.max_improvement)
    rows = may_move.nonzero()[:, 0]
    if not len(rows):
        return poses, scores
    new_poses = _compass_search(scene, plan, poses[rows], space, settings, shortfalls[rows])
    moved = (new_poses != poses[rows]).any(1).nonzero()[:, 0]
    rows = rows[moved]
    new_poses = new_poses[moved]
    old_scores = scores[rows]
    new_scores = score_poses(scene, space.warp, plan.all_points, new_poses)
    is_better = new_scores - old_scores > settings.min_improvement * (1 - old_scores)
    poses[rows] = new_poses.where(is_better[:, None], poses[rows])
    scores[rows] = new_scores.where(is_better, old_scores)
    return poses, scores


def _compass_search(
    scene: Level,
    plan: SearchPlan,
    poses: Tensor,
    space: PoseSpace,
    settings: CompassSettings,
    shortfalls: Tensor,
) -> Tensor:
    """Try a step each way along each parameter. A pose stays unless its first step gains.

    It also stops once its gains are too small to make up for its shortfall from ``min_score``.
    """
    axes = plan.pixel_steps.diag()
    directions = torch.cat([axes, -axes])
    poses = poses.clone()
    active = torch.arange(len(poses), device=poses.device)
    lengths = poses.new_full((len(poses),), settings.first_step)
    scores = score_poses(scene, space.warp, plan.compass_points, poses)
    needed = scores + shortfalls
    for iteration in range(settings.iterations):
        if not len(active) and devices.sync_is_free(poses.device):
            break
        current = poses[active]
        trials = space.domain.apply_step(current[:, None], lengths[:, None, None] * directions)
        trial_scores = score_poses(scene, space.warp, plan.compass_points, trials.flatten(0, 1))
        best_scores, best = trial_scores.view(-1, len(directions)).max(1)
        gains = (best_scores - scores).clamp_min_(0)
        moves = gains > 0
        best_trials = trials.take_along_dim(best[:, None, None], 1)[:, 0]
        poses[active] = best_trials.where(moves[:, None], current)
        scores = scores + gains
        lengths = lengths.where(moves, lengths / 2)
        goes_on = lengths >= settings.last_step if iteration else moves
        goes_on &= scores + settings.lookahead_steps * gains + settings.small_gain >= needed
        kept = goes_on.nonzero()[:, 0]
        active, lengths, scores, needed = (row[kept] for row in (active, lengths, scores, needed))
    return poses
