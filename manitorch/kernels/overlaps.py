"""Dropping poses that a better one excludes. Twin: ``scenes.overlaps.survivors``.

``shapes`` and ``rule`` are the twin's ``Shapes``, as arrays, and its ``Rule``.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, int32, ndarray

from manitorch.kernels.launch import kernel


@kernel
def _overlap(
    shapes: Any, small: ndarray, own: int, large: ndarray, other: int, count: int
) -> float:
    """The share of the ``small`` pose's first probes that lie in the ``large`` one's shape."""
    cos, sin = math.cos(large[0]) / large[3], math.sin(large[0]) / large[3]
    dx, dy, grow = small[1] - large[1], small[2] - large[2], small[3] / large[3]
    x0, y0 = cos * dx - sin * dy + shapes.pivots[other, 0], sin * dx + cos * dy
    y0 += shapes.pivots[other, 1]
    cos, sin = math.cos(small[0] - large[0]) * grow, math.sin(small[0] - large[0]) * grow
    us, vs, pixels = shapes.probes[own, 0], shapes.probes[own, 1], shapes.pixels
    width, height, first = shapes.sides[other, 0], shapes.sides[other, 1], shapes.firsts[other]
    shared = 0
    for k in range(count):
        x, y = x0 + cos * us[k] + sin * vs[k], y0 + cos * vs[k] - sin * us[k]
        if (x >= 0) & (x < width) & (y >= 0) & (y < height):
            shared += pixels[first + int32(y) * int32(width) + int32(x)]
    return shared / count


@kernel
def _excludes(
    shapes: Any, rule: Any, poses: ndarray, scores: ndarray, labels: ndarray, a: int, b: int
) -> bool:
    apart = math.hypot(poses[a, 1] - poses[b, 1], poses[a, 2] - poses[b, 2])
    if apart > rule.radius:
        return False
    turn = (poses[a, 0] - poses[b, 0] + math.pi) % math.tau - math.pi
    along = shapes.levers[labels[a]] * math.hypot(turn * poses[a, 3], poses[a, 3] - poses[b, 3])
    if labels[a] == labels[b] and math.hypot(apart, along) < rule.same:
        return True
    if scores[a] - scores[b] < rule.lead * (float32(1) - scores[a]) + rule.least_lead:
        return False
    if shapes.areas[labels[a]] * poses[a, 3] ** 2 >= shapes.areas[labels[b]] * poses[b, 3] ** 2:
        a, b = b, a
    shared = _overlap(shapes, poses[a], labels[a], poses[b], labels[b], rule.probes)
    return shared > rule.max_overlap


@kernel
def mark_survivors(
    shapes: Any, rule: Any, poses: ndarray, scores: ndarray, labels: ndarray, kept: ndarray
) -> None:
    """Write to ``kept`` which poses stay. They come best first."""
    # The kept poses are chained in the buckets of a hashed grid.
    size = 4 * len(poses) + 1
    heads, links = np.full(size, -1), np.empty(len(poses), np.int64)
    for row in range(len(poses)):
        x, y = math.floor(poses[row, 1] / rule.radius), math.floor(poses[row, 2] / rule.radius)
        kept[row] = True
        for cell in range(9):
            better = heads[(x + cell % 3 - 1 + 7919 * (y + cell // 3 - 1)) % size]
            while better >= 0 and kept[row]:
                kept[row] = not _excludes(shapes, rule, poses, scores, labels, better, row)
                better = links[better]
        if kept[row]:
            bucket = (x + 7919 * y) % size
            links[row], heads[bucket] = heads[bucket], row
