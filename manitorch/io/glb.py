"""Restating the parts of a GLB file that trimesh would drop or misread without a word."""

import json
import struct
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits

_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_INDEX, _FLOAT = 5125, 5126
_TRIANGLES, _STRIP, _FAN = 4, 5, 6
_COMPRESSIONS = {
    "KHR_draco_mesh_compression": "Draco",
    "EXT_meshopt_compression": "meshopt",
    "KHR_meshopt_compression": "meshopt",
}
_INSTANCES = "EXT_mesh_gpu_instancing"


def plain_glb(data: bytes) -> bytes:
    """The same scene, with every surface as a list of triangles over float positions."""
    if len(data) < 20 or data[:4] != b"glTF":
        raise ValueError("it does not start like a GLB file")
    length, json_length = struct.unpack_from("<II", data, 8)
    if len(data) < max(length, 20 + json_length):
        raise ValueError(f"it is truncated, with {len(data):,} of {length:,} bytes")
    tree = json.loads(data[20 : 20 + json_length])
    for extension in _COMPRESSIONS.keys() & tree.get("extensionsRequired", ()):
        raise ValueError(f"it is {_COMPRESSIONS[extension]}-compressed; export it uncompressed")
    if _INSTANCES in tree.get("extensionsUsed", ()):
        raise ValueError(f"it places copies by {_INSTANCES}; export it without instancing")
    if any("uri" in buffer for buffer in tree.get("buffers", ())):
        raise ValueError("its data lies outside its binary part; export it as a single GLB file")
    require_mesh_fits(sum(accessor["count"] for accessor in tree.get("accessors", ())) // 8)
    for node in tree.get("nodes", ()):
        node.pop("camera", None)  # trimesh skips whatever hangs from a camera
    store = _Store(tree, data[28 + json_length : length])
    for mesh in tree.get("meshes", ()):
        surfaces = (p for p in mesh["primitives"] if p.get("mode", _TRIANGLES) >= _TRIANGLES)
        mesh["primitives"] = [_plain(p, store) for p in surfaces if "POSITION" in p["attributes"]]
    return store.packed()


class _Store:
    """The arrays of a file, which glTF calls accessors."""

    def __init__(self, tree: dict[str, Any], binary: bytes) -> None:
        self.tree, self.binary, self.added = tree, binary, bytearray(-len(binary) % 4)

    def is_plain(self, index: int) -> bool:
        accessor = self.tree["accessors"][index]
        return not (accessor.get("normalized") or "sparse" in accessor)

    def read(self, index: int, width: int) -> ndarray:
        accessor = self.tree["accessors"][index]
        kind = np.dtype(_TYPES[accessor["componentType"]])
        values = self._rows(accessor, accessor["count"], width, kind)
        if sparse := accessor.get("sparse"):
            place_kind = np.dtype(_TYPES[sparse["indices"]["componentType"]])
            places = self._rows(sparse["indices"], sparse["count"], 1, place_kind)
            values[places[:, 0]] = self._rows(sparse["values"], sparse["count"], width, kind)
        if accessor.get("normalized") and kind.kind != "f":
            return np.maximum(values / np.iinfo(kind).max, -1)
        return values

    def add(self, values: ndarray, component: int, kind: str) -> int:
        content = values.astype(_TYPES[component]).tobytes()
        views, accessors = self.tree["bufferViews"], self.tree["accessors"]
        start = len(self.binary) + len(self.added)
        self.added += content
        accessors.append(
            {"bufferView": len(views), "componentType": component, "type": kind}
            | {"count": len(values)}
        )
        views.append({"buffer": 0, "byteOffset": start, "byteLength": len(content)})
        return len(accessors) - 1

    def packed(self) -> bytes:
        binary = self.binary + self.added
        self.tree["buffers"] = [{"byteLength": len(binary)}]
        text = json.dumps(self.tree).encode()
        text += b" " * (-len(text) % 4)
        head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(binary), len(text), b"JSON")
        return b"".join([head, text, struct.pack("<I4s", len(binary), b"BIN\0"), binary])

    def _rows(self, source: dict[str, Any], count: int, width: int, kind: np.dtype) -> ndarray:
        if "bufferView" not in source:
            return np.zeros((count, width), kind)
        view = self.tree["bufferViews"][source["bufferView"]]
        start = view.get("byteOffset", 0) + source.get("byteOffset", 0)
        strides = (view.get("byteStride", width * kind.itemsize), kind.itemsize)
        return np.ndarray((count, width), kind, self.binary, start, strides).copy()


def _plain(primitive: dict[str, Any], store: _Store) -> dict[str, Any]:
    positions, indices = primitive["attributes"]["POSITION"], primitive.get("indices")
    if not store.is_plain(positions):
        positions = store.add(store.read(positions, 3), _FLOAT, "VEC3")
    mode = primitive.get("mode", _TRIANGLES)
    if mode != _TRIANGLES or indices is None or not store.is_plain(indices):
        count = store.tree["accessors"][positions]["count"]
        order = np.arange(count) if indices is None else store.read(indices, 1)[:, 0]
        indices = store.add(_corners(order, mode), _INDEX, "SCALAR")
    return {"attributes": {"POSITION": positions}, "indices": indices}


def _corners(order: ndarray, mode: int) -> ndarray:
    """Three indices for each triangle, in the winding that glTF prescribes."""
    if mode == _TRIANGLES:
        return order
    if mode not in (_STRIP, _FAN):
        raise ValueError(f"it has a primitive of the unknown mode {mode}")
    step = np.arange(len(order) - 2)
    if mode == _FAN:
        return order[np.stack([step + 1, step + 2, 0 * step], 1)].ravel()
    return order[np.stack([step, step + 1 + step % 2, step + 2 - step % 2], 1)].ravel()
