"""The colour at every point of a mesh's surface, whichever way its source stored it."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from manitorch.io.color_values import linear_to_srgb, srgb_to_linear
from manitorch.io.textures import Texture

NEUTRAL_GREY = 0.8  # for the uncoloured parts of a coloured mesh


class Appearance:
    """Colours at the corners of each face, which are interpolated and multiplied by its texture.

    Args:
        corner_colors: in [0, 1]; anything that broadcasts to ``(F, 3, 3)``, by face, corner and
            channel.
        is_linear: whether those are linear intensities, as in glTF, and not sRGB values. They are
            then interpolated and multiplied as such.
    """

    def __init__(
        self,
        face_count: int,
        corner_colors: ndarray | float = NEUTRAL_GREY,
        is_linear: bool = False,
    ) -> None:
        self.corner_colors = np.empty((face_count, 3, 3), np.float32)
        self.corner_colors[:] = corner_colors
        self.is_linear = np.full(face_count, is_linear)
        self.textures: list[Texture] = []
        self.texture_indices = np.full(face_count, -1, np.int32)  # -1 for a face without one
        self.corner_uvs: ndarray | None = None

    def __len__(self) -> int:
        return len(self.corner_colors)

    def set_texture(
        self, faces: ndarray | slice, texture: Texture, corner_uvs: ndarray, replace: bool = False
    ) -> None:
        """Map a texture onto some faces. It multiplies their colours, or with ``replace`` not."""
        if not (np.abs(corner_uvs) <= np.finfo(np.float32).max).all():
            raise ValueError("a texture coordinate is NaN or infinite")
        if self.corner_uvs is None:
            self.corner_uvs = np.zeros((len(self), 3, 2), np.float32)
        if texture not in self.textures:
            self.textures.append(texture)
        self.corner_uvs[faces] = corner_uvs
        self.texture_indices[faces] = self.textures.index(texture)
        if replace:
            self.corner_colors[faces] = 1

    def colors_at(self, face_indices: ndarray, barycentric: ndarray) -> ndarray:
        """``(n, 3)`` float32 sRGB in [0, 1], for ``(n,)`` faces and ``(n, 3)`` corner weights."""
        weights = np.asarray(barycentric, np.float64)
        colors = np.einsum("nk,nkc->nc", weights, self.corner_colors[face_indices]).clip(0, 1)
        is_linear = self.is_linear[face_indices]
        if self.corner_uvs is not None:
            uvs = np.einsum("nk,nkc->nc", weights, self.corner_uvs[face_indices])
            texels = self._sample_textures(self.texture_indices[face_indices], uvs)
            texels[is_linear] = srgb_to_linear(texels[is_linear])
            colors *= texels
        colors[is_linear] = linear_to_srgb(colors[is_linear])
        return colors.clip(0, 1).astype(np.float32)

    @property
    def varies(self) -> ndarray:
        """``(F,)``: whether a face has unequal corner colours, or spans a non-uniform texture."""
        varies = _corners_differ(self.corner_colors)
        if self.corner_uvs is not None:
            # The last entry is for the index -1.
            has_detail = np.array([*(not t.image.is_uniform for t in self.textures), False])
            varies |= has_detail[self.texture_indices] & _corners_differ(self.corner_uvs)
        return varies

    def decode_textures(self) -> None:
        """Raises ``ValueError`` now, and not at the first sample, if a texture is damaged."""
        for texture in self.textures:
            _ = texture.image.pixels

    def _sample_textures(self, texture_indices: ndarray, uvs: ndarray) -> ndarray:
        texels = np.ones((len(uvs), 3))
        for index, texture in enumerate(self.textures):
            chosen = np.flatnonzero(texture_indices == index)
            texels[chosen] = texture.sample(uvs[chosen])
        return texels


def concatenate_appearances(
    parts: Sequence[Appearance | None], face_counts: Sequence[int]
) -> Appearance | None:
    """The appearance of several bodies, whose faces follow one another."""
    if all(part is None for part in parts):
        return None
    if len(parts) == 1:
        return parts[0]
    whole = Appearance(sum(face_counts))
    for part, end in zip(parts, np.cumsum(face_counts), strict=True):
        if part is None:
            continue
        faces = np.arange(end - len(part), end)
        whole.corner_colors[faces] = part.corner_colors
        whole.is_linear[faces] = part.is_linear
        for index, texture in enumerate(part.textures):
            assert part.corner_uvs is not None
            chosen = part.texture_indices == index
            whole.set_texture(faces[chosen], texture, part.corner_uvs[chosen])
    return whole


def _corners_differ(values: ndarray) -> ndarray:
    return np.asarray((values[:, 1:] != values[:, :1]).any(axis=(1, 2)))
