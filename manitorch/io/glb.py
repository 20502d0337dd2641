"""Parsing GLB files with trimesh, after rewriting the parts that it would drop or misread."""

import json
import struct
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits
from manitorch.io.appearance import Appearance
from manitorch.io.glb_accessors import FLOAT32, UINT32, Accessors
from manitorch.io.glb_colors import GlbColors
from manitorch.io.glb_deformation import apply_deformations
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.parsed_mesh import ParsedMesh
from manitorch.io.trimesh_scenes import load_scene, merge_appearances, merge_scene

_TRIANGLES = 4
_STRIP = 5
_FAN = 6
_COMPRESSIONS = {
    "KHR_draco_mesh_compression": "Draco",
    "EXT_meshopt_compression": "meshopt",
    "KHR_meshopt_compression": "meshopt",
}
_INSTANCING = "EXT_mesh_gpu_instancing"


def parse_glb(data: bytes) -> ParsedMesh:
    """All the surfaces of the file's scene, as one mesh."""
    accessors = _read_surfaces(data)
    meshes = accessors.document.get("meshes", ())
    primitives = [primitive for mesh in meshes for primitive in mesh["primitives"]]
    # trimesh gets each surface as a list of triangles over float positions, and nothing else.
    for mesh in meshes:
        mesh["primitives"] = [_simplify_primitive(part, accessors) for part in mesh["primitives"]]
    scene = load_scene(accessors.to_glb(), "glb")

    def read_appearance(files: LinkedFiles) -> Appearance | None:
        colors = GlbColors(accessors, files)
        # trimesh makes a body of each primitive, in the file's order.
        sources = dict(zip(map(id, scene.geometry.values()), primitives, strict=True))
        return merge_appearances(
            scene, lambda body: colors.appearance(sources[id(body)], np.asarray(body.faces))
        )

    return ParsedMesh(*merge_scene(scene), read_appearance)


def _read_surfaces(data: bytes) -> Accessors:
    """The checked file, without points and lines, and with its deformations applied."""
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
    accessors = Accessors(document, data[28 + json_length : length])
    for mesh in document.get("meshes", ()):
        mesh["primitives"] = [
            primitive
            for primitive in mesh["primitives"]
            if primitive.get("mode", _TRIANGLES) >= _TRIANGLES
            and "POSITION" in primitive["attributes"]
        ]
    apply_deformations(document, accessors)
    return accessors


def _simplify_primitive(primitive: dict[str, Any], accessors: Accessors) -> dict[str, Any]:
    positions = primitive["attributes"]["POSITION"]
    indices = primitive.get("indices")
    if accessors.needs_decoding(positions):
        positions = accessors.add(accessors.read(positions, 3), FLOAT32, "VEC3")
    mode = primitive.get("mode", _TRIANGLES)
    if mode != _TRIANGLES or indices is None or accessors.needs_decoding(indices):
        count = accessors.document["accessors"][positions]["count"]
        order = np.arange(count) if indices is None else accessors.read(indices, 1)[:, 0]
        indices = accessors.add(_triangle_indices(order, mode), UINT32, "SCALAR")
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
