"""The covariance of each pose. Torch reference: ``scenes.uncertainty`` and ``scenes.covariance``.

The arguments are the reference's named tuples, with arrays for tensors.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.alignment import Scratch, dot, scratch_for
from manitorch.kernels.launch import inner_kernel, kernel, launch, strict_kernel, with_arrays
from manitorch.kernels.matrices import Matrix, multiply, read_matrix, write_matrix
from manitorch.kernels.sampling import sample_bilinear, warp_points


def covariances(uncertainty: Any, scene: Any, poses: Tensor) -> Tensor:
    model = with_arrays(uncertainty.model._replace(doubtful=None))
    arrays = with_arrays(uncertainty._replace(model=model))
    results = poses.new_empty(len(poses), 4, 4)
    points = len(arrays.weights) + len(model.probes) * arrays.probe_points.size
    row_values = len(scene.planes) * points
    launch(_covariance_rows, len(poses), row_values, arrays, with_arrays(scene), poses, results)
    return results


@inner_kernel
def _sample(
    scene: Any, channel: int, pose: ndarray, points: ndarray, scratch: Scratch, out: ndarray
) -> None:
    """Write the bilinear samples at ``(2, n)`` points under a pose's matrix."""
    buffers, sampling = scratch
    xs, ys = buffers[0], buffers[1]
    for first in range(0, len(out), len(xs)):
        values, us, vs = out[first : first + len(xs)], points[0, first:], points[1, first:]
        warp_points(scene, pose, us, vs, xs[: len(values)], ys[: len(values)])
        sample_bilinear(scene.planes[channel], xs, ys, sampling, values, False)


@kernel
def _block_sums(uncertainty: Any, scene: Any, pose: ndarray, scratch: Scratch) -> ndarray:
    """``(B, 1 + d)``: each block's part of the gain, and of each offset times the gain."""
    model = uncertainty.model
    _, terms, size = model.basis.shape
    sums = np.zeros((len(model.own_offsets), terms))
    window = np.empty(len(uncertainty.weights), float32)
    for channel in range(len(scene.planes)):
        _sample(scene, channel, pose, uncertainty.points, scratch, window)
        mean = dot(uncertainty.weights, window)
        for k in range(len(window)):
            window[k] -= mean
        for block in range(len(sums)):
            basis, values = model.basis[channel * len(sums) + block], window[block * size :]
            for term in range(terms):
                sums[block, term] += dot(basis[term], values)
    return sums


@kernel
def _sensitivities(uncertainty: Any, scene: Any, pose: Matrix, scratch: Scratch) -> ndarray:
    """``(d, d)``: the change of each offset along each motion, times the gain."""
    model, points = uncertainty.model, uncertainty.probe_points
    d, count = len(model.motions), points.shape[1]
    sensitivities = np.zeros((d, d))
    probe, windows = np.empty((1, 3, 3)), np.empty((2, count), float32)
    ahead, behind = windows[0], windows[1]
    for motion in range(d):
        for channel in range(len(scene.planes)):
            for side in range(2):
                change = read_matrix(model.probes, motion + side * d)
                write_matrix(probe, 0, multiply(pose, change), 1.0)
                _sample(scene, channel, probe[0], points, scratch, windows[side])
            for k in range(count):
                ahead[k] -= behind[k]
            for j in range(d):
                sensitivities[motion, j] += dot(ahead, model.probe_steps[j, channel * count :])
    return sensitivities


@strict_kernel  # vectorizing loops this short would slow them, here and below
def _noise(model: Any, sums: ndarray, factor: float) -> ndarray:
    """As ``ErrorModel._noise``. The ``factor`` undoes the gain."""
    d = len(model.motions)
    noise, offsets, total = np.zeros((d, d)), np.empty(d), np.zeros(d)
    for block in range(len(sums)):
        for i in range(d):
            offsets[i] = sums[block, 1 + i] * factor - model.own_offsets[block, i]
            total[i] += offsets[i]
        for i in range(d):
            for j in range(d):
                noise[i, j] += offsets[i] * offsets[j] * model.inflation
    pooled = 0.0
    for i in range(d):
        pooled += noise[i, i] / model.spreads[i] / d
    for i in range(d):
        for j in range(d):
            noise[i, j] *= 1 - model.pooled_weight
            noise[i, j] += total[i] * total[j] + model.floor[i, j]
        noise[i, i] += model.pooled_weight * pooled * model.spreads[i]
    return noise


@strict_kernel
def _keep_significant(model: Any, sensitivities: ndarray, factor: float, noise: ndarray) -> None:
    """Undo the gain, and zero the sensitivities of the motions that are not determined."""
    d = len(sensitivities)
    for i in range(d):
        for j in range(d):
            sensitivities[i, j] *= factor
    stiffest = abs(sensitivities[-1, -1])
    for i in range(d):
        needed = model.min_sensitivities[i] * stiffest + model.margins[i] * math.sqrt(noise[i, i])
        if not sensitivities[i, i] > needed:
            for j in range(d):
                sensitivities[i, j] = sensitivities[j, i] = 0


@strict_kernel
def _inverse_quadratic_form(rows: ndarray, matrix: ndarray) -> ndarray:
    """``rows @ inv(matrix) @ rows.T`` for a positive definite matrix. It overwrites both."""
    count, d = rows.shape
    result = np.zeros((count, count))
    for a in range(d):  # an LDL decomposition, which needs no pivoting
        for i in range(count):
            for j in range(count):
                result[i, j] += rows[i, a] * rows[j, a] / matrix[a, a]
        for b in range(a + 1, d):
            factor = matrix[a, b] / matrix[a, a]
            for column in range(b, d):
                matrix[b, column] -= factor * matrix[a, column]
            for i in range(count):
                rows[i, b] -= factor * rows[i, a]
    return result


@strict_kernel
def _jacobian(derivatives: ndarray, pose: Matrix) -> ndarray:
    """The ``(4, d)`` derivatives of x, y, the angle and the scale, in the scene's frame."""
    a, b, _, c, d = pose[:5]
    jacobian = np.empty(derivatives.shape)
    for j in range(derivatives.shape[1]):
        x, y = derivatives[0, j], derivatives[1, j]
        jacobian[0, j], jacobian[1, j] = a * x + b * y, c * x + d * y
        jacobian[2, j], jacobian[3, j] = derivatives[2, j], derivatives[3, j] * math.hypot(a, b)
    return jacobian


@kernel
def _covariance_rows(
    start: int, stop: int, uncertainty: Any, scene: Any, poses: ndarray, results: ndarray
) -> None:
    model = uncertainty.model
    scratch = scratch_for(scene.planes)
    for row in range(start, stop):
        pose = read_matrix(poses, row)
        sums = _block_sums(uncertainty, scene, poses[row], scratch)
        gain = 0.0
        for block in range(len(sums)):
            gain += sums[block, 0]
        factor = 1 / gain if gain > 0 else 0.0
        noise = _noise(model, sums, factor)
        sensitivities = _sensitivities(uncertainty, scene, pose, scratch)
        _keep_significant(model, sensitivities, factor, noise)
        information = _inverse_quadratic_form(sensitivities, noise)
        for i in range(len(information)):
            information[i, i] += 1 / model.max_variance
        covariance = _inverse_quadratic_form(_jacobian(uncertainty.derivatives, pose), information)
        for i in range(4):
            covariance[i, i] *= 1 + model.rounding
            for j in range(4):
                results[row, i, j] = covariance[i, j]
