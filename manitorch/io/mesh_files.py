"""Vetting the bytes of a mesh file, and tidying its text, before trimesh parses them.

trimesh trusts headers, reads a cut-off file as a smaller mesh and expects plain UTF-8.
"""

import codecs
import io
import itertools
import re
import struct
from typing import Any

import numpy as np

from manitorch.core.limits import require_mesh_fits
from manitorch.io.glb import plain_glb

_OFF_HEADER = re.compile(r"(?:ST)?C?N?OFF\s*(\d+)\s+(\d+)[^\d\n]*(\d*)[^\n]*\n?")
_PLY_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"int64": "q", "uint64": "Q", "float": "f", "float32": "f", "double": "d", "float64": "d"},
    "float16": "e",
}
_PLY_WORDS = {"format", "element", "property", "list", *_PLY_TYPES}
_PLY_FORMATS = ("ascii", "binary_little_endian", "binary_big_endian")

# Name, rows, and the struct codes of each field: one for a value, two for a list.
_Element = tuple[str, int, dict[str, list[str]]]
_Mesh = tuple[np.ndarray, np.ndarray]


def vetted(data: bytes, suffix: str) -> _Mesh | bytes:
    """Vertices and faces, or else the file in a form that trimesh reads correctly."""
    if not data:
        raise ValueError("it is empty")
    tidied: Any = {".off": _off, ".obj": _obj, ".ply": _ply, ".stl": _stl, ".glb": plain_glb}
    return tidied[suffix](data)


