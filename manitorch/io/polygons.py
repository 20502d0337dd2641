"""Cutting the polygons of a mesh into triangles."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import ndarray

# Fraction of a polygon's area that its fan may cover backwards, as rounded collinear corners do.
_MAX_REVERSED_AREA = 1e-5
# Fraction of its diameter; a thicker polygon has no plane to be concave in, and stays a fan.
_MAX_THICKNESS = 1 / 3


class Triangulation(NamedTuple):
    """A triangle mesh, with the indices that carry over the data of polygons and their corners.

    Attributes:
        vertices, faces: ``(V, 3)`` and ``(F, 3)``.
        corners: ``(F, 3)`` positions in the list of all the polygons' corners.
        polygons: ``(F,)``, the polygon that each triangle was cut from.
        sizes: each polygon's number of corners.
    """

    vertices: ndarray
    faces: ndarray
    corners: ndarray
    polygons: ndarray
    sizes: ndarray


def triangulate(vertices: ndarray, corners: ndarray, sizes: ndarray) -> Triangulation:
    """Vertices and triangles, which keep the order and the winding of their polygons.

    Args:
        corners: the vertex indices of all the polygons, one polygon after another.
        sizes: each polygon's number of corners.
    """
    ends = sizes.cumsum()
    out_of_range = np.flatnonzero(~((corners >= 0) & (corners < len(vertices))))
    if len(out_of_range):
        face = np.searchsorted(ends, out_of_range[0], side="right")
        raise ValueError(f"face {face} has an index out of range of {len(vertices)} vertices")
    vertices = vertices.astype(np.float64)
    corners = corners.astype(np.int64)
    if (sizes == 3).all():
        positions = np.arange(len(corners)).reshape(-1, 3)
        return Triangulation(
            vertices, corners.reshape(-1, 3), positions, np.arange(len(sizes)), sizes
        )
    triangles = [np.empty((0, 3), np.int64)]
    sources = [np.empty(0, np.int64)]
    for size in np.unique(sizes[sizes >= 3]):
        faces = np.flatnonzero(sizes == size)
        polygons = ends[faces, None] + np.arange(-size, 0)
        # NaN keeps the fan. It comes from a face with no area, or a vertex that is refused later.
        with np.errstate(all="ignore"):
            rows, columns = _triangulate_equal_sizes(vertices[corners[polygons]])
        triangles.append(polygons[rows[:, None], columns])
        sources.append(faces[rows])
    source = np.concatenate(sources)
    order = source.argsort(kind="stable")
    positions = np.concatenate(triangles)[order]
    return Triangulation(vertices, corners[positions], positions, source[order], sizes)


def _triangulate_equal_sizes(points: ndarray) -> tuple[ndarray, ndarray]:
    """For ``(N, K, 3)`` polygons, each triangle's polygon and its three corners in that polygon.

    A fan covers its polygon exactly if none of its triangles faces backwards, as in any convex one.
    """
    size = points.shape[1]
    points = points - points.mean(1, keepdims=True)
    spokes = points[:, 1:] - points[:, :1]
    fan_normals = np.cross(spokes[:, :-1], spokes[:, 1:])
    normals = fan_normals.sum(1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    areas = (fan_normals * normals[:, None]).sum(2)
    heights = (points * normals[:, None]).sum(2)
    diameters = 2 * np.linalg.norm(points, axis=2).max(1)
    needs_clipping = -areas.clip(max=0).sum(1) > _MAX_REVERSED_AREA * areas.sum(1)
    needs_clipping &= np.ptp(heights, axis=1) < _MAX_THICKNESS * diameters
    fanned = np.flatnonzero(~needs_clipping)
    clipped = np.flatnonzero(needs_clipping)
    fan = [(0, *edge) for edge in itertools.pairwise(range(1, size))]
    flattened = points[clipped] - heights[clipped, :, None] * normals[clipped, None]
    ears = [_clip_ears(outline) for outline in _drop_axis(flattened, normals[clipped])]
    rows = [fanned.repeat(len(fan)), clipped.repeat([len(triangles) for triangles in ears])]
    return np.concatenate(rows), np.concatenate([np.tile(fan, (len(fanned), 1)), *ears])


def _drop_axis(points: ndarray, normals: ndarray) -> ndarray:
    """Each polygon on the coordinate plane nearest to its own, where it runs counter-clockwise."""
    dropped = np.abs(normals).argmax(1)[:, None]
    is_positive = np.take_along_axis(normals, dropped, 1) > 0
    axes = (dropped + np.where(is_positive, [1, 2], [2, 1])) % 3
    return np.take_along_axis(points, axes[:, None], 2)


def _clip_ears(outline: ndarray) -> ndarray:
    """The counter-clockwise triangles of a ``(K, 2)`` polygon."""
    from mapbox_earcut import triangulate_float64

    ring_ends = np.array([len(outline)], np.uint32)
    return triangulate_float64(np.ascontiguousarray(outline), ring_ends).reshape(-1, 3)
