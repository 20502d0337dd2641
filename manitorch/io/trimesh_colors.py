"""The colours of a trimesh object."""

from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.io.appearance import Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.textures import Texture, TextureImage, rgb_pixels

# What trimesh fills in where a mesh has no colour, and where it has no texture.
_DEFAULT_COLOR = 102
_DEFAULT_TEXEL = 100


class TrimeshColors:
    """Reads the appearance of bodies, which may share images."""

    def __init__(self) -> None:
        self._textures: dict[int, Texture | None] = {}  # by the id of a Pillow image

    def appearance(self, body: Any) -> Appearance | None:
        visual = getattr(body, "visual", None)
        kind = getattr(visual, "kind", None)
        if visual is None or kind is None:
            return None
        faces = np.asarray(body.faces)
        if kind == "texture":
            return self._from_materials(visual, faces)
        values = np.asarray(visual.vertex_colors if kind == "vertex" else visual.face_colors)[:, :3]
        if len(values) != len(body.vertices if kind == "vertex" else faces):
            raise ValueError(f"there are {len(values)} {kind} colours, not one for each {kind}")
        if (values == _DEFAULT_COLOR).all():
            return None
        colors = unit_colors(values)
        # trimesh keeps the linear values of a glTF file as they are.
        is_linear = "from_gltf_primitive" in body.metadata
        return Appearance(
            len(faces), colors[faces] if kind == "vertex" else colors[:, None], is_linear
        )

    def _from_materials(self, visual: Any, faces: ndarray) -> Appearance | None:
        materials = getattr(visual.material, "materials", [visual.material])
        indices = np.zeros(len(faces), int)
        if len(materials) > 1 and visual.face_materials is not None:
            indices = np.asarray(visual.face_materials)
        appearance = Appearance(len(faces))
        is_colored = False
        for index, material in enumerate(materials):
            chosen = np.flatnonzero(indices == index)
            is_pbr = hasattr(material, "baseColorFactor")
            color = _pbr_color(material, visual, faces[chosen]) if is_pbr else _diffuse(material)
            if color is not None:
                appearance.corner_colors[chosen] = color
                appearance.is_linear[chosen] = is_pbr
                is_colored = True
            image = getattr(material, "baseColorTexture" if is_pbr else "image", None)
            if image is not None and visual.uv is not None and (texture := self._texture(image)):
                # As in an OBJ file, the texture of a simple material replaces its colour.
                uvs = np.asarray(visual.uv)[faces[chosen], :2]
                appearance.set_texture(chosen, texture, uvs, replace=not is_pbr)
                is_colored = True
        return appearance if is_colored else None

    def _texture(self, image: Any) -> Texture | None:
        if id(image) not in self._textures:
            pixels = rgb_pixels(image)
            is_default = pixels.shape[:2] == (2, 2) and (pixels == _DEFAULT_TEXEL).all()
            self._textures[id(image)] = None if is_default else Texture(TextureImage(pixels))
        return self._textures[id(image)]


def _pbr_color(material: Any, visual: Any, faces: ndarray) -> ndarray:
    factor = material.baseColorFactor
    color = np.ones(3) if factor is None else unit_colors(np.asarray(factor)[:3])
    if "color" in visual.vertex_attributes:
        return color * unit_colors(np.asarray(visual.vertex_attributes["color"])[:, :3])[faces]
    return color


def _diffuse(material: Any) -> ndarray | None:
    color = np.asarray(material.main_color)[:3]
    return None if (color == _DEFAULT_COLOR).all() else unit_colors(color)
