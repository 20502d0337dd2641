"""A warp's matrix and its derivatives at one pose. Reference: ``geometry.warps.Warp.jets``."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import kernel

Matrix = tuple[float, ...]  # the nine entries, row by row; unlike an array, it stays in registers


class WarpTable(NamedTuple):
    """A ``Warp`` or its inverse, as kernels take it."""

    coefficients: ndarray  # (1 + d, d, 3, 3, 5)
    factor_order: ndarray
    is_angle: ndarray
    dual_generators: ndarray


def warp_table(warp: Any, inverse: bool = False) -> WarpTable:
    coefficients = np.moveaxis(warp.coefficients[int(inverse)].numpy(), 0, -1)
    order = np.array(warp.factor_order[::-1] if inverse else warp.factor_order)
    is_angle = coefficients[0, ..., 2].any((1, 2))
    duals = warp.dual_generators.numpy().astype(np.float64)
    return WarpTable(coefficients.astype(np.float64, order="C"), order, is_angle, duals)


@kernel
def read_matrix(matrices: ndarray, index: int) -> Matrix:
    """One of ``(N, 3, 3)`` matrices, in float64."""

    def row(i: int) -> tuple[Any, Any, Any]:
        x, y, z = matrices[index, i, 0], matrices[index, i, 1], matrices[index, i, 2]
        return np.float64(x), np.float64(y), np.float64(z)

    return row(0) + row(1) + row(2)


@kernel
def _write_matrix(matrices: ndarray, index: int, matrix: Matrix) -> None:
    for k in range(9):
        matrices[index, k // 3, k % 3] = matrix[k]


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
def fill_jets(table: WarpTable, params: ndarray, jets: ndarray) -> None:
    """Write the matrix to ``jets[0]``, and a partial derivative to each further row, if any."""
    terms, order = table.coefficients, table.factor_order
    product: Matrix = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

    def evaluate(row: int, column: int, value: float, sine: float, cosine: float) -> Matrix:
        def entry(i: int, j: int) -> float:
            total = terms[row, column, i, j, 0] + terms[row, column, i, j, 1] * value
            total += terms[row, column, i, j, 2] * sine + terms[row, column, i, j, 3] * cosine
            exponent = terms[row, column, i, j, 4]
            if exponent != 0:
                total *= value if exponent == 1 else value**exponent
            return total

        top = entry(0, 0), entry(0, 1), entry(0, 2)
        return (*top, entry(1, 0), entry(1, 1), entry(1, 2), entry(2, 0), entry(2, 1), entry(2, 2))

    for position in range(len(order)):
        column = order[position]
        value = np.float64(params[column])
        sine, cosine = (math.sin(value), math.cos(value)) if table.is_angle[column] else (0.0, 0.0)
        factor = evaluate(0, column, value, sine, cosine)
        if len(jets) > 1:  # the product rule
            for earlier in range(position):
                row = 1 + order[earlier]
                _write_matrix(jets, row, multiply(read_matrix(jets, row), factor))
            derivative = evaluate(1 + column, column, value, sine, cosine)
            _write_matrix(jets, 1 + column, multiply(product, derivative))
        product = multiply(product, factor)
    _write_matrix(jets, 0, product)


@kernel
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
