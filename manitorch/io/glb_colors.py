"""The base colours of a GLB file: vertex colours, times a factor, times a texture."""

import base64
import math
import urllib.parse
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.io.appearance import Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.glb_accessors import Accessors
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.textures import Texture, TextureImage, Wrap

_Object = dict[str, Any]  # of the file's JSON
_REPEAT = 10497
_WRAPS: dict[int, Wrap] = {_REPEAT: "repeat", 33071: "clamp", 33648: "mirror"}
_NEAREST = 9728


class GlbColors:
    """Reads the appearance of a file's primitives, which share its images."""

    def __init__(self, accessors: Accessors, files: LinkedFiles) -> None:
        self._accessors = accessors
        self._document = accessors.document
        self._files = files
        self._images: dict[int, TextureImage | None] = {}

    def appearance(self, primitive: _Object, faces: ndarray) -> Appearance | None:
        """``faces`` are the primitive's triangles, as indices into its own vertices."""
        attributes = primitive["attributes"]
        if "material" not in primitive and "COLOR_0" not in attributes:
            return None
        factor, reference = self._base_color(primitive)
        colors = factor
        if "COLOR_0" in attributes:
            colors = factor * self._vertex_colors(attributes)[faces]
        appearance = Appearance(len(faces), colors, is_linear=True)
        if reference is not None:
            uvs = self._texture_coordinates(attributes, reference)
            if uvs is not None and (texture := self._texture(reference["index"])):
                appearance.set_texture(slice(None), texture, uvs[faces])
        return appearance

    def _base_color(self, primitive: _Object) -> tuple[ndarray, _Object | None]:
        """The material's factor, and its reference to a texture."""
        index = primitive.get("material")
        material = {} if index is None else self._document["materials"][index]
        model = material.get("extensions", {}).get("KHR_materials_pbrSpecularGlossiness")
        prefix = "diffuse"
        if model is None:
            model, prefix = material.get("pbrMetallicRoughness", {}), "baseColor"
        red, green, blue, *_ = model.get(f"{prefix}Factor", (1, 1, 1))
        return unit_colors(np.array([red, green, blue], np.float64)), model.get(f"{prefix}Texture")

    def _vertex_colors(self, attributes: _Object) -> ndarray:
        values = self._read_attribute(attributes, "COLOR_0", {"VEC3": 3, "VEC4": 4})[:, :3]
        return unit_colors(values)

    def _texture_coordinates(self, attributes: _Object, reference: _Object) -> ndarray | None:
        transform = reference.get("extensions", {}).get("KHR_texture_transform", {})
        name = f"TEXCOORD_{transform.get('texCoord', reference.get('texCoord', 0))}"
        if name not in attributes:
            self._files.report_missing(f"the texture coordinates {name}")
            return None
        uvs = self._read_attribute(attributes, name, {"VEC2": 2}).astype(np.float64)
        u, v = (uvs * transform.get("scale", 1)).T
        angle = transform.get("rotation", 0)
        cos, sin = math.cos(angle), math.sin(angle)
        offset_u, offset_v = transform.get("offset", (0, 0))
        u, v = cos * u + sin * v + offset_u, cos * v - sin * u + offset_v
        return np.stack([u, 1 - v], 1)  # glTF's v points down

    def _read_attribute(self, attributes: _Object, name: str, widths: dict[str, int]) -> ndarray:
        accessor = self._document["accessors"][attributes[name]]
        vertex_count = self._document["accessors"][attributes["POSITION"]]["count"]
        if accessor["type"] not in widths or accessor["count"] != vertex_count:
            raise ValueError(f"its {name} does not fit its {vertex_count} vertices")
        return self._accessors.read(attributes[name], widths[accessor["type"]])

    def _texture(self, index: int) -> Texture | None:
        texture = self._document["textures"][index]
        webp = texture.get("extensions", {}).get("EXT_texture_webp", {})
        source = texture.get("source", webp.get("source"))
        if source is None:
            self._files.report_missing(f"a PNG, JPEG or WebP image for texture {index}")
            return None
        if source not in self._images:
            self._images[source] = self._read_image(source)
        image = self._images[source]
        if image is None:
            return None
        sampler = self._document["samplers"][texture["sampler"]] if "sampler" in texture else {}
        wrap = (_WRAPS[sampler.get("wrapS", _REPEAT)], _WRAPS[sampler.get("wrapT", _REPEAT)])
        return Texture(image, wrap, is_nearest=sampler.get("magFilter") == _NEAREST)

    def _read_image(self, index: int) -> TextureImage | None:
        image = self._document["images"][index]
        if "bufferView" in image:
            view = self._document["bufferViews"][image["bufferView"]]
            start = view.get("byteOffset", 0)
            content = self._accessors.binary[start : start + view["byteLength"]]
        elif image["uri"].startswith("data:"):
            content = base64.b64decode(image["uri"].partition(",")[2])
        else:
            return self._files.image(urllib.parse.unquote(image["uri"]))
        return TextureImage(content, f"in image {index}")
