"""Parsing PLY files. trimesh assumes that an element's rows are all as long as its first."""

import functools
import itertools
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits
from manitorch.io.mesh_text import text_lines, without_utf16
from manitorch.io.parsed_mesh import ParsedMesh
from manitorch.io.ply_colors import COLOR_PROPERTIES, Column, Columns, ply_appearance
from manitorch.io.polygons import triangulate

_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"int64": "q", "uint64": "Q", "float": "f", "float32": "f", "double": "d", "float64": "d"},
    "float16": "e",
}
_KEYWORDS = {"format", "element", "property", "list", *_TYPES}
_FORMATS = ("ascii", "binary_little_endian", "binary_big_endian")
_TRUNCATED = "it is truncated: the header declares more data"


class _Property(NamedTuple):
    """The struct codes of a property's items and, if it is a list, of its length."""

    item: str
    length: str | None = None


class _Element(NamedTuple):
    name: str
    row_count: int
    properties: dict[str, _Property]


def parse_ply(data: bytes) -> ParsedMesh:
    """Vertices and triangles, from an ASCII or a binary file."""
    data = without_utf16(data)
    end = re.search(rb"(?:^|[\r\n])[ \t]*end_header[ \t]*(?:\r\n|\r|\n)", data)
    if not end:
        raise ValueError("it is truncated, or not a PLY file: the header has no end")
    is_text, elements = _parse_header(text_lines(data[: end.end()]))
    require_mesh_fits(max((element.row_count for element in elements), default=0))
    elements = [element for element in elements if element.row_count]
    properties = {element.name: element.properties for element in elements}
    _require_surface(properties)
    corners = _corner_property(properties["face"])
    geometry = {"vertex": ["x", "y", "z"], "face": [corners], "material": []}
    wanted = {element: [*names, *COLOR_PROPERTIES] for element, names in geometry.items()}
    read = _read_text if is_text else _read_binary
    columns: dict[str, Columns] = {element: {} for element in wanted}
    for element, name, column in read(data[end.end() :], elements, wanted):
        columns[element][name] = column
    vertices = np.stack([columns["vertex"][axis].items for axis in "xyz"], 1)
    polygons = columns["face"][corners]
    mesh = triangulate(vertices, polygons.items, polygons.lengths)
    read_appearance = functools.partial(ply_appearance, data[: end.end()], columns, mesh)
    return ParsedMesh(mesh.vertices, mesh.faces, read_appearance)


def _parse_header(lines: list[str]) -> tuple[bool, list[_Element]]:
    """Whether the data is text, and its elements."""
    lines = [line for line in lines if not line.startswith(("comment", "obj_info"))]
    order = ">" if any("binary_big_endian" in line for line in lines) else "<"
    codes = {name: order + code for name, code in _TYPES.items()}
    elements: list[_Element] = []
    is_text = None
    for line in lines:
        match line.split():
            case ["element", name, count] if count.isdigit():
                elements.append(_Element(name, int(count), {}))
            case ["property", kind, name] if elements and kind in codes:
                elements[-1].properties[name] = _Property(codes[kind])
            case ["property", "list", length, kind, name] if (
                elements and {length, kind} <= codes.keys()
            ):
                elements[-1].properties[name] = _Property(codes[kind], codes[length])
            case ["format", kind, *_] if kind in _FORMATS:
                is_text = kind == "ascii"
            # Some exporters add free text to the header, so only lines with a keyword are errors.
            case words if _KEYWORDS.intersection(words[:2]):
                raise ValueError(f"its header has the damaged line {line!r}")
    if is_text is None:
        raise ValueError("its header has no format line")
    return is_text, elements


def _require_surface(properties: dict[str, dict[str, _Property]]) -> None:
    if "tristrips" in properties:
        raise ValueError("it holds triangle strips; export it with faces")
    if "face" not in properties:
        raise ValueError("it has no faces; a point cloud needs a surface first")
    for axis in "xyz":
        coordinate = properties.get("vertex", {}).get(axis)
        if coordinate is None or coordinate.length:
            raise ValueError(f"its header gives the vertices no property {axis}")


def _corner_property(properties: dict[str, _Property]) -> str:
    """The list that holds a face's vertex indices: by its usual names, or as the only one."""
    lists = [name for name, codes in properties.items() if codes.length and name != "texcoord"]
    candidates = [name for name in lists if name in ("vertex_indices", "vertex_index")] or lists
    if len(candidates) != 1:
        raise ValueError("its header gives the faces no list property vertex_indices")
    return candidates[0]


