"""Checking and parsing the bytes of mesh files.

trimesh trusts headers, reads a truncated file as a smaller mesh and expects plain UTF-8. So files
are checked here first, and the variants that it would misread are parsed here too.
"""

import codecs
import io
import itertools
import re
import struct
from typing import Any

import numpy as np

from manitorch.core.limits import require_mesh_fits
from manitorch.io.glb import simplify_glb

_OFF_HEADER = re.compile(r"(?:ST)?C?N?OFF\s*(\d+)\s+(\d+)[^\d\n]*(\d*)[^\n]*\n?")
_PLY_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"int64": "q", "uint64": "Q", "float": "f", "float32": "f", "double": "d", "float64": "d"},
    "float16": "e",
}
_PLY_KEYWORDS = {"format", "element", "property", "list", *_PLY_TYPES}
_PLY_FORMATS = ("ascii", "binary_little_endian", "binary_big_endian")

# A PLY element's name, row count and properties. A scalar property has one struct code, and a list
# has two: for its length and for its items.
_Element = tuple[str, int, dict[str, list[str]]]
_Mesh = tuple[np.ndarray, np.ndarray]


def parse_mesh_file(data: bytes, suffix: str) -> _Mesh | bytes:
    """Vertices and faces, or else the file in a form that trimesh reads correctly."""
    if not data:
        raise ValueError("it is empty")
    parsers: Any = {
        ".off": _parse_off,
        ".obj": _parse_obj,
        ".ply": _parse_ply,
        ".stl": _parse_stl,
        ".glb": simplify_glb,
    }
    return parsers[suffix](data)


