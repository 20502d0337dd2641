"""Checking and parsing the bytes of mesh files.

trimesh trusts headers, reads a truncated file as a smaller mesh, cuts every polygon as a fan and
expects plain UTF-8. So files are checked here first, and what it would misread is parsed here too.
"""

import functools
import itertools
import re

import numpy as np

from manitorch.core.limits import require_mesh_fits
from manitorch.io.glb import parse_glb
from manitorch.io.mesh_text import text_lines
from manitorch.io.obj_colors import obj_appearance
from manitorch.io.off_colors import off_appearance
from manitorch.io.parsed_mesh import ParsedMesh
from manitorch.io.ply import parse_ply
from manitorch.io.polygons import Triangulation, triangulate
from manitorch.io.trimesh_scenes import load_scene, merge_scene

_OFF_HEADER = re.compile(r"(?:ST)?C?N?OFF\s*(\d+)\s+(\d+)[^\d\n]*(\d*)[^\n]*\n?")


def parse_mesh_file(data: bytes, suffix: str) -> ParsedMesh:
    """The mesh in a file of the format that ``suffix`` names."""
    if not data:
        raise ValueError("it is empty")
    parsers = {
        ".off": _parse_off,
        ".obj": _parse_obj,
        ".ply": parse_ply,
        ".stl": _parse_stl,
        ".glb": parse_glb,
    }
    return parsers[suffix](data)


def _parse_off(data: bytes) -> ParsedMesh:
    text = "\n".join(text_lines(data))
    header = _OFF_HEADER.match(text)
    if not header:
        raise ValueError("it does not start with OFF and the counts of vertices and faces")
    vertex_count, face_count, edge_count = (int(count or 0) for count in header.groups())
    require_mesh_fits(max(vertex_count, face_count))
    rows = [line.split() for line in text[header.end() :].splitlines()]
    if len(rows) < vertex_count + face_count:
        raise ValueError(f"it is truncated, with {len(rows)} of {vertex_count + face_count} rows")
    if len(rows) > vertex_count + face_count + edge_count:
        raise ValueError("it has more rows than its header counts")
    face_rows = rows[vertex_count : vertex_count + face_count]
    if any(len(row) <= int(row[0]) for row in face_rows):
        raise ValueError("it is truncated in the middle of a face")
    polygons = [[int(index) for index in row[1 : int(row[0]) + 1]] for row in face_rows]
    vertex_rows = rows[:vertex_count]
    mesh = _to_mesh(vertex_rows, polygons)
    keyword = text[: text.index("OFF")] + "OFF"
    return ParsedMesh(
        mesh.vertices, mesh.faces, lambda _: off_appearance(keyword, vertex_rows, face_rows, mesh)
    )


def _parse_obj(data: bytes) -> ParsedMesh:
    vertices: list[list[str]] = []
    polygons = []
    lines = _obj_statements(data)
    for line in lines:
        kind, *fields = line.split()
        if kind == "v":
            vertices.append(fields)
        elif kind == "f":
            indices = [int(field.partition("/")[0]) for field in fields]
            if len(indices) < 3:
                raise ValueError("it is truncated in the middle of a face")
            # A negative index counts back from this line, not from the end of the file.
            polygons.append([i + len(vertices) if i < 0 else i - 1 for i in indices])
    require_mesh_fits(max(len(vertices), len(polygons)))
    mesh = _to_mesh(vertices, polygons)
    read_appearance = functools.partial(obj_appearance, lines, vertices, mesh)
    return ParsedMesh(mesh.vertices, mesh.faces, read_appearance)


def _obj_statements(data: bytes) -> list[str]:
    """The lines, with each that ends in a backslash joined to the next."""
    lines = text_lines(data, name_keywords=(b"mtllib", b"usemtl"))
    if lines and re.fullmatch(r"[vf]\s.*\\", lines[-1]):
        raise ValueError("it is truncated: its last line ends in a backslash")
    # A keyword always starts a statement, since a name or a Windows path may end in a backslash.
    text = re.sub(r"\\\n(?![a-zA-Z])", " ", "\n".join(lines))
    return [line for line in re.split(r"\\?\n", text) if line.strip()]


def _to_mesh(vertices: list[list[str]], polygons: list[list[int]]) -> Triangulation:
    if any(len(vertex) < 3 for vertex in vertices):
        raise ValueError("it is truncated in the middle of a vertex")
    return triangulate(
        np.array([vertex[:3] for vertex in vertices], np.float64),
        np.array(list(itertools.chain.from_iterable(polygons))),
        np.array([len(polygon) for polygon in polygons], np.int64),
    )


def _parse_stl(data: bytes) -> ParsedMesh:
    count = int.from_bytes(data[80:84], "little")
    end = 84 + 50 * count  # a binary file has an 84-byte header, and 50 bytes for each triangle
    is_padded = len(data) > end > 84 and not data[end:].strip(b"\0\r\n ")
    if len(data) == end or is_padded:
        require_mesh_fits(count)
        return ParsedMesh(*merge_scene(load_scene(bytes(80) + data[80:end], "stl")))
    rows = [line.lower().split() for line in text_lines(data)]
    if not rows or rows[0][0] != "solid" or not rows[-1][0].startswith("end"):
        raise ValueError("it is truncated, or not an STL file: its size or last line is wrong")
    vertices = [row[1:] for row in rows if row[0] == "vertex"]
    if len(vertices) % 3 or "".join(rows[-1][:2])[:8] != "endsolid":
        raise ValueError("it is truncated in the middle of a solid")
    mesh = _to_mesh(vertices, [[i, i + 1, i + 2] for i in range(0, len(vertices), 3)])
    return ParsedMesh(mesh.vertices, mesh.faces)
