"""Cutting a turned window from a scene, fused with its sums. Twin: ``scenes.refinement``.

Planes have at least two rows and two columns.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, float64, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch, with_arrays
from manitorch.kernels.matrices import WarpTable, fill_jets, fill_local_jacobian, warp_table
from manitorch.kernels.sampling import sample_bilinear, sampling_scratch
from manitorch.kernels.solver import (
    Problem,
    apply_step,
    compute_step,
    problem_of,
    slope_along,
    update_control,
)

_BLOCK = 512  # points whose work stays in the first cache, and whose sums float32 holds well

Scratch = tuple[ndarray, tuple[ndarray, ndarray]]


def refined(
    layer: Any, space: Any, stencil: Any, poses: Tensor, goal: Any
) -> tuple[Tensor, Tensor]:
    ends, scores = torch.empty_like(poses), poses.new_empty(len(poses))
    problem = problem_of(space.domain, goal.reach, goal.steps)
    arguments = (
        with_arrays(layer),
        warp_table(space.warp),
        with_arrays(stencil),
        problem,
        with_arrays(goal),
    )
    launch(
        refine_rows,
        len(poses),
        goal.steps * stencil.basis[0].numel(),
        *arguments,
        poses,
        ends,
        scores,
    )
    return ends, scores


def scores_at(layer: Any, warp: Any, stencil: Any, poses: Tensor) -> Tensor:
    scores = poses.new_empty(len(poses))
    arguments = (with_arrays(layer), warp_table(warp), with_arrays(stencil))
    launch(score_rows, len(poses), stencil.basis[0].numel(), *arguments, poses, scores)
    return scores


@kernel
def _scratch_for(planes: ndarray) -> Scratch:
    return np.empty((3, _BLOCK), float32), sampling_scratch(planes, _BLOCK)


@kernel
def _products(layer: Any, stencil: Any, matrix: ndarray, scratch: Scratch, out: ndarray) -> None:
    """Write the products of the centred unit window with the basis."""
    room, sampling = scratch
    xs, ys, values = room[0], room[1], room[2]

    def in_pixels(row: int, origin: float) -> tuple[float32, float32, float32]:
        a = (matrix[row, 0] - origin * matrix[2, 0]) / layer.spacing
        b = (matrix[row, 1] - origin * matrix[2, 1]) / layer.spacing
        c = (matrix[row, 2] - origin * matrix[2, 2]) / layer.spacing
        return float32(a), float32(b), float32(c)

    (a, b, c), (d, e, f) = in_pixels(0, layer.x), in_pixels(1, layer.y)
    g, h, i = float32(matrix[2, 0]), float32(matrix[2, 1]), float32(matrix[2, 2])
    is_projective = g != 0 or h != 0 or i != 1
    variance, least, zero = 0.0, 0.0, float32(0)
    out[:] = 0
    for channel in range(len(layer.planes)):
        total, level = 0.0, zero
        for first in range(0, len(stencil.weights), _BLOCK):
            count = min(_BLOCK, len(stencil.weights) - first)
            us, vs, own = (
                stencil.points[0, first:],
                stencil.points[1, first:],
                stencil.weights[first:],
            )
            for k in range(count):
                xs[k], ys[k] = a * us[k] + b * vs[k] + c, d * us[k] + e * vs[k] + f
            for k in range(count if is_projective else 0):
                depth = max(g * us[k] + h * vs[k] + i, float32(1e-6))
                xs[k], ys[k] = xs[k] / depth, ys[k] / depth
            sample_bilinear(layer.planes[channel], xs, ys, sampling, values[:count], False)
            level = level if first else values[0]
            sums, squares = zero, zero
            for k in range(count):
                values[k] = value = values[k] - level
                sums, squares = sums + own[k] * value, squares + own[k] * value * value
            total, variance = total + float64(sums), variance + float64(squares)
            for term in range(len(out)):
                factors, product = stencil.basis[term, channel, first:], zero
                for k in range(count):
                    product += factors[k] * values[k]
                out[term] += product
        variance, least = variance - total**2, least + (stencil.flat * float64(level)) ** 2
    out *= 1 / math.sqrt(variance) if variance > least else 0.0


@kernel
def _fill_model(
    products: ndarray, curvature: ndarray, least_score: float, jacobian: ndarray, model: ndarray
) -> None:
    trust, size = max(products[0], least_score), len(jacobian)
    model[:] = 0
    model[0, 0] = 2 - 2 * products[0]
    for i in range(size):
        for k in range(size):
            if jacobian[i, k] != 0:  # most entries are zero
                model[0, i + 1] += jacobian[i, k] * products[k + 1]
                for m in range(size):
                    factor = trust * jacobian[i, k] * curvature[k, m]
                    for j in range(size):
                        model[i + 1, j + 1] += factor * jacobian[j, m]


@kernel
def score_rows(
    start: int,
    stop: int,
    layer: Any,
    warp: WarpTable,
    stencil: Any,
    poses: ndarray,
    scores: ndarray,
) -> None:
    """Write the correlation at each pose."""
    scratch, out, jets = _scratch_for(layer.planes), np.empty(1), np.empty((1, 3, 3))
    for r in range(start, stop):
        fill_jets(warp, poses[r], jets)
        _products(layer, stencil, jets[0], scratch, out)
        scores[r] = out[0]


@kernel
def refine_rows(
    start: int,
    stop: int,
    layer: Any,
    warp: WarpTable,
    stencil: Any,
    problem: Problem,
    goal: Any,
    poses: ndarray,
    ends: ndarray,
    scores: ndarray,
) -> None:
    """Write the end of each pose's descent, and about its score there."""
    scratch, d, rules = _scratch_for(layer.planes), poses.shape[1], goal.solver
    out, step, system = np.empty(d + 1), np.zeros(d), np.empty((d, d + 1))
    model, tried = np.zeros((d + 1, d + 1)), np.empty((d + 1, d + 1))
    pose, trial = np.empty(d, float32), np.empty(d, float32)
    jets, jacobian = np.empty((d + 1, 3, 3)), np.empty((d, d))
    settled = goal.precision**2 * 2 * stencil.shift_curvature  # the gain of so short a step
    for r in range(start, stop):
        pace, gain = (rules.initial_damping, 1.0), 0.0
        for i in range(d):
            trial[i] = poses[r, i]
        for iteration in range(problem.iterations):
            fill_jets(warp, trial, jets)
            fill_local_jacobian(warp, jets, jacobian)
            _products(layer, stencil, jets[0], scratch, out)
            _fill_model(out, stencil.curvature, goal.least_score, jacobian, tried)
            better = not iteration or tried[0, 0] - model[0, 0] < goal.climb
            if iteration:
                change = (slope_along(tried, step) - gain) / 2
                pace = update_control(rules, problem.eps, pace, -gain, change, better)
            if better:
                pose, trial, model, tried = trial, pose, tried, model
            if iteration == problem.iterations - 1:  # nothing checks the last step
                pace = (pace[0], min(pace[1], 1.0))
            compute_step(problem, rules, pose, model, pace, system, step)
            apply_step(problem, pose, step, trial)
            gain = -slope_along(model, step)
            if 0 <= gain < settled or 1 - (model[0, 0] - goal.hope * gain) / 2 < goal.floor:
                break
        scores[r] = 1 - (model[0, 0] - min(max(gain, 0), settled) / 2) / 2
        for i in range(d):
            ends[r, i] = trial[i]