def _text_lines(data: bytes) -> list[str]:
    """The non-empty lines without comments. Only names may be non-ASCII, and they are unused."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.replace(codecs.BOM_UTF8, b"").replace(b"\xc2\xa0", b" ").rstrip(b"\0\x1a")
    stripped = (line.partition(b"#")[0].strip() for line in data.splitlines())
    return [line.decode("ascii", "replace") for line in stripped if line]


def _parse_off(data: bytes) -> _Mesh:
    text = "\n".join(_text_lines(data))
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
    return _triangulate(rows[:vertex_count], polygons)


def _parse_obj(data: bytes) -> _Mesh:
    vertices: list[list[str]] = []
    polygons = []
    data = re.sub(rb"(?m)^(\s*[vf]\s[^#\r\n]*)\\\r?\n", rb"\1 ", data)  # joins continued lines
    for line in _text_lines(data):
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
    return _triangulate(vertices, polygons)


def _triangulate(vertices: list[list[Any]], polygons: list[list[int]]) -> _Mesh:
    """Arrays of vertices and of faces, with each polygon cut into a fan of triangles."""
    if any(len(vertex) < 3 for vertex in vertices):
        raise ValueError("it is truncated in the middle of a vertex")
    for index, polygon in enumerate(polygons):
        if polygon and not 0 <= min(polygon) <= max(polygon) < len(vertices):
            raise ValueError(f"face {index} has an index out of range of {len(vertices)} vertices")
    faces = [(p[0], p[i - 1], p[i]) for p in polygons for i in range(2, len(p))]
    return np.array([vertex[:3] for vertex in vertices], np.float64), np.array(faces, np.int64)


def _parse_ply(data: bytes) -> _Mesh | bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    end = re.search(rb"(?:^|[\r\n])[ \t]*end_header[ \t]*(?:\r\n|\r|\n)", data)
    if not end:
        raise ValueError("it is truncated, or not a PLY file: the header has no end")
    header = [
        line
        for line in _text_lines(data[: end.end()])
        if not line.startswith(("comment", "obj_info"))
    ]
    elements = _parse_ply_header(header)
    counts = {name: count for name, count, _ in elements}
    require_mesh_fits(max(counts.values(), default=0))
    _require_ply_surface(elements)
    body = data[end.end() :]
    declared = sum(counts.values())
    if any(line.split()[:2] == ["format", "ascii"] for line in header):
        rows = _text_lines(body)
        if len(rows) != declared:
            raise ValueError(f"it is truncated or miscounted, with {len(rows)} of {declared} rows")
        _require_complete_rows(elements, rows)
        body = "\n".join([*rows, ""]).encode()
        # Text may hold more digits than its declared type, as survey coordinates do.
        header = [re.sub(r"^property\s+float(32)?\s", "property double ", line) for line in header]
    elif not _has_only_triangles(elements, body):
        return _parse_binary_ply_rows(elements, body)
    return "\n".join([*header, ""]).encode() + body


def _parse_ply_header(header: list[str]) -> list[_Element]:
    order = ">" if any("binary_big_endian" in line for line in header) else "<"
    elements: list[_Element] = []
    for line in header:
        match line.split():
            case ["element", name, count] if count.isdigit():
                elements.append((name, int(count), {}))
            case ["property", kind, name] if elements and kind in _PLY_TYPES:
                elements[-1][2][name] = [order + _PLY_TYPES[kind]]
            case ["property", "list", length, kind, name] if (
                elements and {length, kind} <= _PLY_TYPES.keys()
            ):
                elements[-1][2][name] = [order + _PLY_TYPES[length], order + _PLY_TYPES[kind]]
            case ["format", kind, *_] if kind in _PLY_FORMATS:
                pass
            # Some exporters add free text to the header, so only lines with a keyword are errors.
            case words if _PLY_KEYWORDS.intersection(words[:2]):
                raise ValueError(f"its header has the damaged line {line!r}")
    if not any(line.startswith("format") for line in header):
        raise ValueError("its header has no format line")
    return elements


def _require_ply_surface(elements: list[_Element]) -> None:
    non_empty = {name: fields for name, count, fields in elements if count}
    if "tristrips" in non_empty:
        raise ValueError("it holds triangle strips; export it with faces")
    if "face" not in non_empty:
        raise ValueError("it has no faces; a point cloud needs a surface first")
    for axis in "xyz":
        if len(non_empty.get("vertex", {}).get(axis, ())) != 1:
            raise ValueError(f"its header gives the vertices no property {axis}")
    if not any(len(codes) == 2 for codes in non_empty["face"].values()):
        raise ValueError("its header gives the faces no list property vertex_indices")


def _require_complete_rows(elements: list[_Element], rows: list[str]) -> None:
    remaining = iter(rows)
    for name, count, fields in elements:
        lists = [len(codes) > 1 for codes in fields.values()]
        for row in itertools.islice(remaining, count):
            numbers = [float(word) for word in row.split()]
            needed = 0
            for is_list in lists:
                needed += 1 + (int(numbers[needed]) if is_list and needed < len(numbers) else 0)
            if len(numbers) < needed:
                raise ValueError(f"it is truncated in the middle of a {name}: {row!r}")


def _has_only_triangles(elements: list[_Element], body: bytes) -> bool:
    """Whether the data has exactly the length that three items in every list would give."""
    sizes = (
        count
        * sum(
            struct.calcsize(codes[0]) + 3 * sum(map(struct.calcsize, codes[1:]))
            for codes in fields.values()
        )
        for _, count, fields in elements
    )
    return sum(sizes) == len(body)


def _parse_binary_ply_rows(elements: list[_Element], body: bytes) -> _Mesh:
    """Read binary rows one by one, since trimesh assumes that all are as long as the first."""
    stream = io.BytesIO(body)
    vertices = []
    polygons = []

    def read(code: str, count: int = 1) -> tuple[Any, ...]:
        size = struct.calcsize(code) * count
        if not 0 <= size <= len(body) - stream.tell():
            raise ValueError("it is truncated: the header declares more data")
        return struct.unpack(f"{code[0]}{count}{code[1]}", stream.read(size))

    for name, count, fields in elements:
        for _ in range(count):
            row = {
                field: read(codes[1], read(codes[0])[0]) if codes[1:] else read(codes[0])
                for field, codes in fields.items()
            }
            if name == "vertex":
                vertices.append([row[axis][0] for axis in "xyz"])
            elif name == "face":
                polygons.append(list(row.get("vertex_indices", row.get("vertex_index", ()))))
    if stream.read().strip(b"\0\r\n "):
        raise ValueError("it has more data than its header counts")
    return _triangulate(vertices, polygons)


def _parse_stl(data: bytes) -> _Mesh | bytes:
    count = int.from_bytes(data[80:84], "little")
    end = 84 + 50 * count  # a binary file has an 84-byte header, and 50 bytes for each triangle
    is_padded = len(data) > end > 84 and not data[end:].strip(b"\0\r\n ")
    if len(data) == end or is_padded:
        require_mesh_fits(count)
        return bytes(80) + data[80:end]
    rows = [line.lower().split() for line in _text_lines(data)]
    if not rows or rows[0][0] != "solid" or not rows[-1][0].startswith("end"):
        raise ValueError("it is truncated, or not an STL file: its size or last line is wrong")
    vertices = [row[1:] for row in rows if row[0] == "vertex"]
    if len(vertices) % 3 or "".join(rows[-1][:2])[:8] != "endsolid":
        raise ValueError("it is truncated in the middle of a solid")
    return _triangulate(vertices, [[i, i + 1, i + 2] for i in range(0, len(vertices), 3)])
