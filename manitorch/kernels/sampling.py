"""The bilinear sampler of all kernels. Torch reference: ``render.sampling.Sampler``."""

from typing import Any

import numpy as np
from numpy import float32, int32, ndarray, uint32

from manitorch.kernels.launch import inner_kernel, kernel


@inner_kernel
def warp_points(
    level: Any, matrix: ndarray, us: ndarray, vs: ndarray, xs: ndarray, ys: ndarray
) -> None:
    """Write where a matrix takes the first ``len(xs)`` points, in the pixels of a pyramid level."""

    def row_in_pixels(row: int, origin: float) -> tuple[float32, float32, float32]:
        a = (matrix[row, 0] - origin * matrix[2, 0]) / level.spacing
        b = (matrix[row, 1] - origin * matrix[2, 1]) / level.spacing
        c = (matrix[row, 2] - origin * matrix[2, 2]) / level.spacing
        return float32(a), float32(b), float32(c)

    a, b, c = row_in_pixels(0, level.x)
    d, e, f = row_in_pixels(1, level.y)
    g, h, i = float32(matrix[2, 0]), float32(matrix[2, 1]), float32(matrix[2, 2])
    for k in range(len(xs)):
        xs[k], ys[k] = a * us[k] + b * vs[k] + c, d * us[k] + e * vs[k] + f
    is_projective = g != 0 or h != 0 or i != 1
    for k in range(len(xs) if is_projective else 0):
        depth = max(g * us[k] + h * vs[k] + i, float32(1e-6))
        xs[k], ys[k] = xs[k] / depth, ys[k] / depth


@kernel
def sampling_scratch(planes: ndarray, count: int) -> tuple[ndarray, ndarray]:
    """Work space for ``count`` points. Pixels keep their type, to be copied in pairs."""
    return np.empty(count, uint32), np.empty((2, 2 * count), planes.dtype)


@inner_kernel
def sample_bilinear(
    plane: ndarray,
    xs: ndarray,
    ys: ndarray,
    scratch: tuple[ndarray, ndarray],
    values: ndarray,
    with_gradient: bool,
) -> None:
    """Write the samples of an ``(H, W)`` plane of at least 2 x 2, whose border is replicated.

    It computes in the type of ``xs``. That and ``ys`` are overwritten: ``with_gradient``, by the
    image gradient at each point.
    """
    height, width = plane.shape
    pixels = plane.reshape(height * width)
    corners, neighbours = scratch
    above, below = neighbours[0], neighbours[1]
    real = xs.dtype.type
    for k in range(len(values)):
        x = min(max(xs[k], real(0)), real(width - 1))
        y = min(max(ys[k], real(0)), real(height - 1))
        column, row = min(int32(x), int32(width - 2)), min(int32(y), int32(height - 2))
        xs[k], ys[k] = x - real(column), y - real(row)
        corners[k] = row * width + column
    # Only this loop cannot be vectorized. Unsigned indices skip Numba's test for negative ones.
    right, down = uint32(1), uint32(width)
    for k in range(len(values)):
        corner = corners[k]
        above[2 * k], above[2 * k + 1] = pixels[corner], pixels[corner + right]
        below[2 * k], below[2 * k + 1] = pixels[corner + down], pixels[corner + down + right]
    for k in range(len(values)):
        top_left, bottom_left = real(above[2 * k]), real(below[2 * k])
        top_step = real(above[2 * k + 1]) - top_left
        bottom_step = real(below[2 * k + 1]) - bottom_left
        top = top_left + top_step * xs[k]
        vertical_step = bottom_left + bottom_step * xs[k] - top
        values[k] = top + vertical_step * ys[k]
        if with_gradient:
            xs[k], ys[k] = top_step + (bottom_step - top_step) * ys[k], vertical_step
