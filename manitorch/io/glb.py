"""Rewriting the parts of a GLB file that trimesh would silently drop or misread."""

import json
import struct
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits

_DTYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_UINT32 = 5125
_FLOAT32 = 5126
_TRIANGLES = 4
_STRIP = 5
_FAN = 6
_COMPRESSIONS = {
    "KHR_draco_mesh_compression": "Draco",
    "EXT_meshopt_compression": "meshopt",
    "KHR_meshopt_compression": "meshopt",
}
_INSTANCING = "EXT_mesh_gpu_instancing"


def simplify_glb(data: bytes) -> bytes:
    """The same scene, with every surface as a list of triangles over float positions."""
    if len(data) < 20 or data[:4] != b"glTF":
        raise ValueError("it does not start with a GLB header")
    length, json_length = struct.unpack_from("<II", data, 8)
    if len(data) < max(length, 20 + json_length):
        raise ValueError(f"it is truncated, with {len(data):,} of {length:,} bytes")
    document = json.loads(data[20 : 20 + json_length])
    for extension in _COMPRESSIONS.keys() & document.get("extensionsRequired", ()):
        raise ValueError(f"it is {_COMPRESSIONS[extension]}-compressed; export it uncompressed")
    if _INSTANCING in document.get("extensionsUsed", ()):
        raise ValueError(f"it uses {_INSTANCING}; export it without instancing")
    if any("uri" in buffer for buffer in document.get("buffers", ())):
        raise ValueError("its data is outside its binary chunk; export it as a single GLB file")
    require_mesh_fits(sum(accessor["count"] for accessor in document.get("accessors", ())) // 8)
    for node in document.get("nodes", ()):
        node.pop("camera", None)  # trimesh skips the children of a camera node
    accessors = _Accessors(document, data[28 + json_length : length])
    for mesh in document.get("meshes", ()):
        mesh["primitives"] = [
            _simplify_primitive(primitive, accessors)
            for primitive in mesh["primitives"]
            if primitive.get("mode", _TRIANGLES) >= _TRIANGLES
            and "POSITION" in primitive["attributes"]
        ]
    return accessors.to_glb()


class _Accessors:
    """The arrays of a file, which glTF calls accessors."""

    def __init__(self, document: dict[str, Any], binary: bytes) -> None:
        self.document = document
        self.binary = binary
        self.added = bytearray(-len(binary) % 4)  # starts with padding to a multiple of 4 bytes

    def needs_decoding(self, index: int) -> bool:
        accessor = self.document["accessors"][index]
        return bool(accessor.get("normalized") or "sparse" in accessor)

    def read(self, index: int, width: int) -> ndarray:
        accessor = self.document["accessors"][index]
        dtype = np.dtype(_DTYPES[accessor["componentType"]])
        values = self._read_view(accessor, accessor["count"], width, dtype)
        if sparse := accessor.get("sparse"):
            index_dtype = np.dtype(_DTYPES[sparse["indices"]["componentType"]])
            indices = self._read_view(sparse["indices"], sparse["count"], 1, index_dtype)
            values[indices[:, 0]] = self._read_view(sparse["values"], sparse["count"], width, dtype)
        if accessor.get("normalized") and dtype.kind != "f":
            return np.maximum(values / np.iinfo(dtype).max, -1)
        return values

    def add(self, values: ndarray, component_type: int, element_type: str) -> int:
        content = values.astype(_DTYPES[component_type]).tobytes()
        views = self.document["bufferViews"]
        accessors = self.document["accessors"]
        start = len(self.binary) + len(self.added)
        self.added += content
        accessors.append(
            {
                "bufferView": len(views),
                "componentType": component_type,
                "type": element_type,
                "count": len(values),
            }
        )
        views.append({"buffer": 0, "byteOffset": start, "byteLength": len(content)})
        return len(accessors) - 1

    def to_glb(self) -> bytes:
        binary = self.binary + self.added
        self.document["buffers"] = [{"byteLength": len(binary)}]
        text = json.dumps(self.document).encode()
        text += b" " * (-len(text) % 4)
        header = struct.pack(
            "<4sIII4s", b"glTF", 2, 28 + len(text) + len(binary), len(text), b"JSON"
        )
        return b"".join([header, text, struct.pack("<I4s", len(binary), b"BIN\0"), binary])

    def _read_view(
        self, source: dict[str, Any], count: int, width: int, dtype: np.dtype
    ) -> ndarray:
        if "bufferView" not in source:
            return np.zeros((count, width), dtype)
        view = self.document["bufferViews"][source["bufferView"]]
        start = view.get("byteOffset", 0) + source.get("byteOffset", 0)
        strides = (view.get("byteStride", width * dtype.itemsize), dtype.itemsize)
        return np.ndarray((count, width), dtype, self.binary, start, strides).copy()


def _simplify_primitive(primitive: dict[str, Any], accessors: _Accessors) -> dict[str, Any]:
    positions = primitive["attributes"]["POSITION"]
    indices = primitive.get("indices")
    if accessors.needs_decoding(positions):
        positions = accessors.add(accessors.read(positions, 3), _FLOAT32, "VEC3")
    mode = primitive.get("mode", _TRIANGLES)
    if mode != _TRIANGLES or indices is None or accessors.needs_decoding(indices):
        count = accessors.document["accessors"][positions]["count"]
        order = np.arange(count) if indices is None else accessors.read(indices, 1)[:, 0]
        indices = accessors.add(_triangle_indices(order, mode), _UINT32, "SCALAR")
    return {"attributes": {"POSITION": positions}, "indices": indices}


def _triangle_indices(order: ndarray, mode: int) -> ndarray:
    """Three indices for each triangle, in the winding that glTF prescribes."""
    if mode == _TRIANGLES:
        return order
    if mode not in (_STRIP, _FAN):
        raise ValueError(f"it has a primitive of the unknown mode {mode}")
    first = np.arange(len(order) - 2)
    if mode == _FAN:
        return order[np.stack([first + 1, first + 2, np.zeros_like(first)], 1)].ravel()
    return order[np.stack([first, first + 1 + first % 2, first + 2 - first % 2], 1)].ravel()
