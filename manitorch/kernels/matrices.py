"""A warp's matrix and its derivatives at one pose. Torch reference: ``Warp.jets``."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import inner_kernel, kernel, launch

Matrix = tuple[float, ...]  # the nine entries, row by row; unlike an array, it stays in registers


_NILPOTENT, _ROTATION, _DIAGONAL = range(3)  # the kinds of generator


class WarpTable(NamedTuple):
    """A ``Warp`` or its inverse, as kernels take it."""

    generators: ndarray  # (d, 3, 3)
    squares: ndarray  # of the generators
    kinds: ndarray
    factor_order: ndarray
    dual_generators: ndarray


@functools.lru_cache(32)
def warp_table(warp: Any, inverse: bool = False) -> WarpTable:
    generators = np.array([warp.generators[name] for name in warp.names], np.float64)
    squares = generators @ generators
    kinds = np.where(squares.any((1, 2)), _ROTATION, _NILPOTENT)
    kinds[warp.identity.numpy() > 0] = _DIAGONAL
    order = np.array(warp.factor_order[::-1] if inverse else warp.factor_order)
    duals = warp.dual_generators.numpy().astype(np.float64)
    return WarpTable(-generators if inverse else generators, squares, kinds, order, duals)


def matrices(warp: Any, params: Tensor) -> Tensor:
    result = params.new_empty(len(params), 3, 3)
    launch(_matrix_rows, len(params), 9 * params.shape[1], warp_table(warp), params, result)
    return result


@kernel
def _matrix_rows(start: int, stop: int, table: WarpTable, params: ndarray, out: ndarray) -> None:
    for row in range(start, stop):
        fill_jets(table, params[row], out[row : row + 1])


@kernel
def read_matrix(matrices: ndarray, index: int) -> Matrix:
    """One of ``(N, 3, 3)`` matrices, in float64."""

    def row(i: int) -> tuple[Any, Any, Any]:
        x, y, z = matrices[index, i, 0], matrices[index, i, 1], matrices[index, i, 2]
        return np.float64(x), np.float64(y), np.float64(z)

    return row(0) + row(1) + row(2)


@kernel
def write_matrix(matrices: ndarray, index: int, matrix: Matrix, factor: float) -> None:
    for k in range(9):
        matrices[index, k // 3, k % 3] = matrix[k] * factor


@kernel
def multiply(left: Matrix, right: Matrix) -> Matrix:
    a, b, c, d, e, f, g, h, i = right

    def row(first: int) -> tuple[float, float, float]:
        x, y, z = left[first], left[first + 1], left[first + 2]
        return x * a + y * d + z * g, x * b + y * e + z * h, x * c + y * f + z * i

    return row(0) + row(3) + row(6)


@kernel
def invert(matrix: Matrix) -> Matrix:
    a, b, c, d, e, f, g, h, i = matrix
    factor = 1 / (a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g))
    top = (e * i - f * h) * factor, (c * h - b * i) * factor, (b * f - c * e) * factor
    middle = (f * g - d * i) * factor, (a * i - c * g) * factor, (c * d - a * f) * factor
    bottom = (d * h - e * g) * factor, (b * g - a * h) * factor, (a * e - b * d) * factor
    return top + middle + bottom


@kernel
def linear_part(matrix: Matrix) -> tuple[float, float, float, float]:
    """The Jacobian at the origin, of a homography whose last entry is 1."""
    a, b, c, d, e, f, g, h, _ = matrix
    return a - c * g, b - c * h, d - f * g, e - f * h


@inner_kernel
def _factor(table: WarpTable, column: int, value: float) -> tuple[Matrix, float]:
    """One parameter's matrix ``F``, and the ``rate`` for which its derivative is ``rate F G``."""
    generator = read_matrix(table.generators, column)
    kind = table.kinds[column]
    if kind == _DIAGONAL:

        def power(exponent: float) -> float:
            return value if exponent == 1 else value**exponent if exponent else 1.0

        x, y, w = power(generator[0]), power(generator[4]), power(generator[8])
        return (x, 0.0, 0.0, 0.0, y, 0.0, 0.0, 0.0, w), 1 / value
    square = read_matrix(table.squares, column)
    linear, quadratic = (
        (math.sin(value), 1 - math.cos(value)) if kind == _ROTATION else (value, 0.0)
    )

    def entry(k: int) -> float:
        return linear * generator[k] + quadratic * square[k]

    top = 1 + entry(0), entry(1), entry(2)
    return (*top, entry(3), 1 + entry(4), entry(5), entry(6), entry(7), 1 + entry(8)), 1.0


@inner_kernel
def fill_jets(table: WarpTable, params: ndarray, jets: ndarray) -> None:
    """Write the matrix to ``jets[0]``, and a partial derivative to each further row, if any."""
    order = table.factor_order
    product: Matrix = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    for position in range(len(order)):
        column = order[position]
        factor, rate = _factor(table, column, np.float64(params[column]))
        product = multiply(product, factor)
        if len(jets) > 1:  # the product rule
            for earlier in range(position):
                row = 1 + order[earlier]
                write_matrix(jets, row, multiply(read_matrix(jets, row), factor), 1.0)
            derivative = multiply(product, read_matrix(table.generators, column))
            write_matrix(jets, 1 + column, derivative, rate)
    write_matrix(jets, 0, product, 1.0)


@inner_kernel
def fill_local_jacobian(table: WarpTable, jets: ndarray, jacobian: ndarray) -> None:
    """Write the ``(d, d)`` result of ``Warp.local_jacobians`` for one pose's ``jets``."""
    inverse = invert(read_matrix(jets, 0))
    for row in range(len(jacobian)):
        motion = multiply(inverse, read_matrix(jets, 1 + row))
        for column in range(len(jacobian)):
            total = 0.0
            for k in range(9):
                total += motion[k] * table.dual_generators[k, column]
            jacobian[row, column] = total
