"""Simplifying a mesh without changing its views by much.

Edge collapses suit a scanned surface, but can tear a model of many open, overlapping parts to
pieces. Vertex clustering is coarser, but takes any triangles. So views of the result decide.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.geometry import quaternions
from manitorch.geometry.sequences import golden_ratio_sequence
from manitorch.render.visibility import visible_faces

Mesh = tuple[ndarray, ndarray]

_VIEWS = 12
_SIDE = 64  # pixels
_DEPTH_TOLERANCE = 0.05  # radii; a pixel whose depth changes by more is wrong
_WRONG_PIXELS = 4.5  # their allowed share, times the square root of the count of faces
_MAX_WRONG_SHARE = 0.2
_CLEARLY_GOOD = 0.3  # of the allowed share; clustering is then not tried
_MAX_EXCESS = 1.25  # times the wanted count of faces
_CENTROID_WEIGHT = 1e-3  # holds a cluster's vertex where its planes leave it free
_BISECTIONS = 7


def simplify(points: ndarray, triangles: ndarray, count: int) -> Mesh:
    """About ``count`` faces, or as many times two as it takes to keep the mesh's look."""
    used = points[np.unique(triangles)]
    centre = (used.min(0) + used.max(0)) / 2
    radius = np.linalg.norm(used - centre, axis=1).max()
    unit = (points - centre) / radius
    depths = _depth_images(unit, triangles)
    tolerance = min(_WRONG_PIXELS / math.sqrt(count), _MAX_WRONG_SHARE)

    def wrong_share(mesh: Mesh) -> float:
        if not 0 < len(mesh[1]) <= _MAX_EXCESS * count:
            return math.inf
        is_wrong = (_depth_images(*mesh) - depths).abs() > _DEPTH_TOLERANCE  # false for inf - inf
        return float(is_wrong.sum() / depths.isfinite().sum().clamp_min(1))

    while count < len(triangles):
        mesh = _collapse_edges(unit, triangles, count)
        if wrong_share(mesh) > _CLEARLY_GOOD * tolerance:
            mesh = min(mesh, _cluster_vertices(unit, triangles, count), key=wrong_share)
        if wrong_share(mesh) <= tolerance:
            return mesh[0] * radius + centre, mesh[1].astype(np.int64)
        count *= 2
    return points, triangles


def _depth_images(points: ndarray, triangles: ndarray) -> Tensor:
    """Orthographic views of a mesh in the unit sphere, from all round."""
    with torch.device("cpu"):
        turns = quaternions.from_unit_cube(golden_ratio_sequence(_VIEWS, 3))
        screen = quaternions.to_matrices(turns) @ torch.from_numpy(points).T
        screen[:, :2] = (screen[:, :2] + 1) * (_SIDE - 1) / 2
        screen[:, 2] = (screen[:, 2] + 2).clamp_min(0.5)
        return visible_faces(screen.float(), torch.from_numpy(triangles).long(), _SIDE, "auto")[1]


def _collapse_edges(points: ndarray, triangles: ndarray, count: int) -> Mesh:
    """Garland and Heckbert's method, by the quadric error."""
    import fast_simplification

    return fast_simplification.simplify(points, triangles, target_count=count)


def _cluster_vertices(points: ndarray, triangles: ndarray, count: int) -> Mesh:
    """Lindstrom's method: one vertex for each cell of the finest grid that leaves ``count`` faces.

    The vertex is the point nearest to the planes of the cell's faces, which keeps corners sharp.
    """
    low, high = 1.0, 256.0  # cells along a radius
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        fits = len(_merge_cells(points, triangles, middle)[1]) <= count
        low, high = (middle, high) if fits else (low, middle)
    clusters, merged = _merge_cells(points, triangles, low)
    sizes = np.bincount(clusters)
    centroids = np.stack([np.bincount(clusters, axis) / sizes for axis in points.T], axis=1)

    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    quadrics = (
        normals[:, :, None] * normals[:, None] / np.linalg.norm(normals, axis=1)[:, None, None]
    )
    matrices, pulls = np.zeros((len(sizes), 3, 3)), np.zeros((len(sizes), 3, 1))
    for corner in triangles.T:
        offsets = points[corner] - centroids[clusters[corner]]
        np.add.at(matrices, clusters[corner], quadrics)
        np.add.at(pulls, clusters[corner], quadrics @ offsets[..., None])
    ridge = _CENTROID_WEIGHT * matrices.trace(axis1=1, axis2=2) + 1e-30
    shifts = np.linalg.solve(matrices + ridge[:, None, None] * np.eye(3), pulls)[..., 0]
    return centroids + shifts.clip(-1 / low, 1 / low), merged


def _merge_cells(points: ndarray, triangles: ndarray, cells: float) -> tuple[ndarray, ndarray]:
    """Each vertex's cluster, and the distinct faces that join three clusters."""
    keys = np.floor((points.clip(-1, 1) + 1) * cells).astype(np.int64) @ [2**20, 2**10, 1]
    clusters = np.unique(keys, return_inverse=True)[1]
    merged = np.sort(clusters[triangles], axis=1)
    return clusters, np.unique(merged[np.diff(merged, axis=1).all(1)], axis=0)
