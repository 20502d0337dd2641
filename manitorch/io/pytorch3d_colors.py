"""The colours of a pytorch3d ``Meshes`` that holds one mesh."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from manitorch.io.appearance import Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.textures import Texture, TextureImage, Wrap


def pytorch3d_appearance(mesh: Any) -> Appearance | None:
    textures = getattr(mesh, "textures", None)
    if textures is None:
        return None
    faces = mesh.faces_packed().cpu().numpy()
    if hasattr(textures, "verts_features_packed"):
        return Appearance(len(faces), _rgb(textures.verts_features_packed())[faces])
    if hasattr(textures, "verts_uvs_list"):
        return _from_maps(textures, len(faces))
    raise ValueError(f"a {type(textures).__name__} is not read; use TexturesVertex or TexturesUV")


def _from_maps(textures: Any, face_count: int) -> Appearance:
    maps = _rgb(textures.maps_list()[0])
    map_indices = np.zeros(face_count, int)
    if maps.ndim == 4:
        map_indices = textures.maps_ids_list()[0].cpu().numpy()
    else:
        maps = maps[None]
    uvs = textures.verts_uvs_list()[0].detach().cpu().double().numpy()
    if textures.align_corners:  # 0 and 1 are then the centres of the outer texels
        size = np.array([maps.shape[2], maps.shape[1]])
        uvs = (uvs * (size - 1) + 0.5) / size
    corner_uvs = uvs[textures.faces_uvs_list()[0].cpu().numpy()]
    wrap: Wrap = "mirror" if textures.padding_mode == "reflection" else "clamp"
    appearance = Appearance(face_count)
    for index, pixels in enumerate(maps):
        faces = np.flatnonzero(map_indices == index)
        texture = Texture(TextureImage(pixels), (wrap, wrap), textures.sampling_mode == "nearest")
        appearance.set_texture(faces, texture, corner_uvs[faces], replace=True)
    return appearance


def _rgb(values: Tensor) -> ndarray:
    """Grey, RGB or RGBA values along the last axis, as RGB."""
    if values.shape[-1] not in (1, 3, 4):
        raise ValueError(f"its textures have {values.shape[-1]} channels, and not 1, 3 or 4")
    values = values.detach().cpu()[..., :3].expand(*values.shape[:-1], 3)
    return unit_colors((values.float() if values.is_floating_point() else values).numpy())
