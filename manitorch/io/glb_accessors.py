"""Reading the arrays of a GLB file, and adding new ones."""

import json
import struct
from typing import Any

import numpy as np
from numpy import ndarray

_DTYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
UINT32 = 5125
FLOAT32 = 5126


class Accessors:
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
