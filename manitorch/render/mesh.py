"""Preparing a mesh for rendering: cleaning, aligning, centring and scaling to unit radius."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# Barycentric points and weights that integrate cubics over a triangle exactly.
_QUADRATURE_POINTS = ((1 / 3, 1 / 3, 1 / 3), (0.6, 0.2, 0.2), (0.2, 0.6, 0.2), (0.2, 0.2, 0.6))
_QUADRATURE_WEIGHTS = (-27 / 48, 25 / 48, 25 / 48, 25 / 48)


class NormalizedMesh(NamedTuple):
    """A mesh inside the unit sphere, without unused vertices or empty or repeated faces."""

    vertices: Tensor
    faces: Tensor


class UnitFrame(NamedTuple):
    """The similarity transform that fits a mesh into the unit sphere, in the order of its steps."""

    magnitude: Tensor
    axes: Tensor | None
    centre: Tensor
    radius: Tensor

    def apply(self, vertices: Tensor) -> Tensor:
        vertices = vertices / self.magnitude
        if self.axes is not None:
            vertices = vertices @ self.axes
        return (vertices - self.centre) / self.radius


def normalize_mesh(vertices: Tensor, faces: Tensor, align: bool) -> NormalizedMesh:
    """Works in float64 on the CPU. ``align`` first rotates the mesh to its principal axes."""
    vertices, faces, magnitude = _clean(vertices, faces)
    return NormalizedMesh(_fit_frame(vertices, faces, magnitude, align).apply(vertices), faces)


def unit_frame(vertices: Tensor, faces: Tensor, align: bool) -> UnitFrame:
    """The transform that ``normalize_mesh`` applies to this mesh."""
    return _fit_frame(*_clean(vertices, faces), align)


def _clean(vertices: Tensor, faces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct faces that have an area, their vertices, and the magnitude of those."""
    # Welding vertices shows which faces repeat: two-sided models hold each one twice.
    distinct, welded = np.unique(vertices.cpu().double().numpy(), axis=0, return_inverse=True)
    corners = np.sort(welded.reshape(-1)[faces.cpu().numpy()], axis=1)
    vertices = torch.from_numpy(distinct)
    faces = torch.from_numpy(np.unique(corners, axis=0))
    # Dividing by a power of two is exact, and keeps the areas from overflowing or underflowing.
    magnitude = vertices[faces].abs().max().clamp_min(1e-300).log2().floor().exp2()
    areas = area_vectors(vertices / magnitude, faces).norm(dim=1)
    faces = faces[areas > 1e-14 * areas.max()]
    if not len(faces):
        raise ValueError("mesh has no surface: all its faces have zero area")
    used, faces = faces.unique(return_inverse=True)
    return vertices[used], faces, magnitude


def _fit_frame(vertices: Tensor, faces: Tensor, magnitude: Tensor, align: bool) -> UnitFrame:
    vertices = vertices / magnitude
    axes = _principal_axes(vertices, faces) if align else None
    if axes is not None:
        vertices = vertices @ axes
    centre = (vertices.amin(0) + vertices.amax(0)) / 2
    return UnitFrame(magnitude, axes, centre, (vertices - centre).norm(dim=1).max())


def face_normals(vertices: Tensor, faces: Tensor) -> Tensor:
    """``(F, 3)`` unit normals, pointing either way."""
    return F.normalize(area_vectors(vertices.double(), faces), eps=1e-300).to(vertices.dtype)


def area_vectors(vertices: Tensor, faces: Tensor) -> Tensor:
    """``(F, 3)`` normals, each as long as twice its face's area."""
    first, second, third = vertices[faces].unbind(1)
    return torch.linalg.cross(second - first, third - first)


def _principal_axes(vertices: Tensor, faces: Tensor) -> Tensor:
    """A rotation whose columns are the principal axes of the surface, longest first.

    Each axis points in the direction in which the surface is skewed.
    """
    points = (vertices.new_tensor(_QUADRATURE_POINTS) @ vertices[faces]).flatten(0, 1)
    areas = area_vectors(vertices, faces).norm(dim=1, keepdim=True)
    weights = areas * points.new_tensor(_QUADRATURE_WEIGHTS)
    weights = weights.flatten() / weights.sum()
    points = points - weights @ points
    axes = torch.linalg.eigh(points.T @ (points * weights[:, None])).eigenvectors.flip(1)
    coordinates = points @ axes
    variances = weights @ coordinates**2 + 1e-12 * coordinates.square().max()
    skew = weights @ coordinates**3 / variances**1.5
    axes = axes * torch.where(skew < 0, -1, 1)
    # The sign of the least skewed axis is unreliable, so choose it to avoid a reflection.
    axes[:, skew.abs().argmin()] *= torch.linalg.det(axes).sign()
    return axes
