"""Sampling a warped window of a scene, fused with its sums. Torch reference: ``scenes.alignment``.

The arguments are the reference's named tuples, with arrays for tensors.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, float64, ndarray
from torch import Tensor

from manitorch.kernels.launch import (
    inner_kernel,
    kernel,
    launch,
    launch_dynamic,
    next_row,
    strict_kernel,
    with_arrays,
)
from manitorch.kernels.matrices import WarpTable, fill_jets, fill_local_jacobian, warp_table
from manitorch.kernels.overlap import overlap_products
from manitorch.kernels.sampling import sample_bilinear, sampling_scratch, warp_points
from manitorch.kernels.solver import (
    Problem,
    apply_step,
    compute_step,
    problem_of,
    slope_along,
    update_control,
)

_BLOCK = 512  # points whose work stays in the L1 cache, and whose sums float32 holds well
_TYPICAL_ITERATIONS = 3  # of one pose, for splitting the work among threads

Scratch = tuple[ndarray, tuple[ndarray, ndarray]]


def refine_poses(
    scene: Any, space: Any, samples: Any, poses: Tensor, settings: Any, frames: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    results = torch.empty_like(poses), poses.new_empty(len(poses))
    scenes = with_arrays(scene), scene.planes, frames
    inputs = *scenes, warp_table(space.warp), with_arrays(samples), poses
    options = (
        problem_of(space.domain, settings.max_step, settings.iterations),
        with_arrays(settings),
    )
    row_values = _TYPICAL_ITERATIONS * samples.basis[0].numel()
    launch_dynamic(_refine_rows, len(poses), row_values, *inputs, *options, *results)
    return results


def score_poses(scene: Any, warp: Any, samples: Any, poses: Tensor) -> Tensor:
    scores = poses.new_empty(len(poses))
    inputs = with_arrays(scene), warp_table(warp), with_arrays(samples), poses
    launch(_score_rows, len(poses), samples.basis[0].numel(), *inputs, scores)
    return scores


@kernel
def scratch_for(planes: ndarray) -> Scratch:
    return np.empty((3, _BLOCK), float32), sampling_scratch(planes, _BLOCK)


@inner_kernel
def dot(first: ndarray, second: ndarray) -> float32:
    """The inner product over the length of ``first``."""
    total = float32(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inner_kernel
def _products(scene: Any, samples: Any, matrix: ndarray, scratch: Scratch, out: ndarray) -> None:
    """Write the inner products of the window, at zero mean and unit norm, with the basis."""
    buffers, sampling = scratch
    xs, ys, values = buffers[0], buffers[1], buffers[2]
    variance = flat_variance = 0.0
    out[:] = 0
    for channel in range(len(scene.planes)):
        mean = 0.0
        brightness = float32(0)  # the first sample; subtracting it keeps the sums small
        for first in range(0, len(samples.weights), _BLOCK):
            count = min(_BLOCK, len(samples.weights) - first)
            us, vs = samples.points[0, first:], samples.points[1, first:]
            weights = samples.weights[first:]
            warp_points(scene, matrix, us, vs, xs[:count], ys[:count])
            sample_bilinear(scene.planes[channel], xs, ys, sampling, values[:count], False)
            brightness = brightness if first else values[0]
            total = squares = float32(0)
            for k in range(count):
                values[k] = value = values[k] - brightness
                total += weights[k] * value
                squares += weights[k] * value * value
            mean += float64(total)
            variance += float64(squares)
            for term in range(len(out)):
                out[term] += dot(values[:count], samples.basis[term, channel, first:])
        variance -= mean**2
        flat_variance += (samples.min_relative_std * float64(brightness)) ** 2
    factor = 1 / math.sqrt(variance) if variance > flat_variance else 0.0
    for term in range(len(out)):
        out[term] *= factor


@strict_kernel  # vectorizing loops this short would slow them
def _fill_equations(
    products: ndarray, hessian: ndarray, min_factor: float, jacobian: ndarray, equations: ndarray
) -> None:
    """Write the normal equations, taken from the pattern's frame to the parameters."""
    hessian_factor = max(products[0], min_factor)
    d = len(jacobian)
    equations[:] = 0
    equations[0, 0] = 2 - 2 * products[0]
    for i in range(d):
        for k in range(d):
            if jacobian[i, k] != 0:  # most entries are zero
                equations[0, i + 1] += jacobian[i, k] * products[k + 1]
                for m in range(d):
                    factor = hessian_factor * jacobian[i, k] * hessian[k, m]
                    for j in range(d):
                        equations[i + 1, j + 1] += factor * jacobian[j, m]


