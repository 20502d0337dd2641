"""The vertex colours, materials and textures of an OBJ file."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.io.appearance import NEUTRAL_GREY, Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.mesh_text import split_keyword, without_comment
from manitorch.io.mtl import Material, read_materials
from manitorch.io.polygons import Triangulation

_NO_MATERIAL = ("", "(null)", "none", "default", "off")  # exporters use these without defining them


class _Statements(NamedTuple):
    """What a file says of its materials. The last two have an entry for each polygon."""

    libraries: list[str]
    material_names: list[str]
    uv_rows: list[str]
    material_indices: list[int]
    polygons: list[tuple[str, int]]  # its text, and how many texture coordinates precede it


def obj_appearance(
    lines: list[str], vertex_rows: list[list[str]], mesh: Triangulation, files: LinkedFiles
) -> Appearance | None:
    """A face shows its texture, or else its vertex colours, or else its material's ``Kd``.

    The format multiplies a texture by ``Kd``. But beside a texture exporters write a placeholder,
    such as Blender's 0.8 or Maya's 0, and expect the texture to replace it.
    """
    vertex_colors = _vertex_colors(vertex_rows)
    has_materials = any(line.startswith("mtllib") for line in lines)
    if vertex_colors is None and not has_materials:
        return None
    appearance = Appearance(len(mesh.faces))
    is_colored = np.zeros(len(mesh.faces), bool)
    if vertex_colors is not None:
        colors, has_color = vertex_colors
        appearance.corner_colors[:] = colors[mesh.faces]
        is_colored = np.asarray(has_color[mesh.faces].any(1))
    if has_materials:
        _apply_materials(appearance, is_colored, _scan(lines), mesh, files)
    return appearance if is_colored.any() else None


def _vertex_colors(rows: list[list[str]]) -> tuple[ndarray, ndarray] | None:
    """Each vertex's colour, and whether the file gives it one."""
    has_color = np.array([len(row) >= 6 for row in rows])
    if not has_color.any():
        return None
    colors = np.full((len(rows), 3), NEUTRAL_GREY, np.float32)
    colors[has_color] = unit_colors(np.array([r[3:6] for r in rows if len(r) >= 6], np.float64))
    return colors, has_color


def _scan(lines: list[str]) -> _Statements:
    statements = _Statements([], [], [], [], [])
    indices = {"": 0}
    material = 0
    for line in lines:
        keyword, rest = split_keyword(line)
        if keyword == "f":
            statements.polygons.append((rest, len(statements.uv_rows)))
            statements.material_indices.append(material)
        elif keyword == "vt":
            statements.uv_rows.append(rest)
        elif keyword == "usemtl":
            material = indices.setdefault(rest, len(indices))
        elif keyword == "mtllib" and rest and rest not in statements.libraries:
            statements.libraries.append(rest)
    statements.material_names.extend(indices)
    return statements


def _apply_materials(
    appearance: Appearance,
    is_colored: ndarray,
    statements: _Statements,
    mesh: Triangulation,
    files: LinkedFiles,
) -> None:
    """Updates ``appearance``, and marks the faces that get a colour in ``is_colored``."""
    material_indices = np.array(statements.material_indices)[mesh.polygons]
    coordinates = None
    for index, material in _used_materials(statements, files).items():
        faces = np.flatnonzero(material_indices == index)
        if (color := material.color()) is not None:
            appearance.corner_colors[faces[~is_colored[faces]]] = color
            is_colored[faces] = True
        if statements.uv_rows and (diffuse := material.diffuse_map(files)):
            coordinates = coordinates or _texture_coordinates(statements)
            uvs, uv_indices = coordinates
            faces = faces[(uv_indices[mesh.corners[faces]] >= 0).all(1)]
            corner_uvs = uvs[uv_indices[mesh.corners[faces]]] * diffuse.scale + diffuse.offset
            appearance.set_texture(faces, diffuse.texture, corner_uvs, replace=True)
            is_colored[faces] = True


def _used_materials(statements: _Statements, files: LinkedFiles) -> dict[int, Material]:
    """The materials that faces use and libraries define, by their index."""
    defined: dict[str, Material] = {}
    for library in statements.libraries:
        defined = read_materials(library, files) | defined
    if statements.material_names == [""] and len(defined) == 1:  # some scanners omit usemtl
        return dict(enumerate(defined.values()))
    has_all_libraries = not files.missing
    # A "#" may be part of a name, as in 3ds Max's "Material #25", or start a comment.
    defined = {without_comment(name): material for name, material in defined.items()} | defined
    used = {}
    for index in sorted(set(statements.material_indices)):
        name = statements.material_names[index]
        if material := defined.get(name) or defined.get(without_comment(name)):
            used[index] = material
        elif has_all_libraries and name.lower() not in _NO_MATERIAL:
            files.report_missing(f"the material {name!r} in {', '.join(statements.libraries)}")
    return used


def _texture_coordinates(statements: _Statements) -> tuple[ndarray, ndarray]:
    """``(T, 2)`` coordinates, and for every corner of every polygon its row, or -1 for none."""
    uvs = np.array([(*row.split(), "0")[:2] for row in statements.uv_rows], np.float64)
    indices = []
    for face, (text, preceding) in enumerate(statements.polygons):
        for corner in text.split():
            number = int(corner.partition("/")[2].partition("/")[0] or 0)
            if not -preceding <= number <= len(uvs):
                raise ValueError(f"face {face} has a vt index out of range of {len(uvs)}")
            indices.append(number + preceding if number < 0 else number - 1)
    return uvs, np.array(indices)
