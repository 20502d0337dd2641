"""Finishes by correlation those poses that edges found, but cannot fix.

The fine edges of a smooth part are mostly noise, which saturation makes as long as any edge. Where
such a part is in plain view, its pixel values give a pose that is several times more exact.
"""

from torch import Tensor

from manitorch.geometry.warps import compose
from manitorch.scenes.alignment import AlignmentSettings, refine_poses, score_poses
from manitorch.scenes.pyramid import Level
from manitorch.scenes.rectified.plan import RectifiedPlan

FAINT_SCORE = 0.25  # of the finest edges
_MIN_CORRELATION = 0.8  # a part with less may be hidden or shaded, which would pull its pose

# Lengths are in the pattern's pixels.
_MAX_STEP = 1.25
_ITERATIONS = 8
_TOLERANCE = 0.01


def finish_by_correlation(scene: Level, plan: RectifiedPlan, poses: Tensor) -> Tensor:
    """``(N, 3, 3)`` similarities, each moved to the correlation's peak if a high one is near."""
    plain, space = plan.plain, plan.similarities
    scale = plan.ranges.mean_scale
    params = space.params_of(compose(poses, plan.from_plain))
    max_step = space.scale_step(plain.pixel_steps * _MAX_STEP, scale)
    settings = AlignmentSettings(max_step, _ITERATIONS, _TOLERANCE, min_score=0)
    params = refine_poses(scene, space, plain.stages[-1].samples, params, settings)[0]
    correlations = score_poses(scene, space.warp, plain.all_points, params)
    moved = plan.poses_of(params)

    changes = (moved - poses)[:, :2].square().sum(1)
    distances = (changes[:, 2] + changes[:, 0] * plain.rms_radius**2).sqrt()
    is_taken = (correlations >= _MIN_CORRELATION) & (distances <= plan.sweep.spacing * scale)
    return moved.where(is_taken[:, None, None], poses)
