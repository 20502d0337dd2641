"""Checking the vertices and faces of a mesh."""

from typing import Any

import torch
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.core.limits import require_mesh_fits


def check_mesh(vertices: Any, faces: Any) -> tuple[Tensor, Tensor]:
    """Both as tensors on the device of the vertices, if they describe a triangle mesh."""
    vertices = as_tensor(vertices, "vertices").detach()
    faces = as_tensor(faces, "faces")
    if not faces.numel():
        raise ValueError("the mesh has no faces; a point cloud needs a surface first")
    for name, values in (("vertices", vertices), ("faces", faces)):
        if values.ndim != 2 or values.shape[1] != 3:
            raise ValueError(f"{name} must have shape (count, 3), got {tuple(values.shape)}")
    if faces.is_floating_point():
        raise TypeError(f"faces must hold integers, not {faces.dtype}")
    require_mesh_fits(len(faces))
    not_finite = (~vertices.isfinite()).nonzero()
    if len(not_finite):
        raise ValueError(f"vertex {int(not_finite[0, 0])} is NaN or infinite")
    faces = faces.to(vertices.device, torch.long)
    out_of_range = ((faces < 0) | (faces >= len(vertices))).nonzero()
    if len(out_of_range):
        face = int(out_of_range[0, 0])
        raise ValueError(
            f"face {face} has an index out of range: {faces[face].tolist()}, counting from 0, "
            f"with {len(vertices)} vertices"
        )
    return vertices, faces