def _lines(data: bytes) -> list[str]:
    """The non-empty lines without comments. Only names can be other than ASCII, and none matter."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.replace(codecs.BOM_UTF8, b"").replace(b"\xc2\xa0", b" ").rstrip(b"\0\x1a")
    stripped = (line.partition(b"#")[0].strip() for line in data.splitlines())
    return [line.decode("ascii", "replace") for line in stripped if line]


def _off(data: bytes) -> _Mesh:
    text = "\n".join(_lines(data))
    if not (header := _OFF_HEADER.match(text)):
        raise ValueError("it does not start with OFF and the counts of vertices and faces")
    vertex_count, face_count = int(header[1]), int(header[2])
    require_mesh_fits(max(vertex_count, face_count))
    rows = [line.split() for line in text[header.end() :].splitlines()]
    if len(rows) < vertex_count + face_count:
        raise ValueError(f"it is truncated, with {len(rows)} of {vertex_count + face_count} rows")
    if len(rows) > vertex_count + face_count + int(header[3] or 0):
        raise ValueError("it has more rows than its header counts")
    polygons = [row[1 : int(row[0]) + 1] for row in rows[vertex_count:][:face_count]]
    if any(len(p) < int(row[0]) for p, row in zip(polygons, rows[vertex_count:], strict=False)):
        raise ValueError("it is truncated in the middle of a face")
    return _triangulate(rows[:vertex_count], [[int(index) for index in p] for p in polygons])


def _obj(data: bytes) -> _Mesh:
    vertices: list[list[str]] = []
    polygons = []
    for line in _lines(re.sub(rb"(?m)^(\s*[vf]\s[^#\r\n]*)\\\r?\n", rb"\1 ", data)):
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
    for place, polygon in enumerate(polygons):
        if polygon and not 0 <= min(polygon) <= max(polygon) < len(vertices):
            raise ValueError(f"face {place} has an index out of range of {len(vertices)} vertices")
    faces = [(p[0], p[i - 1], p[i]) for p in polygons for i in range(2, len(p))]
    return np.array([vertex[:3] for vertex in vertices], np.float64), np.array(faces, np.int64)


def _ply(data: bytes) -> _Mesh | bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    if not (end := re.search(rb"(?:^|[\r\n])[ \t]*end_header[ \t]*(?:\r\n|\r|\n)", data)):
        raise ValueError("it is truncated, or no PLY file: the header has no end")
    header = [
        line for line in _lines(data[: end.end()]) if not line.startswith(("comment", "obj_info"))
    ]
    elements = _ply_elements(header)
    counts = {name: count for name, count, _ in elements}
    require_mesh_fits(max(counts.values(), default=0))
    _require_ply_surface(elements)
    body, promised = data[end.end() :], sum(counts.values())
    if any(line.split()[:2] == ["format", "ascii"] for line in header):
        rows = _lines(body)
        if len(rows) != promised:
            raise ValueError(f"it is truncated or miscounted, with {len(rows)} of {promised} rows")
        _require_whole_rows(elements, rows)
        body = "\n".join([*rows, ""]).encode()
        # Text may hold more digits than its declared type, as survey coordinates do.
        header = [re.sub(r"^property\s+float(32)?\s", "property double ", line) for line in header]
    elif not _all_triangles(elements, body):
        return _walked_ply(elements, body)
    return "\n".join([*header, ""]).encode() + body


def _ply_elements(header: list[str]) -> list[_Element]:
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
            # Some exporters sign a header in plain words, which mean nothing.
            case words if _PLY_WORDS.intersection(words[:2]):
                raise ValueError(f"its header has the damaged line {line!r}")
    if not any(line.startswith("format") for line in header):
        raise ValueError("its header has no format line")
    return elements


def _require_ply_surface(elements: list[_Element]) -> None:
    filled = {name: fields for name, count, fields in elements if count}
    if "tristrips" in filled:
        raise ValueError("it holds triangle strips; export it with faces")
    if "face" not in filled:
        raise ValueError("it has no faces; a point cloud needs a surface first")
    for axis in "xyz":
        if len(filled.get("vertex", {}).get(axis, ())) != 1:
            raise ValueError(f"its header gives the vertices no property {axis}")
    if not any(len(kinds) == 2 for kinds in filled["face"].values()):
        raise ValueError("its header gives the faces no list property vertex_indices")


def _require_whole_rows(elements: list[_Element], rows: list[str]) -> None:
    remaining = iter(rows)
    for name, count, fields in elements:
        lists = [len(kinds) > 1 for kinds in fields.values()]
        for row in itertools.islice(remaining, count):
            numbers, needed = [float(word) for word in row.split()], 0
            for is_list in lists:
                needed += 1 + (int(numbers[needed]) if is_list and needed < len(numbers) else 0)
            if len(numbers) < needed:
                raise ValueError(f"it is truncated in the middle of a {name}: {row!r}")


def _all_triangles(elements: list[_Element], body: bytes) -> bool:
    """Whether the data has just the length that it would with three items in every list."""
    sizes = (
        count
        * sum(
            struct.calcsize(kinds[0]) + 3 * sum(map(struct.calcsize, kinds[1:]))
            for kinds in fields.values()
        )
        for _, count, fields in elements
    )
    return sum(sizes) == len(body)


def _walked_ply(elements: list[_Element], body: bytes) -> _Mesh:
    """Read binary rows one by one, since trimesh takes all to be as long as the first."""
    stream, vertices, polygons = io.BytesIO(body), [], []

    def take(kind: str, count: int = 1) -> tuple[Any, ...]:
        size = struct.calcsize(kind) * count
        if not 0 <= size <= len(body) - stream.tell():
            raise ValueError("it is truncated: the header promises more data")
        return struct.unpack(f"{kind[0]}{count}{kind[1]}", stream.read(size))

    for name, count, fields in elements:
        for _ in range(count):
            row = {
                field: take(kinds[1], take(kinds[0])[0]) if kinds[1:] else take(kinds[0])
                for field, kinds in fields.items()
            }
            if name == "vertex":
                vertices.append([row[axis][0] for axis in "xyz"])
            elif name == "face":
                polygons.append(list(row.get("vertex_indices", row.get("vertex_index", ()))))
    if stream.read().strip(b"\0\r\n "):
        raise ValueError("it has more data than its header counts")
    return _triangulate(vertices, polygons)


def _stl(data: bytes) -> _Mesh | bytes:
    count = int.from_bytes(data[80:84], "little")
    padded = len(data) > 84 + 50 * count > 84 and not data[84 + 50 * count :].strip(b"\0\r\n ")
    if len(data) == 84 + 50 * count or padded:
        require_mesh_fits(count)
        return bytes(80) + data[80 : 84 + 50 * count]
    rows = [line.lower().split() for line in _lines(data)]
    if not rows or rows[0][0] != "solid" or not rows[-1][0].startswith("end"):
        raise ValueError("it is truncated, or no STL file: its size or last line is wrong")
    vertices = [row[1:] for row in rows if row[0] == "vertex"]
    if len(vertices) % 3 or "".join(rows[-1][:2])[:8] != "endsolid":
        raise ValueError("it is truncated in the middle of a solid")
    return _triangulate(vertices, [[i, i + 1, i + 2] for i in range(0, len(vertices), 3)])