def _read_text(
    body: bytes, elements: list[_Element], wanted: dict[str, list[str]]
) -> Iterator[tuple[str, str, Column]]:
    """All is read as float64: text may hold more digits than its type, as survey coordinates do."""
    lines = text_lines(body)
    declared = sum(element.row_count for element in elements)
    if len(lines) != declared:
        raise ValueError(f"it is truncated or miscounted, with {len(lines)} of {declared} rows")
    remaining = iter(lines)
    for element in elements:
        rows = list(itertools.islice(remaining, element.row_count))
        words = itertools.chain.from_iterable(map(str.split, rows))
        numbers = np.fromiter(map(float, words), np.float64)
        widths = np.array([len(row.split()) for row in rows])
        ends = widths.cumsum()
        positions = ends - widths
        for name, codes in element.properties.items():
            lengths = np.ones(len(rows))
            if codes.length:
                lengths = numbers.take(positions, mode="clip")
                positions = positions + 1
            is_complete = (lengths >= 0) & (positions + lengths <= ends)
            if not is_complete.all():
                row = rows[is_complete.argmin()]
                raise ValueError(f"it is truncated in the middle of a {element.name}: {row!r}")
            lengths = lengths.astype(np.int64)
            if name in wanted.get(element.name, ()):
                items = _gather(numbers, positions, lengths, 1)
                yield element.name, name, Column(items, lengths, np.dtype(codes.item))
            positions = positions + lengths


def _read_binary(
    body: bytes, elements: list[_Element], wanted: dict[str, list[str]]
) -> Iterator[tuple[str, str, Column]]:
    end = 0
    for element in elements:
        positions, end = _row_starts(body, element, end)
        for name, codes in element.properties.items():
            lengths = np.ones(element.row_count, np.int64)
            if codes.length:
                lengths = _at_every_byte(body, codes.length)[positions].astype(np.int64)
                positions = positions + struct.calcsize(codes.length)
            item_size = struct.calcsize(codes.item)
            if name in wanted.get(element.name, ()):
                items = _gather(_at_every_byte(body, codes.item), positions, lengths, item_size)
                yield element.name, name, Column(items, lengths, np.dtype(codes.item))
            positions = positions + lengths * item_size
    if body[end:].strip(b"\0\r\n "):
        raise ValueError("it has more data than its header counts")


def _row_starts(body: bytes, element: _Element, start: int) -> tuple[ndarray, int]:
    """The offset of each row of an element, and of the element's end."""
    first_end, lists = _scan_row(body, element, start)
    starts = start + (first_end - start) * np.arange(element.row_count, dtype=np.int64)
    end = start + (first_end - start) * element.row_count
    # Usually each list is as long as in the first row, and no row needs to be scanned.
    if end <= len(body) and all(
        np.ptp(_at_every_byte(body, code)[starts + offset]) == 0 for offset, code in lists
    ):
        return starts, end
    bounds = [start]
    for _ in range(element.row_count):
        bounds.append(_scan_row(body, element, bounds[-1])[0])
    return np.array(bounds[:-1]), bounds[-1]


def _scan_row(body: bytes, element: _Element, start: int) -> tuple[int, list[tuple[int, str]]]:
    """Where a row ends, and the offset in the row and the struct code of each list's length."""
    position = start
    lists = []
    for codes in element.properties.values():
        length = 1
        if codes.length:
            lists.append((position - start, codes.length))
            field = body[position : position + struct.calcsize(codes.length)]
            position += struct.calcsize(codes.length)
            if position > len(body):
                raise ValueError(_TRUNCATED)
            length = int(struct.unpack(codes.length, field)[0])
        position += length * struct.calcsize(codes.item)
        if length < 0 or position > len(body):
            raise ValueError(_TRUNCATED)
    return position, lists


def _at_every_byte(body: bytes, code: str) -> ndarray:
    """A view whose entry ``i`` is the value that starts at byte ``i``."""
    return np.ndarray(len(body) - struct.calcsize(code) + 1, code, body, strides=(1,))


def _gather(values: ndarray, starts: ndarray, lengths: ndarray, step: int) -> ndarray:
    """For each row, ``lengths`` values that lie ``step`` apart from its start."""
    items_before = lengths.cumsum() - lengths
    positions = (starts - step * items_before).repeat(lengths) + step * np.arange(lengths.sum())
    return values[positions]
