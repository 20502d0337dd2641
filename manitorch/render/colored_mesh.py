"""Preparing a mesh for colour views: one flat colour for each face, at the views' resolution."""

from typing import NamedTuple

from torch import Tensor

from manitorch.io.appearance import Appearance
from manitorch.render.mesh import area_vectors, unit_frame
from manitorch.render.remeshing import Remesher

_MAX_EDGE = 1.0  # pixels, for a face whose colour varies
_MAX_FACES_PER_SAMPLE = 8  # a mesh is simplified only if it is much denser than the samples
_MIN_SIMPLIFIED_FACES = 20_000  # so few cost little, and even tiny views keep their thin parts
_MAX_SPLIT_FACES = 2**21  # roughly; it bounds the memory, so huge views get longer edges
# Bisection makes about this many faces of a square whose side is the longest allowed edge.
_FACES_PER_SQUARE = 7


class ColoredMesh(NamedTuple):
    """A mesh inside the unit sphere, with ``(F, 3)`` sRGB colours of its faces."""

    vertices: Tensor
    faces: Tensor
    colors: Tensor


def normalize_colored_mesh(
    vertices: Tensor,
    faces: Tensor,
    appearance: Appearance | None,
    *,
    align: bool,
    pixel_size: float,
    sample_count: int,
) -> ColoredMesh:
    """The mesh where ``normalize_mesh`` puts it, in float64 on the CPU.

    Args:
        pixel_size: in radii of the object.
        sample_count: how many samples a view has.
    """
    vertices, faces = vertices.cpu().double(), faces.cpu()
    # The frame is that of the given surface, so that simplifying cannot move the views.
    vertices = unit_frame(vertices, faces, align).apply(vertices)
    max_faces = max(_MAX_FACES_PER_SAMPLE * sample_count, _MIN_SIMPLIFIED_FACES)
    max_edge = _MAX_EDGE * pixel_size
    if appearance is not None:
        split_faces = faces if len(faces) > max_faces else faces[appearance.varies.nonzero()[0]]
        max_edge = _affordable_edge(vertices, split_faces, max_edge)
    surface = Remesher(vertices, faces, appearance)
    surface.simplify(max_faces)
    vertices, faces, colors = surface.colored(max_edge)
    # Simplifying may move a vertex a little out of the sphere, beyond which views are cut off.
    return ColoredMesh(vertices / vertices.norm(dim=1, keepdim=True).clamp_min(1), faces, colors)


def _affordable_edge(vertices: Tensor, faces: Tensor, edge: float) -> float:
    """``edge``, or a longer one if splitting these faces down to it would make too many."""
    corners = vertices[faces]
    lengths = (corners - corners.roll(1, 1)).norm(dim=2).amax(1)
    areas = area_vectors(vertices, faces).norm(dim=1) / 2
    while True:
        counts = (_FACES_PER_SQUARE * areas / edge**2).maximum(2 * lengths / edge)
        if counts[lengths > edge].sum() <= _MAX_SPLIT_FACES:
            return edge
        edge *= 1.25
