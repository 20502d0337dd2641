"""A z-buffer over a batch of views. Torch references: ``render.visibility``, ``render.pinhole``.

Most faces cover a few samples, and loops over so few would mostly wait on mispredicted branches.
So faces are sorted by the size of their bounding boxes, and one vectorized loop tests the first
sample of every box, the next loop the second, and so on. Only large faces are drawn one by one.

Positive floats order like their bits, so a sample's *key* is its depth followed by its face, and
one minimum finds both. Ties go to the lower index.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import float32, int32, int64, ndarray, uint32, uint64
from torch import Tensor

from manitorch.kernels.launch import launch, strict_kernel, with_arrays

_BLOCK = 1024  # faces that are sorted together; their work stays in the cache
_LARGE = 49  # samples in a bounding box from which it is worth trimming row by row
_ROUNDING_MARGIN = 0.05  # samples, for the rounding of a trimmed span
_EMPTY_KEY = int(float32(math.inf).view(uint32)) << 32


class Scratch(NamedTuple):
    """Work space, with a column for each face of a block."""

    corners: ndarray  # (9, n): x of the three corners, then y, then depth
    boxes: ndarray  # (3, n): left, top and width
    sizes: ndarray
    order: ndarray  # of the faces, by falling size
    at_least: ndarray  # for each size, how many faces have that or more
    samples: ndarray
    depths: ndarray


def rasterize_views(
    vertices: Tensor, faces: Tensor, views: Any, side: int, limits: Any, backend: str
) -> tuple[Tensor, Tensor]:
    index = faces.new_empty(len(views.labels), side, side)
    depth = torch.empty_like(index, dtype=torch.float32)
    arguments = (vertices, faces, with_arrays(views), limits, index, depth)
    launch(_view_rows, len(index), 8 * faces.shape[1] + side**2, *arguments)
    return index, depth


@strict_kernel
def rasterize(
    start: int, stop: int, points: ndarray, meshes: ndarray, index: ndarray, depth: ndarray
) -> None:
    """Write the nearest face and its depth at each sample.

    ``meshes`` holds the faces of each view, or one set of faces for all.
    """
    scratch = _scratch()
    for view in range(start, stop):
        _draw(points[view], meshes[view % len(meshes)], scratch, index[view], depth[view])


@strict_kernel
def _view_rows(
    start: int,
    stop: int,
    vertices: ndarray,
    faces: ndarray,
    views: Any,
    limits: Any,
    index: ndarray,
    depth: ndarray,
) -> None:
    scratch, points = _scratch(), np.empty(vertices.shape[1:], float32)
    for view in range(start, stop):
        label = views.labels[view]
        _project(vertices[label], views, view, index.shape[1], limits, points)
        _draw(points, faces[label], scratch, index[view], depth[view])


@strict_kernel
def _project(
    vertices: ndarray, views: Any, view: int, side: int, limits: Any, points: ndarray
) -> None:
    """Write the column, row and depth of each vertex."""
    kind, half_width = vertices.dtype.type, views.half_widths[view]
    centre_x, centre_y, scale = views.placements[view]
    (a, b, c), (d, e, f), (g, h, i) = views.rotations[view]
    for k in range(vertices.shape[1]):
        x, y, z = scale * vertices[0, k], scale * vertices[1, k], scale * vertices[2, k]
        x, y, z = a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z
        relative_depth = max(z * half_width + kind(1), kind(limits.min_relative_depth))
        points[0, k] = (centre_x + x) / relative_depth * kind(side / 2) + kind((side - 1) / 2)
        points[1, k] = (centre_y + y) / relative_depth * kind(side / 2) + kind((side - 1) / 2)
        points[2, k] = max(z / relative_depth + kind(limits.offset), kind(1))


@strict_kernel
def _scratch() -> Scratch:
    return Scratch(
        corners=np.empty((9, _BLOCK + 16), float32),  # or all rows would share their cache sets
        boxes=np.empty((3, _BLOCK), float32),
        sizes=np.empty(_BLOCK, uint32),
        order=np.empty(_BLOCK, uint32),
        at_least=np.empty(_LARGE + 1, uint32),
        samples=np.empty(_BLOCK, uint32),
        depths=np.empty(_BLOCK, float32),
    )


@strict_kernel
def _draw(
    points: ndarray, faces: ndarray, scratch: Scratch, index: ndarray, depth: ndarray
) -> None:
    side = len(index)
    keys, depth_bits = index.reshape(-1), depth.reshape(-1).view(uint32)
    keys[:] = _EMPTY_KEY
    for first in range(0, len(faces), _BLOCK):
        _sort_by_size(points, faces[first : first + _BLOCK], side, scratch)
        _draw_large_faces(scratch, first, side, keys)
        _draw_small_faces(scratch, first, side, keys)
    for i in range(len(keys)):
        depth_bits[i] = keys[i] >> 32
        keys[i] = keys[i] & 0xFFFFFFFF if keys[i] < _EMPTY_KEY else len(faces)


@strict_kernel
def _copy_corners(
    points: ndarray, axes: int, faces: ndarray, face: int, corners: ndarray, k: int
) -> None:
    # Unsigned indices spare Numba's check for negative ones.
    a, b, c = uint64(faces[face, 0]), uint64(faces[face, 1]), uint64(faces[face, 2])
    for axis in range(axes):
        corners[3 * axis, k] = points[axis, a]
        corners[3 * axis + 1, k] = points[axis, b]
        corners[3 * axis + 2, k] = points[axis, c]


@strict_kernel
def _extent(corners: ndarray, axis: int, k: int, side: int) -> tuple[float32, float32]:
    """The first column or row of a face's bounding box, and how many it has."""
    a, b, c = corners[3 * axis, k], corners[3 * axis + 1, k], corners[3 * axis + 2, k]
    first = max(np.ceil(min(a, b, c)), float32(0))
    last = min(np.floor(max(a, b, c)), float32(side - 1))
    return first, last - first + float32(1) if first <= last else float32(0)