@kernel
def score_pose(scene: Any, warp: WarpTable, samples: Any, pose: ndarray, scratch: Scratch) -> float:
    products, jets = np.empty(1), np.empty((1, 3, 3))
    fill_jets(warp, pose, jets)
    _products(scene, samples, jets[0], scratch, products)
    return products[0]


@kernel
def _score_rows(
    start: int,
    stop: int,
    scene: Any,
    warp: WarpTable,
    samples: Any,
    poses: ndarray,
    scores: ndarray,
) -> None:
    scratch = scratch_for(scene.planes)
    for row in range(start, stop):
        scores[row] = score_pose(scene, warp, samples, poses[row], scratch)


@kernel
def _refine_rows(
    counter: ndarray,
    scene: Any,
    planes: ndarray,
    frames: Any,
    warp: WarpTable,
    samples: Any,
    poses: ndarray,
    problem: Problem,
    settings: Any,
    refined: ndarray,
    scores: ndarray,
) -> None:
    """``planes`` are the scene's. As an argument, they let Numba compile only one branch."""
    d = poses.shape[1]
    scratch = scratch_for(planes)
    overlap_hessian = np.empty((d, d), float32)
    products = np.empty(d + 1)
    jets = np.empty((d + 1, 3, 3))
    jacobian = np.empty((d, d))
    system = np.empty((d, d + 1))
    step = np.zeros(d)
    equations, trial_equations = np.zeros((d + 1, d + 1)), np.empty((d + 1, d + 1))
    pose, trial = np.empty(d, float32), np.empty(d, float32)
    # The fall in cost that a step of the tolerance's length would give.
    small_decrease = settings.tolerance**2 * 2 * samples.shift_hessian
    while True:
        row = next_row(counter)
        if row >= len(poses):
            break
        control = (settings.solver.initial_damping, 1.0)
        decrease = min_decrease = 0.0
        least_cost = math.inf
        for i in range(d):
            trial[i] = poses[row, i]
        for iteration in range(problem.iterations):
            fill_jets(warp, trial, jets)
            fill_local_jacobian(warp, jets, jacobian)
            if planes.ndim == 4:
                hessian = overlap_hessian
                overlap_products(scene, planes[frames[row]], samples, jets[0], products, hessian)
            else:
                hessian = samples.hessian
                _products(scene, samples, jets[0], scratch, products)
            _fill_equations(
                products, hessian, settings.min_hessian_factor, jacobian, trial_equations
            )
            cost = trial_equations[0, 0]
            accepted = not iteration or cost < least_cost + settings.allowed_increase
            least_cost = min(least_cost, cost)
            if iteration:
                change = (slope_along(trial_equations, step) - decrease) / 2
                control = update_control(
                    settings.solver, problem.eps, control, -decrease, change, accepted
                )
            if accepted:
                pose, trial = trial, pose
                equations, trial_equations = trial_equations, equations
            if iteration == problem.iterations - 1:  # nothing checks the last step
                control = (control[0], min(control[1], 1.0))
            compute_step(problem, settings.solver, pose, equations, control, system, step)
            apply_step(problem, pose, step, trial)
            decrease = -slope_along(equations, step)
            min_decrease = max(small_decrease, settings.relative_tolerance * equations[0, 0])
            optimistic_score = 1 - (equations[0, 0] - settings.lookahead_steps * decrease) / 2
            if 0 <= decrease < min_decrease or optimistic_score < settings.min_score:
                break
        scores[row] = 1 - (equations[0, 0] - min(max(decrease, 0), min_decrease) / 2) / 2
        for i in range(d):
            refined[row, i] = trial[i]
