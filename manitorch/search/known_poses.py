"""Tests of a search on exact renders, whose poses are known and whose distance should be zero."""

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid, Sensitivity
from manitorch.search.kinks import cross_kinks
from manitorch.search.refinement import Refinement, min_per_target, refine_params

_POSES = 128  # in one batch
_REFINED_POSES = 32  # those farthest from all of their starts, and so the likeliest to be missed
_MAX_BATCHES = 4  # on a manifold with look-alike poses, where even a rare miss should show
_DISTANT_STEPS = 3  # of the coarse grid; a pose so far away lies in another basin

# Where a simulator's signals fold, a few poses are missed. That does not repay restarts at a
# simulator's speed, unless the wrong basin looks like the right one, as when a signal repeats.
_MAX_SIMULATOR_MISSES = 4  # in one batch
_LOOK_ALIKE_DISTANCE = 0.1  # as a fraction of the signal spread


def grid_misses_poses(manifold: ManifoldModel) -> bool:
    """Whether refinement from the coarse grid ends in wrong basins."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(_MAX_BATCHES):
        poses = manifold.domain.sample(_POSES, generator)
        points = manifold.points(poses)
        starts, rows = CoarseGrid.of(manifold).starts(points)
        steps = _grid_steps(manifold, starts, poses[rows])
        gaps = min_per_target(steps, rows, _POSES).masked_fill_(manifold.metric.is_blank(points), 0)
        hardest = gaps.topk(_REFINED_POSES).indices
        kept, target_indices = (rows[:, None] == hardest).nonzero().unbind(1)
        targets = points[hardest]
        found = refine_params(manifold, targets, starts[kept], target_indices)
        cross_kinks(manifold, targets, found)
        if misses_poses(manifold, found, poses[hardest], targets):
            return True
        is_first_start = rows != rows.roll(1)
        if not (is_first_start & (steps > _DISTANT_STEPS)).any():
            break
    return False


def misses_poses(manifold: ManifoldModel, found: Refinement, poses: Tensor, points: Tensor) -> bool:
    """Whether ``found``, the projections of the ``points`` at ``poses``, shows wrong basins."""
    if manifold.roughness:  # under a mesh's sampling noise, they look like equivalent views
        return False
    sensitivity = Sensitivity.of(manifold)
    is_missed = found.cost > sensitivity.negligible_cost
    is_missed &= found.converged & ~manifold.metric.is_blank(points)
    if manifold.is_builtin:
        return bool(is_missed.any())
    is_distant = _grid_steps(manifold, found.params, poses) > _DISTANT_STEPS
    looks_alike = found.cost < (_LOOK_ALIKE_DISTANCE * sensitivity.signal_spread) ** 2
    repeats = (is_missed & is_distant & looks_alike).any()
    return bool(repeats | (is_missed.sum() > _MAX_SIMULATOR_MISSES))


def _grid_steps(manifold: ManifoldModel, params: Tensor, poses: Tensor) -> Tensor:
    """How many steps of the coarse grid lie between them, along the axis with the most."""
    offsets = manifold.domain.difference(params, poses)
    return (offsets / Sensitivity.of(manifold).spacing).abs().amax(1)
