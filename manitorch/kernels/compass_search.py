"""The final score of each pose, and a compass search. Torch reference: ``scenes.compass_search``.

The arguments are the reference's named tuples, with arrays for tensors.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.alignment import Scratch, score_pose, scratch_for
from manitorch.kernels.launch import kernel, launch_dynamic, next_row, with_arrays
from manitorch.kernels.matrices import WarpTable, warp_table
from manitorch.kernels.solver import Problem, apply_step, problem_of

_TYPICAL_TRIALS = 16  # of one pose, for splitting the work among threads


def polish_poses(
    scene: Any, plan: Any, poses: Tensor, space: Any, settings: Any
) -> tuple[Tensor, Tensor]:
    results = poses.clone(memory_format=torch.contiguous_format), poses.new_empty(len(poses))
    points = with_arrays(plan.all_points), with_arrays(plan.compass_points)
    problem = problem_of(space.domain, plan.pixel_steps, settings.iterations)
    inputs = with_arrays(scene), warp_table(space.warp), *points, problem, settings
    row_values = points[0].basis.size + _TYPICAL_TRIALS * points[1].basis.size
    launch_dynamic(_polish_rows, len(poses), row_values, *inputs, *results)
    return results


@kernel
def _compass_search(
    scene: Any,
    warp: WarpTable,
    samples: Any,
    problem: Problem,
    settings: Any,
    scratch: Scratch,
    shortfall: float,
    pose: ndarray,
) -> bool:
    """Move the pose uphill, and say whether it moved. ``problem.max_step`` is one pixel."""
    d = len(pose)
    step, trials = np.empty(d), np.empty((2 * d, d), float32)
    length = settings.first_step
    score = score_pose(scene, warp, samples, pose, scratch)
    needed = score + shortfall
    for iteration in range(problem.iterations):
        best, gain = 0, 0.0
        for direction in range(2 * d):
            axis = direction % d
            step[:] = 0
            step[axis] = problem.max_step[axis] * (length if direction < d else -length)
            apply_step(problem, pose, step, trials[direction])
            change = score_pose(scene, warp, samples, trials[direction], scratch) - score
            if change > gain:
                best, gain = direction, change
        if gain > 0:
            for i in range(d):
                pose[i] = trials[best, i]
        elif iteration:
            length /= 2
        else:
            return False
        score += gain
        optimistic_score = score + settings.lookahead_steps * gain + settings.small_gain
        if length < settings.last_step or optimistic_score < needed:
            break
    return True


@kernel
def _polish_rows(
    counter: ndarray,
    scene: Any,
    warp: WarpTable,
    all_points: Any,
    compass_points: Any,
    problem: Problem,
    settings: Any,
    poses: ndarray,
    scores: ndarray,
) -> None:
    """Move the ``poses`` in place, and write their ``scores``."""
    scratch = scratch_for(scene.planes)
    while True:
        row = next_row(counter)
        if row >= len(poses):
            break
        scores[row] = score = score_pose(scene, warp, all_points, poses[row], scratch)
        shortfall = settings.min_score - score
        if score >= settings.peak_score or shortfall >= settings.max_improvement:
            continue
        pose = poses[row].copy()
        if _compass_search(
            scene, warp, compass_points, problem, settings, scratch, shortfall, pose
        ):
            new_score = score_pose(scene, warp, all_points, pose, scratch)
            if new_score - score > settings.min_improvement * (1 - score):
                scores[row] = new_score
                for i in range(len(pose)):
                    poses[row, i] = pose[i]