@strict_kernel
def _sort_by_size(points: ndarray, faces: ndarray, side: int, scratch: Scratch) -> None:
    """Fill ``order`` and ``at_least`` by a counting sort, and then the corners and boxes."""
    corners, boxes, sizes, order, at_least = scratch[:5]
    for k in range(len(faces)):
        _copy_corners(points, 2, faces, k, corners, k)
    for k in range(len(faces)):
        size = _extent(corners, 0, k, side)[1] * _extent(corners, 1, k, side)[1]
        sizes[k] = int32(min(size, float32(_LARGE)))
    at_least[:] = 0
    for k in range(len(faces)):
        at_least[sizes[k]] += 1
    larger = 0
    for size in range(_LARGE, -1, -1):
        at_least[size], larger = larger, larger + at_least[size]
    for k in range(len(faces)):
        order[at_least[sizes[k]]] = k
        at_least[sizes[k]] += 1

    for k in range(at_least[1]):
        _copy_corners(points, 3, faces, order[k], corners, k)
    for k in range(at_least[1]):
        boxes[0, k], boxes[2, k] = _extent(corners, 0, k, side)
    for k in range(at_least[1]):
        boxes[1, k] = _extent(corners, 1, k, side)[0]


# Strict rounding gives two faces exactly opposite weights on their shared edge: no cracks.
@strict_kernel
def _depth_at(corners: ndarray, k: int, x: float32, y: float32) -> float32:
    """A face's depth at a sample, which is infinite if it does not cover that."""
    xa, xb, xc = corners[0, k] - x, corners[1, k] - x, corners[2, k] - x
    ya, yb, yc = corners[3, k] - y, corners[4, k] - y, corners[5, k] - y
    # The barycentric weights of the corners, before normalization.
    wa, wb, wc = xb * yc - xc * yb, xc * ya - xa * yc, xa * yb - xb * ya
    z = (wa * corners[6, k] + wb * corners[7, k] + wc * corners[8, k]) / (wa + wb + wc)
    is_inside = (min(wa, wb, wc) >= 0) | (max(wa, wb, wc) <= 0)
    return z if is_inside & (z >= 0) else float32(math.inf)  # a face seen edge-on gives NaN


@strict_kernel
def _keep_nearer(keys: ndarray, sample: int, depth: float32, face: int) -> None:
    keys[sample] = min(keys[sample], int64(float32(depth).view(uint32)) << 32 | face)


@strict_kernel
def _draw_small_faces(scratch: Scratch, first_face: int, side: int, keys: ndarray) -> None:
    corners, boxes, _, order, at_least, samples, depths = scratch
    first = uint64(at_least[_LARGE])
    for step in range(_LARGE - 1):
        last = uint64(at_least[step + 1])
        for k in range(first, last):
            left, top, width = boxes[0, k], boxes[1, k], boxes[2, k]
            row = np.floor(float32(step) / width)
            x, y = left + (float32(step) - row * width), top + row
            samples[k] = int32(y) * int32(side) + int32(x)
            depths[k] = _depth_at(corners, k, x, y)
        for k in range(first, last):
            _keep_nearer(keys, samples[k], depths[k], first_face + order[k])


@strict_kernel
def _edge_crossing(xa: float, ya: float, xb: float, yb: float) -> tuple[float, float]:
    """Where an edge meets the row ``y = 0``, as an interval that is empty if it does not."""
    if ya * yb > 0:
        return math.inf, -math.inf
    if abs(ya - yb) < 1e-2:
        return min(xa, xb), max(xa, xb)
    x = xa + (xb - xa) * ya / (ya - yb)
    return x, x


@strict_kernel
def _draw_large_faces(scratch: Scratch, first_face: int, side: int, keys: ndarray) -> None:
    corners = scratch.corners
    for k in range(uint64(scratch.at_least[_LARGE])):
        (left, width), (top, height) = _extent(corners, 0, k, side), _extent(corners, 1, k, side)
        right, face = left + width - 1, first_face + scratch.order[k]
        xa, xb, xc = corners[0, k], corners[1, k], corners[2, k]
        for row in range(int(top), int(top + height)):
            y = float32(row)
            ya, yb, yc = corners[3, k] - y, corners[4, k] - y, corners[5, k] - y
            ab = _edge_crossing(xa, ya, xb, yb)
            bc = _edge_crossing(xb, yb, xc, yc)
            ca = _edge_crossing(xc, yc, xa, ya)
            begin = math.ceil(min(ab[0], bc[0], ca[0], right) - _ROUNDING_MARGIN)
            end = math.floor(max(ab[1], bc[1], ca[1], left) + _ROUNDING_MARGIN)
            for column in range(max(begin, int(left)), min(end, int(right)) + 1):
                z = _depth_at(corners, k, float32(column), y)
                _keep_nearer(keys, uint64(row * side + column), z, face)
