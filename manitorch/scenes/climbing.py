"""Moving a pose that a descent left a pixel or more from the score's peak.

A descent follows the pattern's slopes, which is exact for a true copy. A copy that is lit or shaped
otherwise has a broad, uneven peak, and the slopes may balance beside it.
"""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.scenes.plan import Plan
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Layer
from manitorch.scenes.refinement import scores_at

_FIRST_STRIDE = 0.7  # pixels; a shorter one would gain by the ripple that interpolation leaves
_LAST_STRIDE, _ROUNDS = 0.3, 7
_LEAST_GAIN = 0.01  # of what a score lacks; for less, the descent's pose is as likely right
_MOST_GAIN = 0.05  # of score; a pose that needs more is no copy


def climbed(
    scene: Layer, plan: Plan, poses: Tensor, space: PoseSpace, min_score: float
) -> tuple[Tensor, Tensor]:
    """The poses, of which the doubtful have climbed, and their final scores."""
    poses, scores = poses.clone(), scores_at(scene, space.warp, plan.whole, poses)
    # A copy that lacks less than a pixel's shift would cost it is at its peak.
    peaked = 1 - plan.stages[-1].stencil.shift_curvature / 2
    rows = ((scores < peaked) & (scores > min_score - _MOST_GAIN)).nonzero()[:, 0]
    ends = _strode(scene, plan, poses[rows], space)
    moved = (ends != poses[rows]).any(1).nonzero()[:, 0]
    rows, ends = rows[moved], ends[moved]
    before, after = scores[rows], scores_at(scene, space.warp, plan.whole, ends)
    better = after - before > _LEAST_GAIN * (1 - before)
    poses[rows], scores[rows] = (
        ends.where(better[:, None], poses[rows]),
        after.where(better, before),
    )
    return poses, scores


def _strode(scene: Layer, plan: Plan, poses: Tensor, space: PoseSpace) -> Tensor:
    """A compass search on a sample of the pattern. A pose stays unless its first stride gains."""
    around, ends = torch.cat([plan.moves[:1] * 0, plan.moves, -plan.moves]), poses.clone()
    rows = torch.arange(len(poses), device=poses.device)
    strides = poses.new_full((len(poses),), _FIRST_STRIDE)
    for number in range(_ROUNDS):
        if not len(rows) and devices.sync_is_free(poses.device):
            break
        trials = space.domain.apply_step(ends[rows, None], strides[:, None, None] * around)
        best = (
            scores_at(scene, space.warp, plan.probe, trials.flatten(0, 1))
            .view(-1, len(around))
            .argmax(1)
        )
        ends[rows] = trials.take_along_dim(best[:, None, None], 1)[:, 0]
        strides = strides.where(best > 0, strides / 2)
        going = (strides >= _LAST_STRIDE if number else best > 0).nonzero()[:, 0]
        rows, strides = rows[going], strides[going]
    return ends
