"""The colours and textures of a PLY file."""

import re
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.io.appearance import Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.mesh_text import decode_name
from manitorch.io.polygons import Triangulation
from manitorch.io.textures import Texture

_COLOR_NAMES = (
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
)
_UV_NAMES = (("texture_u", "texture_v"), ("s", "t"), ("u", "v"), ("texture_s", "texture_t"))
COLOR_PROPERTIES = (
    *(name for names in _COLOR_NAMES + _UV_NAMES for name in names),
    *("texcoord", "texnumber", "material_index"),
)
_TEXTURE_FILE = re.compile(
    rb"[\r\n][ \t]*comment[ \t]+TextureFile[ \t]+(\S[^\r\n]*)", re.IGNORECASE
)


class Column(NamedTuple):
    """The items of one property, one row after another, how many each row has, and their type."""

    items: ndarray
    lengths: ndarray
    stored_type: np.dtype


Columns = dict[str, Column]  # those of one element, by name


def ply_appearance(
    header: bytes, elements: dict[str, Columns], mesh: Triangulation, files: LinkedFiles
) -> Appearance | None:
    """A texture comes before colours, which MeshLab writes beside it even if they are unset."""
    appearance = _plain_colors(elements, mesh)
    names = [decode_name(name.strip()) for name in _TEXTURE_FILE.findall(header)]
    coordinates = _texture_coordinates(elements, mesh) if names else None
    if coordinates is None:
        return appearance
    corner_uvs, has_uvs = coordinates
    numbers = np.zeros(len(mesh.faces))
    if (stored := _scalars(elements["face"], ("texnumber",))) is not None:
        numbers = stored[mesh.polygons, 0]
    if not (numbers < len(names)).all():
        raise ValueError(f"a face has the texnumber {numbers.max():g}, of {len(names)} textures")
    for number, name in enumerate(names):
        faces = np.flatnonzero(has_uvs & (numbers == number))
        if len(faces) and (image := files.image(name)):
            appearance = appearance or Appearance(len(mesh.faces))
            appearance.set_texture(faces, Texture(image), corner_uvs[faces], replace=True)
    return appearance


def _plain_colors(elements: dict[str, Columns], mesh: Triangulation) -> Appearance | None:
    vertex_colors = _colors(elements["vertex"])
    face_colors = _colors(elements["face"])
    if face_colors is None:
        face_colors = _material_colors(elements, "face")
    if vertex_colors is None:
        vertex_colors = _material_colors(elements, "vertex")
    # In a file with both, equal colours at all vertices are an exporter's default.
    if face_colors is not None and (
        vertex_colors is None or (_varies(face_colors) and not _varies(vertex_colors))
    ):
        return Appearance(len(mesh.faces), face_colors[mesh.polygons, None])
    if vertex_colors is not None:
        return Appearance(len(mesh.faces), vertex_colors[mesh.faces])
    return None


def _varies(colors: ndarray) -> bool:
    return bool((colors != colors[0]).any())


def _colors(columns: Columns) -> ndarray | None:
    for names in _COLOR_NAMES:
        if (values := _scalars(columns, names)) is not None:
            return unit_colors(values, columns[names[0]].stored_type)
    return None


def _material_colors(elements: dict[str, Columns], element: str) -> ndarray | None:
    indices = _scalars(elements[element], ("material_index",))
    palette = _colors(elements.get("material", {}))
    if indices is None or palette is None:
        return None
    if not ((indices >= 0) & (indices < len(palette))).all():
        raise ValueError(f"a material_index is out of range of {len(palette)} materials")
    return palette[indices[:, 0].astype(np.int64)]


def _scalars(columns: Columns, names: tuple[str, ...]) -> ndarray | None:
    """These properties side by side, if the element has all of them."""
    if not all(name in columns for name in names):
        return None
    for name in names:
        if (columns[name].lengths != 1).any():
            raise ValueError(f"the property {name} is a list")
    return np.stack([columns[name].items for name in names], 1)


def _texture_coordinates(
    elements: dict[str, Columns], mesh: Triangulation
) -> tuple[ndarray, ndarray] | None:
    """``(F, 3, 2)`` coordinates, and whether each triangle has any."""
    lists = elements["face"].get("texcoord")
    if lists is not None and len(lists.items):
        is_miscounted = (lists.lengths != 0) & (lists.lengths != 2 * mesh.sizes)
        if is_miscounted.any():
            raise ValueError(f"face {is_miscounted.argmax()} lacks two texcoords for each corner")
        has_uvs = lists.lengths > 0
        uvs = np.zeros((mesh.sizes.sum(), 2))
        uvs[has_uvs.repeat(mesh.sizes)] = lists.items.reshape(-1, 2)
        return uvs[mesh.corners], has_uvs[mesh.polygons]
    for names in _UV_NAMES:
        if (vertex_uvs := _scalars(elements["vertex"], names)) is not None:
            return vertex_uvs[mesh.faces], np.ones(len(mesh.faces), bool)
    return None
