"""Dropping poses that a better one excludes. Twin: ``scenes.overlaps.survivors``.

``shapes`` and ``rule`` are the twin's ``Shapes``, as arrays, and its ``Rule``.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32, int32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, with_arrays
from manitorch.kernels.matrices import Matrix, invert, multiply, read_matrix


def survivors(shapes: Any, rule: Any, matrices: Tensor, scores: Tensor, labels: Tensor) -> Tensor:
    scores, order = scores.sort(descending=True, stable=True)
    kept = torch.empty_like(order, dtype=torch.bool)
    arrays = (values.numpy() for values in (matrices[order], scores, labels[order], kept))
    mark_survivors(with_arrays(shapes), rule, *arrays)
    return order[kept]


@kernel
def _overlap(shapes: Any, relative: Matrix, own: int, other: int, count: int) -> float:
    """The share of one shape's first probes that ``relative`` maps into the other shape."""
    a, b, c, d, e, f, g, h, i = relative
    us, vs, pixels = shapes.probes[own, 0], shapes.probes[own, 1], shapes.pixels
    width, height, first = shapes.sides[other, 0], shapes.sides[other, 1], shapes.firsts[other]
    shared = 0
    for k in range(count):
        inverse_depth = 1 / max(g * us[k] + h * vs[k] + i, 1e-6)
        x = (a * us[k] + b * vs[k] + c) * inverse_depth + shapes.pivots[other, 0]
        y = (d * us[k] + e * vs[k] + f) * inverse_depth + shapes.pivots[other, 1]
        if (x >= 0) & (x < width) & (y >= 0) & (y < height):
            shared += pixels[first + int32(y) * int32(width) + int32(x)]
    return shared / count


@kernel
def _linear_part(matrix: Matrix) -> tuple[float, float, float, float]:
    a, b, c, d, e, f, g, h, _ = matrix
    return a - c * g, b - c * h, d - f * g, e - f * h


@kernel
def _excludes(
    shapes: Any,
    rule: Any,
    matrices: ndarray,
    scores: ndarray,
    labels: ndarray,
    better: int,
    worse: int,
) -> bool:
    first, second = read_matrix(matrices, better), read_matrix(matrices, worse)
    motion = (first[2] - second[2]) ** 2 + (first[5] - second[5]) ** 2
    if motion > rule.radius**2:
        return False
    (a, b, c, d), (e, f, g, h) = _linear_part(first), _linear_part(second)
    deformation = (a - e) ** 2 + (b - f) ** 2 + (c - g) ** 2 + (d - h) ** 2
    own, other = labels[better], labels[worse]
    if own == other and motion + deformation * shapes.levers[own] ** 2 / 2 < rule.same**2:
        return True
    if scores[better] - scores[worse] < rule.lead * (float32(1) - scores[better]) + rule.least_lead:
        return False
    if shapes.areas[own] * abs(a * d - b * c) >= shapes.areas[other] * abs(e * h - f * g):
        first, second, own, other = second, first, other, own
    shared = _overlap(shapes, multiply(invert(second), first), own, other, rule.probes)
    return shared > rule.max_overlap


@kernel
def mark_survivors(
    shapes: Any, rule: Any, matrices: ndarray, scores: ndarray, labels: ndarray, kept: ndarray
) -> None:
    """Write to ``kept`` which poses stay. They come best first."""
    # The kept poses are chained in the buckets of a hashed grid.
    size = 4 * len(scores) + 1
    heads, links = np.full(size, -1), np.empty(len(scores), np.int64)
    for row in range(len(scores)):
        x, y = (
            math.floor(matrices[row, 0, 2] / rule.radius),
            math.floor(matrices[row, 1, 2] / rule.radius),
        )
        kept[row] = True
        for cell in range(9):
            better = heads[(x + cell % 3 - 1 + 7919 * (y + cell // 3 - 1)) % size]
            while better >= 0 and kept[row]:
                kept[row] = not _excludes(shapes, rule, matrices, scores, labels, better, row)
                better = links[better]
        if kept[row]:
            bucket = (x + 7919 * y) % size
            links[row], heads[bucket] = heads[bucket], row
