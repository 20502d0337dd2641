"""Mesh files, and mesh objects of other libraries, to vertices and faces."""

import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.core.limits import MAX_MESH_BYTES, require_mesh_fits
from manitorch.io.files import MESH_SUFFIXES, PathLike, existing
from manitorch.io.mesh_files import vetted

_MOST_ROUNDING = 1e-5  # of a mesh's extent; a hundredth of a pixel in the largest view


class LoadedMesh(NamedTuple):
    """The mesh of a file. Its type tells of the coordinates, and asks nothing of a manifold."""

    vertices: Tensor
    faces: Tensor


def load_mesh(path: PathLike) -> tuple[Tensor, Tensor]:
    """Read an OFF, OBJ, PLY, STL or GLB file as ``(V, 3)`` float32 vertices and ``(F, 3)`` faces.

    Polygons become triangles, and several bodies become one mesh. Both tensors are on the CPU.
    The vertices are float64 if float32 would bend the shape, as it does far from the origin.
    """
    vertices, faces = _read(existing(path))
    used = vertices[faces.unique()]
    rounding, extent = (used.float() - used).abs().max(), (used.amax(0) - used.amin(0)).max()
    return LoadedMesh(vertices if rounding > _MOST_ROUNDING * extent else vertices.float(), faces)


def as_mesh(mesh: Any) -> tuple[Tensor, Tensor]:
    """Checked vertices and faces of a path, a trimesh, a pytorch3d ``Meshes`` or such a pair."""
    if isinstance(mesh, str | os.PathLike):
        return _read(existing(mesh))
    if hasattr(mesh, "verts_packed"):
        if len(mesh) != 1:
            raise ValueError(f"mesh is a batch of {len(mesh)} meshes; pass one, as in mesh[0]")
        return _checked(mesh.verts_packed(), mesh.faces_packed())
    if hasattr(mesh, "graph") and hasattr(mesh, "geometry"):
        return _checked(*_flattened(mesh))
    if hasattr(mesh, "vertices"):
        return _checked(mesh.vertices, getattr(mesh, "faces", []))
    if isinstance(mesh, tuple | list) and len(mesh) == 2:
        return _checked(*mesh)
    raise TypeError(
        "mesh must be a path, a trimesh, a pytorch3d Meshes or (vertices, faces), "
        f"not {type(mesh).__name__}"
    )


def _read(path: Path) -> tuple[Tensor, Tensor]:
    suffix = path.suffix.lower()
    if suffix not in MESH_SUFFIXES or path.is_dir():
        raise ValueError(f"{path} is not a mesh file; use one of {', '.join(MESH_SUFFIXES)}")
    if path.stat().st_size > MAX_MESH_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_MESH_BYTES:,} bytes; simplify it")
    data = path.read_bytes()
    try:
        mesh = vetted(data, suffix)
        if isinstance(mesh, bytes):
            import trimesh

            options = {"process": False, "skip_materials": True, "fix_texture": False}
            mesh = _flattened(trimesh.load_scene(io.BytesIO(mesh), suffix[1:], **options))
        return _checked(*mesh)
    except Exception as error:  # trimesh's parsers fail with whatever their NumPy calls raise
        if isinstance(error, MemoryError):
            raise
        cause = error if isinstance(error, ValueError) else "its parts do not fit its header"
        raise ValueError(f"{path} cannot be read as a mesh: {cause}") from error


def _flattened(scene: Any) -> tuple[Any, Any]:
    """All the surfaces of a trimesh scene, each where the scene puts it."""
    placed = [scene.graph[node] for node in scene.graph.nodes_geometry]
    bodies = [(matrix, scene.geometry[name]) for matrix, name in placed]
    bodies = [(matrix, body) for matrix, body in bodies if len(getattr(body, "faces", ()))]
    require_mesh_fits(sum(max(len(body.faces), len(body.vertices) // 3) for _, body in bodies))
    vertices, faces, count = [np.empty((0, 3))], [np.empty((0, 3), dtype=np.int64)], 0
    for matrix, body in bodies:
        points, corners = (part.numpy() for part in _checked(body.vertices, body.faces))
        vertices.append(points @ matrix[:3, :3].T + matrix[:3, 3])
        faces.append(corners + count)
        count += len(points)
    return np.concatenate(vertices), np.concatenate(faces)


def _checked(vertices: Any, faces: Any) -> tuple[Tensor, Tensor]:
    vertices, faces = as_tensor(vertices, "vertices").detach(), as_tensor(faces, "faces")
    if not faces.numel():
        raise ValueError("the mesh has no faces; a point cloud needs a surface first")
    for name, values in (("vertices", vertices), ("faces", faces)):
        if values.ndim != 2 or values.shape[1] != 3:
            raise ValueError(f"{name} must have shape (count, 3), got {tuple(values.shape)}")
    if faces.is_floating_point():
        raise TypeError(f"faces must hold whole numbers, not {faces.dtype}")
    require_mesh_fits(len(faces))
    if len(bad := (~vertices.isfinite()).nonzero()):
        raise ValueError(f"vertex {int(bad[0, 0])} is NaN or infinite")
    faces = faces.to(vertices.device, torch.long)
    if len(bad := ((faces < 0) | (faces >= len(vertices))).nonzero()):
        face = int(bad[0, 0])
        raise ValueError(
            f"face {face} has an index out of range: {faces[face].tolist()}, counting from 0, "
            f"with {len(vertices)} vertices"
        )
    return vertices, faces
