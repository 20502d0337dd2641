"""Cutting a turned window from a scene, fused with its sums. Twin: ``scenes.refinement``.

``frame`` is the x, y and spacing of a ``Layer``, and the four arrays after it are a ``Stencil``.
Planes have at least two rows and two columns.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, float64, int32, ndarray, uint32

from manitorch.kernels.launch import kernel
from manitorch.kernels.solver import Problem, apply_step, compute_step, slope_along, update_control

_BLOCK = 512  # points whose work stays in the first cache, and whose sums float32 holds well

Frame = tuple[float, float, float]
Scratch = tuple[ndarray, ndarray, ndarray]


@kernel
def _scratch_for(planes: ndarray) -> Scratch:
    """Neighbours keep their type and lie side by side, so that one move copies two."""
    corners = np.empty((2, 2 * _BLOCK), planes.dtype)
    return np.empty(_BLOCK, uint32), corners, np.empty((3, _BLOCK), float32)


@kernel
def _products(
    planes: ndarray,
    frame: Frame,
    points: ndarray,
    weights: ndarray,
    basis: ndarray,
    flat: float,
    pose: ndarray,
    scratch: Scratch,
    out: ndarray,
) -> None:
    """Write the products of the centred unit window with the basis."""
    (channels, height, width), (cells, corners, room) = planes.shape, scratch
    grow, pixels = pose[3] / frame[2], planes.reshape(channels, height * width)
    cos, sin = float32(math.cos(pose[0]) * grow), float32(math.sin(pose[0]) * grow)
    x0, y0 = float32((pose[1] - frame[0]) / frame[2]), float32((pose[2] - frame[1]) / frame[2])
    right, down = uint32(1), uint32(width)
    last_x, last_y, zero = float32(width - 1), float32(height - 1), float32(0)
    last_column, last_row = int32(width - 2), int32(height - 2)
    along, below, values = room[0], room[1], room[2]
    above, under = corners[0], corners[1]
    variance, least = 0.0, 0.0
    out[:] = 0
    for c in range(channels):
        plane, total, level = pixels[c], 0.0, zero
        for first in range(0, len(weights), _BLOCK):
            count = min(_BLOCK, len(weights) - first)
            us, vs, own = points[0, first:], points[1, first:], weights[first:]
            # Only the second of these loops cannot be vectorized.
            for k in range(count):
                x = min(max(x0 + cos * us[k] + sin * vs[k], zero), last_x)
                y = min(max(y0 + cos * vs[k] - sin * us[k], zero), last_y)
                column, row = min(int32(x), last_column), min(int32(y), last_row)
                along[k], below[k] = x - float32(column), y - float32(row)
                cells[k] = row * width + column
            for k in range(count):
                cell = cells[k]
                above[2 * k], above[2 * k + 1] = plane[cell], plane[cell + right]
                under[2 * k], under[2 * k + 1] = plane[cell + down], plane[cell + down + right]
            level = level if first else float32(above[0])
            sums, squares = zero, zero
            for k in range(count):
                a, b = float32(above[2 * k]), float32(above[2 * k + 1])
                p, q = float32(under[2 * k]), float32(under[2 * k + 1])
                upper, lower = a + (b - a) * along[k], p + (q - p) * along[k]
                values[k] = value = upper + (lower - upper) * below[k] - level
                sums, squares = sums + own[k] * value, squares + own[k] * value * value
            total, variance = total + float64(sums), variance + float64(squares)
            for term in range(len(basis)):
                factors, product = basis[term, c, first:], zero
                for k in range(count):
                    product += factors[k] * values[k]
                out[term] += product
        variance, least = variance - total**2, least + (flat * float64(level)) ** 2
    out *= 1 / math.sqrt(variance) if variance > least else 0.0


@kernel
def _fill_model(
    products: ndarray, curvature: ndarray, least_score: float, pose: ndarray, model: ndarray
) -> None:
    trust, shrink = max(products[0], least_score), 1 / pose[3]
    cos, sin = math.cos(pose[0]) * shrink, math.sin(pose[0]) * shrink
    model[0, 0] = 2 - 2 * products[0]
    for i in range(4):
        model[0, i + 1] = model[i + 1, 0] = products[i + 1]
        for j in range(4):
            model[i + 1, j + 1] = trust * curvature[i, j]
    for i in range(5):  # from the pattern's frame to the scene's: the columns, then the rows
        u, v = model[i, 2], model[i, 3]
        model[i, 2], model[i, 3] = cos * u + sin * v, cos * v - sin * u
        model[i, 4] *= shrink
    for i in range(5):
        u, v = model[2, i], model[3, i]
        model[2, i], model[3, i] = cos * u + sin * v, cos * v - sin * u
        model[4, i] *= shrink


@kernel
def score_rows(
    start: int,
    stop: int,
    planes: ndarray,
    frame: Frame,
    points: ndarray,
    weights: ndarray,
    basis: ndarray,
    _: ndarray,
    limits: Any,
    poses: ndarray,
    scores: ndarray,
) -> None:
    """Write the correlation at each pose."""
    scratch = _scratch_for(planes)
    out = np.empty(len(basis))
    for r in range(start, stop):
        _products(planes, frame, points, weights, basis, limits.flat, poses[r], scratch, out)
        scores[r] = out[0]


@kernel
def refine_rows(
    start: int,
    stop: int,
    planes: ndarray,
    frame: Frame,
    points: ndarray,
    weights: ndarray,
    basis: ndarray,
    curvature: ndarray,
    problem: Problem,
    rules: Any,
    limits: Any,
    precision: float,
    floor: float,
    poses: ndarray,
    ends: ndarray,
    scores: ndarray,
) -> None:
    """Write the end of each pose's descent, and about its score there."""
    scratch = _scratch_for(planes)
    out, step, system = np.empty(5), np.zeros(4), np.empty((4, 5))
    model, tried = np.zeros((5, 5)), np.empty((5, 5))
    pose, trial = np.empty(4, float32), np.empty(4, float32)
    settled = precision**2 * (curvature[1, 1] + curvature[2, 2])  # the gain of so short a step
    for r in range(start, stop):
        pace, gain = (rules.initial_damping, 1.0), 0.0
        for i in range(4):
            trial[i] = poses[r, i]
        for iteration in range(problem.iterations):
            _products(planes, frame, points, weights, basis, limits.flat, trial, scratch, out)
            _fill_model(out, curvature, limits.least_score, trial, tried)
            better = not iteration or tried[0, 0] - model[0, 0] < limits.climb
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
            if 0 <= gain < settled or 1 - (model[0, 0] - limits.hope * gain) / 2 < floor:
                break
        scores[r] = 1 - (model[0, 0] - min(max(gain, 0), settled) / 2) / 2
        for i in range(4):
            ends[r, i] = trial[i]
