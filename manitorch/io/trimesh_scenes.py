"""Merging the bodies of a trimesh scene into one mesh."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits
from manitorch.io.appearance import Appearance, concatenate_appearances
from manitorch.io.mesh_checks import check_mesh


def load_scene(data: bytes, file_type: str) -> Any:
    """The geometry of a file that is known to be read correctly by trimesh."""
    import trimesh

    options = {"process": False, "skip_materials": True, "fix_texture": False}
    return trimesh.load_scene(io.BytesIO(data), file_type, **options)


def merge_scene(scene: Any) -> tuple[ndarray, ndarray]:
    """The vertices and faces of all the surfaces, with each node's transform applied."""
    bodies = _surfaces(scene)
    require_mesh_fits(sum(max(len(body.faces), len(body.vertices) // 3) for _, body in bodies))
    vertices = [np.empty((0, 3))]
    faces = [np.empty((0, 3), dtype=np.int64)]
    offset = 0
    for matrix, body in bodies:
        points, indices = (part.numpy() for part in check_mesh(body.vertices, body.faces))
        vertices.append(points @ matrix[:3, :3].T + matrix[:3, 3])
        faces.append(indices + offset)
        offset += len(points)
    return np.concatenate(vertices), np.concatenate(faces)


def merge_appearances(
    scene: Any, appearance_of: Callable[[Any], Appearance | None]
) -> Appearance | None:
    """The appearance of the faces of ``merge_scene``, given that of each body."""
    bodies = [body for _, body in _surfaces(scene)]
    parts = [appearance_of(body) for body in bodies]
    return concatenate_appearances(parts, [len(body.faces) for body in bodies])


def _surfaces(scene: Any) -> list[tuple[ndarray, Any]]:
    """The transform and the body of each node that has faces."""
    nodes = [scene.graph[node] for node in scene.graph.nodes_geometry]
    bodies = [(matrix, scene.geometry[name]) for matrix, name in nodes]
    return [(matrix, body) for matrix, body in bodies if len(getattr(body, "faces", ()))]
