"""Fitting a mesh to the resolution of its views, with one flat colour for each face.

A dense mesh is simplified, and a face whose colour varies is split until it is about as small as
a pixel. Vertex colours and textures then need nothing of a rasterizer but the index of a face.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.io.appearance import Appearance
from manitorch.render.simplification import simplify

_MIN_AREA = 1e-14  # relative to the largest face
_SLIVER_WIDTH = 0.5  # of the longest allowed edge
_SAMPLES_PER_FACE = 16  # points of the dense surface that colour each face of the simplified one
_MAX_SAMPLES = 2**21
# A face's colour is the mean at these barycentric points: the centres of its nine equal parts.
_COLOR_POINTS = (
    np.array(
        [np.roll(point, shift) for point in ((7, 1, 1), (1, 4, 4), (5, 2, 2)) for shift in range(3)]
    )
    / 9
)


class Remesher:
    """A surface on the CPU, which can be simplified in steps and keeps the given mesh's colours."""

    def __init__(self, vertices: Tensor, faces: Tensor, appearance: Appearance | None) -> None:
        welded = _weld(vertices.cpu().double().numpy(), faces.cpu().numpy())
        self._points, self._triangles, self._sources = welded
        self._given_corners = self._points[self._triangles]
        self._appearance = appearance

    def __len__(self) -> int:
        return len(self._triangles)

    @property
    def area(self) -> float:
        return float(_face_areas(self._points[self._triangles]).sum())

    def simplify(self, max_faces: int) -> None:
        """Go down to about so many faces, if the mesh's look allows."""
        if len(self) > max_faces:
            self._points, triangles = simplify(self._points, self._triangles, max_faces)
            self._triangles = triangles[_has_area(self._points[triangles])]

    def colored(self, max_edge: float) -> tuple[Tensor, Tensor, Tensor]:
        """Float64 vertices, faces and their ``(F, 3)`` colours. No colour gives white.

        Args:
            max_edge: about the longest edge of a face whose colour varies, in the mesh's units.
        """
        corners, appearance = self._points[self._triangles], self._appearance
        if appearance is None:
            colors = np.ones((len(corners), 3))
        elif len(self) < len(self._sources):
            parents, weights = _split(corners, np.ones(len(corners), bool), max_edge)
            corners = weights @ corners[parents]
            colors = _nearest_colors(corners, self._given_corners, self._sources, appearance)
        else:
            parents, weights = _split(corners, appearance.varies[self._sources], max_edge)
            corners = weights @ corners[parents]
            faces = self._sources[parents].repeat(len(_COLOR_POINTS))
            colors = appearance.colors_at(faces, (_COLOR_POINTS @ weights).reshape(-1, 3))
        points, triangles = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
        return (
            torch.from_numpy(points),
            torch.from_numpy(triangles.reshape(-1, 3)),
            torch.from_numpy(colors.reshape(len(corners), -1, 3).mean(1)).float(),
        )


def _face_areas(corners: ndarray) -> ndarray:
    """The areas of ``(F, 3, 3)`` triangles."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def _weld(points: ndarray, triangles: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Distinct vertices, the distinct faces that have an area, and those faces' given positions."""
    points, welded = np.unique(points, axis=0, return_inverse=True)
    triangles = welded.reshape(-1)[triangles]
    kept = np.sort(np.unique(np.sort(triangles, axis=1), axis=0, return_index=True)[1])
    kept = kept[_has_area(points[triangles[kept]])]
    if not len(kept):
        raise ValueError("mesh has no surface: all its faces have zero area")
    return points, triangles[kept], kept


def _has_area(corners: ndarray) -> ndarray:
    areas = _face_areas(corners / max(np.abs(corners).max(), 1e-300))
    return areas > _MIN_AREA * areas.max()


def _split(corners: ndarray, varies: ndarray, max_edge: float) -> tuple[ndarray, ndarray]:
    """Cut each of ``(F, 3, 3)`` faces that ``varies``, until its edges are about ``max_edge``.

    Returns each new face's parent, and the ``(N, 3, 3)`` barycentric coordinates of its corners.
    """
    parents = np.arange(len(corners))
    weights = np.tile(np.eye(3), (len(corners), 1, 1))
    finished = []
    while len(parents):
        points = weights @ corners[parents]
        lengths = np.linalg.norm(np.roll(points, -1, axis=1) - points, axis=2)
        is_long = varies[parents] & (lengths.max(1) > max_edge)
        finished.append((parents[~is_long], weights[~is_long]))
        # Bisection would cut a sliver along its length too, into far more faces than it needs.
        is_sliver = is_long & (lengths.min(1) < _SLIVER_WIDTH * max_edge)
        rows, pieces = _strips(
            _starting_at(weights, lengths.argmin(1))[is_sliver],
            np.ceil(lengths.max(1)[is_sliver] / max_edge).astype(np.int64),
        )
        finished.append((parents[is_sliver][rows], pieces))
        is_bisected = is_long & ~is_sliver
        weights = _halves(_starting_at(weights, lengths.argmax(1))[is_bisected])
        parents = np.tile(parents[is_bisected], 2)
    parents, weights = map(np.concatenate, zip(*finished, strict=True))
    return parents, weights


def _starting_at(triangles: ndarray, first: ndarray) -> ndarray:
    """The triangles, each with its corners rotated so that they start at ``first``."""
    return triangles[np.arange(len(triangles))[:, None], (first[:, None] + np.arange(3)) % 3]


def _halves(triangles: ndarray) -> ndarray:
    """Bisect the edge between the first two corners. All first halves come first."""
    first, second = triangles.copy(), triangles.copy()
    first[:, 0] = second[:, 1] = triangles[:, :2].mean(1)
    return np.concatenate([first, second])


def _strips(triangles: ndarray, counts: ndarray) -> tuple[ndarray, ndarray]:
    """Cut triangles parallel to their first edge. Returns each piece's triangle, and the pieces."""
    rows = np.arange(len(triangles)).repeat(counts)
    steps = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    fractions = ((steps + np.arange(2)[:, None]) / counts[rows])[..., None, None]
    near, far = (1 - fractions) * triangles[rows, 2:] + fractions * triangles[rows, :2]
    pieces = [np.concatenate([far, near[:, :1]], 1), np.concatenate([near[:, ::-1], far[:, 1:]], 1)]
    is_trapezoid = steps > 0  # the strip at the tip is a single triangle
    rows = np.concatenate([rows, rows[is_trapezoid]])
    return rows, np.concatenate([pieces[0], pieces[1][is_trapezoid]])


def _nearest_colors(
    corners: ndarray, dense_corners: ndarray, sources: ndarray, appearance: Appearance
) -> ndarray:
    """The colour of the dense surface nearest to the ``_COLOR_POINTS`` of each triangle."""
    from scipy.spatial import KDTree

    count = min(_SAMPLES_PER_FACE * len(corners), _MAX_SAMPLES)
    cumulative_areas = _face_areas(dense_corners).cumsum()
    faces = cumulative_areas.searchsorted((np.arange(count) + 0.5) / count * cumulative_areas[-1])
    barycentric = np.random.default_rng(0).dirichlet(np.ones(3), count)
    samples = (barycentric[:, None] @ dense_corners[faces])[:, 0]
    nearest = KDTree(samples).query((_COLOR_POINTS @ corners).reshape(-1, 3))[1]
    return appearance.colors_at(sources[faces[nearest]], barycentric[nearest])
