"""Getting vertices and faces from mesh files and from other libraries' mesh objects."""

import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.core.limits import MAX_MESH_BYTES, require_mesh_fits
from manitorch.io.files import MESH_SUFFIXES, PathLike, existing_path
from manitorch.io.mesh_files import parse_mesh_file

_MAX_ROUNDING_ERROR = 1e-5  # fraction of a mesh's extent; 0.01 pixels in the largest view


class LoadedMesh(NamedTuple):
    """A mesh from a file. Unlike other pairs of tensors, it does not set a manifold's dtype."""

    vertices: Tensor
    faces: Tensor


def load_mesh(path: PathLike) -> tuple[Tensor, Tensor]:
    """Read an OFF, OBJ, PLY, STL or GLB file as ``(V, 3)`` float32 vertices and ``(F, 3)`` faces.

    Polygons become triangles, and several bodies become one mesh. Both tensors are on the CPU.
    The vertices are float64 if float32 would distort the shape, as it does far from the origin.
    """
    vertices, faces = _read_mesh(existing_path(path))
    used = vertices[faces.unique()]
    rounding_error = (used.float() - used).abs().max()
    extent = (used.amax(0) - used.amin(0)).max()
    needs_float64 = rounding_error > _MAX_ROUNDING_ERROR * extent
    return LoadedMesh(vertices if needs_float64 else vertices.float(), faces)


def as_mesh(mesh: Any) -> tuple[Tensor, Tensor]:
    """Checked vertices and faces of a path, a trimesh, a pytorch3d ``Meshes`` or such a pair."""
    if isinstance(mesh, str | os.PathLike):
        return _read_mesh(existing_path(mesh))
    if hasattr(mesh, "verts_packed"):
        if len(mesh) != 1:
            raise ValueError(f"mesh is a batch of {len(mesh)} meshes; pass one, as in mesh[0]")
        return _check_mesh(mesh.verts_packed(), mesh.faces_packed())
    if hasattr(mesh, "graph") and hasattr(mesh, "geometry"):
        return _check_mesh(*_merge_scene(mesh))
    if hasattr(mesh, "vertices"):
        return _check_mesh(mesh.vertices, getattr(mesh, "faces", []))
    if isinstance(mesh, tuple | list) and len(mesh) == 2:
        return _check_mesh(*mesh)
    raise TypeError(
        "mesh must be a path, a trimesh, a pytorch3d Meshes or (vertices, faces), "
        f"not {type(mesh).__name__}"
    )


def _read_mesh(path: Path) -> tuple[Tensor, Tensor]:
    suffix = path.suffix.lower()
    if suffix not in MESH_SUFFIXES or path.is_dir():
        raise ValueError(f"{path} is not a mesh file; use one of {', '.join(MESH_SUFFIXES)}")
    if path.stat().st_size > MAX_MESH_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_MESH_BYTES:,} bytes; simplify it")
    data = path.read_bytes()
    try:
        mesh = parse_mesh_file(data, suffix)
        if isinstance(mesh, bytes):
            import trimesh

            options = {"process": False, "skip_materials": True, "fix_texture": False}
            mesh = _merge_scene(trimesh.load_scene(io.BytesIO(mesh), suffix[1:], **options))
        return _check_mesh(*mesh)
    except Exception as error:  # trimesh's parsers fail with whatever their NumPy calls raise
        if isinstance(error, MemoryError):
            raise
        cause = error if isinstance(error, ValueError) else "its data does not match its header"
        raise ValueError(f"{path} cannot be read as a mesh: {cause}") from error


def _merge_scene(scene: Any) -> tuple[Any, Any]:
    """All the surfaces of a trimesh scene as one mesh, with each node's transform applied."""
    nodes = [scene.graph[node] for node in scene.graph.nodes_geometry]
    bodies = [(matrix, scene.geometry[name]) for matrix, name in nodes]
    bodies = [(matrix, body) for matrix, body in bodies if len(getattr(body, "faces", ()))]
    require_mesh_fits(sum(max(len(body.faces), len(body.vertices) // 3) for _, body in bodies))
    vertices = [np.empty((0, 3))]
    faces = [np.empty((0, 3), dtype=np.int64)]
    offset = 0
    for matrix, body in bodies:
        points, indices = (part.numpy() for part in _check_mesh(body.vertices, body.faces))
        vertices.append(points @ matrix[:3, :3].T + matrix[:3, 3])
        faces.append(indices + offset)
        offset += len(points)
    return np.concatenate(vertices), np.concatenate(faces)


def _check_mesh(vertices: Any, faces: Any) -> tuple[Tensor, Tensor]:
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
