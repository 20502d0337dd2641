"""Making a real mesh fit to be viewed: cleaned, aligned, centred and of unit radius."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# Barycentric points and weights that integrate cubics over a triangle exactly.
_POINTS = ((1 / 3, 1 / 3, 1 / 3), (0.6, 0.2, 0.2), (0.2, 0.6, 0.2), (0.2, 0.2, 0.6))
_WEIGHTS = (-27 / 48, 25 / 48, 25 / 48, 25 / 48)


class FittedMesh(NamedTuple):
    """A mesh inside the unit sphere, without unused vertices or empty or repeated faces."""

    vertices: Tensor
    faces: Tensor


def fitted(vertices: Tensor, faces: Tensor, align: bool) -> FittedMesh:
    """Fit a mesh, in float64 on the CPU. ``align`` turns it to its principal axes first."""
    # Welding vertices shows which faces repeat: two-sided models hold each one twice.
    distinct, welded = np.unique(vertices.cpu().double().numpy(), axis=0, return_inverse=True)
    corners = np.sort(welded.reshape(-1)[faces.cpu().numpy()], axis=1)
    vertices, faces = torch.from_numpy(distinct), torch.from_numpy(np.unique(corners, axis=0))
    vertices = vertices / vertices[faces].abs().max().clamp_min(1e-300).log2().floor().exp2()
    areas = _area_vectors(vertices, faces).norm(dim=1)
    faces = faces[areas > 1e-14 * areas.max()]
    if not len(faces):
        raise ValueError("mesh has no surface: all its faces have zero area")
    used, faces = faces.unique(return_inverse=True)
    vertices = vertices[used]
    if align:
        vertices = vertices @ _principal_axes(vertices, faces)
    vertices = vertices - (vertices.amin(0) + vertices.amax(0)) / 2
    return FittedMesh(vertices / vertices.norm(dim=1).max(), faces)


def face_normals(vertices: Tensor, faces: Tensor) -> Tensor:
    """``(F, 3)`` unit normals, pointing either way."""
    return F.normalize(_area_vectors(vertices.double(), faces), eps=1e-300).to(vertices.dtype)


def _area_vectors(vertices: Tensor, faces: Tensor) -> Tensor:
    first, second, third = vertices[faces].unbind(1)
    return torch.linalg.cross(second - first, third - first)


def _principal_axes(vertices: Tensor, faces: Tensor) -> Tensor:
    """A rotation whose columns are the surface's axes, longest first, towards its longer tails."""
    points = (vertices.new_tensor(_POINTS) @ vertices[faces]).flatten(0, 1)
    weights = _area_vectors(vertices, faces).norm(dim=1, keepdim=True) * points.new_tensor(_WEIGHTS)
    weights = weights.flatten() / weights.sum()
    points = points - weights @ points
    axes = torch.linalg.eigh(points.T @ (points * weights[:, None])).eigenvectors.flip(1)
    along = points @ axes
    skew = weights @ along**3 / (weights @ along**2 + 1e-12 * along.square().max()) ** 1.5
    axes = axes * torch.where(skew < 0, -1, 1)
    # The most symmetric axis has no sign of its own, and takes the one that avoids a mirror image.
    axes[:, skew.abs().argmin()] *= torch.linalg.det(axes).sign()
    return axes
