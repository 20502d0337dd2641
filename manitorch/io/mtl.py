"""The diffuse colours and textures of MTL files, which hold an OBJ file's materials."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.io.color_values import unit_colors
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.mesh_text import split_keyword, text_lines, without_comment
from manitorch.io.textures import Texture, Wrap

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MAP_OPTION = re.compile(
    rf"-(o|s|t|mm)((?:\s+{_NUMBER}){{1,3}})\s+"
    r"|-(blendu|blendv|bm|boost|cc|clamp|colorspace|imfchan|texres|type)\s+(\S+)\s+"
)


class DiffuseMap(NamedTuple):
    """A texture, which is sampled at ``scale * uv + offset``."""

    texture: Texture
    scale: ndarray
    offset: ndarray


class Material:
    """The statements of one material. They are parsed on demand, so an unused one does no harm."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.statements: dict[str, str] = {}

    def color(self) -> ndarray | None:
        """``Kd``, as sRGB."""
        text = self.statements.get("kd")
        if text is None:
            return None
        words = text.split()
        if len(words) not in (1, 3, 4) or not all(re.fullmatch(_NUMBER, word) for word in words):
            raise ValueError(f"{self.path} has 'Kd {text}', which is not an RGB colour")
        values = np.resize(np.array(words[:3], np.float64), 3)
        # A reflectance may be set a little above 1, to brighten it.
        color = unit_colors(values.clip(max=1) if values.max() < 2 else values)
        is_placeholder = "map_kd" in self.statements and not color.any()  # as Maya writes it
        return None if is_placeholder else color

    def diffuse_map(self, files: LinkedFiles) -> DiffuseMap | None:
        """``map_Kd``, if there is one and its image is found."""
        name = self.statements.get("map_kd")
        if not name:
            return None
        options = {}
        while option := _MAP_OPTION.match(name):
            options[option[1] or option[3]] = (option[2] or option[4]).split()
            name = name[option.end() :]
        image = files.image(name, self.path.parent)
        if image is None:
            return None
        wrap: Wrap = "clamp" if options.get("clamp") == ["on"] else "repeat"
        scale = np.array([*options.get("s", ()), 1, 1][:2], np.float64)
        offset = np.array([*options.get("o", ()), 0, 0][:2], np.float64)
        return DiffuseMap(Texture(image, (wrap, wrap)), scale, offset)


def read_materials(names: str, files: LinkedFiles) -> dict[str, Material]:
    """The materials of an ``mtllib`` statement: one name, which may hold spaces, or several."""
    if path := files.find(names):
        return _parse_mtl(path, files)
    materials: dict[str, Material] = {}
    for name in re.split(r"(?i)(?<=\.mtl)\s+", without_comment(names)):
        if path := files.find(name):
            materials = _parse_mtl(path, files) | materials
        else:
            files.report_missing(f"the material file {name}")
    return materials


def _parse_mtl(path: Path, files: LinkedFiles) -> dict[str, Material]:
    materials = {}
    material = Material(path)  # takes any statements before the first name
    for line in text_lines(files.read(path), name_keywords=(b"newmtl", b"map_")):
        keyword, rest = split_keyword(line)
        if keyword.lower() == "newmtl":
            material = materials[rest] = Material(path)
        else:
            material.statements[keyword.lower()] = rest
    return materials
