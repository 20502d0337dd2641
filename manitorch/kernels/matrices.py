"""A warp's matrix and its derivatives at one pose. Reference: ``geometry.warps.Warp.jets``."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import kernel


class WarpTable(NamedTuple):
    """A ``Warp`` or its inverse, as kernels take it."""

    coefficients: ndarray  # (1 + d, d, 3, 3, 5)
    factor_order: ndarray
    is_angle: ndarray


def warp_table(warp: Any, inverse: bool = False) -> WarpTable:
    coefficients = np.moveaxis(warp.coefficients[int(inverse)].numpy(), 0, -1)
    order = np.array(warp.factor_order[::-1] if inverse else warp.factor_order)
    is_angle = coefficients[0, ..., 2].any((1, 2))
    return WarpTable(coefficients.astype(np.float64, order="C"), order, is_angle)


@kernel
def _factor_row(terms: ndarray, value: float, sine: float, cosine: float) -> tuple[float, ...]:
    def entry(j: int) -> float:
        total = terms[j, 0] + terms[j, 1] * value + terms[j, 2] * sine + terms[j, 3] * cosine
        exponent = terms[j, 4]
        if exponent == 0:
            return total
        return total * (value if exponent == 1 else value**exponent)

    return entry(0), entry(1), entry(2)


@kernel
def fill_jets(table: WarpTable, params: ndarray, jets: ndarray) -> None:
    """Write the matrix to ``jets[0]``, and a partial derivative to each further row, if any."""
    for row in range(len(jets)):
        for i in range(3):
            for j in range(3):
                jets[row, i, j] = i == j
    for column in table.factor_order:
        value = np.float64(params[column])
        sine, cosine = (math.sin(value), math.cos(value)) if table.is_angle[column] else (0.0, 0.0)
        top = middle = bottom = (0.0, 0.0, 0.0)
        for row in range(len(jets)):
            # The rows of the table differ only where this factor is the differentiated one.
            if row in (0, column + 1, column + 2):
                terms = table.coefficients[row, column]
                top = _factor_row(terms[0], value, sine, cosine)
                middle = _factor_row(terms[1], value, sine, cosine)
                bottom = _factor_row(terms[2], value, sine, cosine)
            for i in range(3):
                x, y, z = jets[row, i, 0], jets[row, i, 1], jets[row, i, 2]
                for j in range(3):
                    jets[row, i, j] = x * top[j] + y * middle[j] + z * bottom[j]
