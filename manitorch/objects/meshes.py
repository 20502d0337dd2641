"""A user's meshes, brought to the unit sphere and to a few levels of detail."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from manitorch.io.meshes import LoadedMesh, as_colored_mesh
from manitorch.render.colored_mesh import ColoredMesh
from manitorch.render.mesh import unit_frame
from manitorch.render.remeshing import Remesher

LEVEL_FACES = (500, 1000, 4000)  # about how many faces each level has, coarse to fine
_FACES_PER_SQUARE = 8  # of the longest allowed edge; splitting then adds about a third
_MAX_EXCESS = 4  # times a level's faces


def named_meshes(meshes: Any) -> dict[str, Any]:
    """One mesh, or a list or dict of them, by class name."""
    if isinstance(meshes, Mapping):
        named = {str(name): mesh for name, mesh in meshes.items()}
    elif isinstance(meshes, list | tuple) and not _is_vertices_and_faces(meshes):
        named = {str(position): mesh for position, mesh in enumerate(meshes)}
    else:
        return {"0": meshes}
    if not named or len(named) != len(meshes):
        raise ValueError("meshes must hold at least one mesh, each under its own name")
    return named


def _is_vertices_and_faces(given: list[Any] | tuple[Any, ...]) -> bool:
    if isinstance(given, LoadedMesh):
        return True
    if len(given) != 2:
        return False
    first = given[0]
    is_rows = isinstance(first, list | tuple) and len(first) > 2
    return is_rows or hasattr(first, "shape")


def prepare_mesh(mesh: Any) -> tuple[list[ColoredMesh], Tensor, Tensor, torch.device]:
    """The mesh's levels, and its bounding sphere's centre and radius, all on the CPU.

    The last result is the device that the mesh came from. A colourless mesh comes out black, which
    has no hue to compare.
    """
    vertices, faces, appearance = as_colored_mesh(mesh)
    device = vertices.device
    vertices, faces = vertices.cpu().double(), faces.cpu()
    frame = unit_frame(vertices, faces, align=False)
    surface = Remesher(frame.apply(vertices), faces, appearance)
    # Each level is simplified from the next finer one, so a dense mesh is worked on only once.
    levels = [_level(surface, count, appearance is not None) for count in LEVEL_FACES[::-1]]
    return levels[::-1], frame.centre * frame.magnitude, frame.radius * frame.magnitude, device


def _level(surface: Remesher, count: int, has_colors: bool) -> ColoredMesh:
    surface.simplify(count)
    max_edge = (_FACES_PER_SQUARE * surface.area / count) ** 0.5
    vertices, faces, colors = surface.colored(max_edge)
    # A texture on slivers, as on a finely cut cylinder, splits each of them into many faces.
    if len(faces) > _MAX_EXCESS * max(count, len(surface)):
        surface.simplify(len(surface) // _MAX_EXCESS)
        vertices, faces, colors = surface.colored(max_edge)
    return ColoredMesh(vertices.float(), faces, colors if has_colors else torch.zeros_like(colors))
