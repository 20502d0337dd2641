"""Texture images, and sampling them."""

import functools
import io
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_image_fits

Wrap = Literal["repeat", "clamp", "mirror"]
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "DDS", "TGA")


class TextureImage:
    """``(H, W, 3)`` sRGB pixels, or the bytes of an image file, which are decoded on first use."""

    def __init__(self, content: ndarray | bytes, name: str = "") -> None:
        self._content = content
        self._name = name

    @functools.cached_property
    def pixels(self) -> ndarray:
        """uint8, or floats in [0, 1]. The first row is the top one."""
        if isinstance(self._content, ndarray):
            return self._content
        from PIL import Image, UnidentifiedImageError

        try:
            # Pillow warns of large images and of odd metadata, and neither matters here.
            with warnings.catch_warnings(action="ignore"):
                return rgb_pixels(Image.open(io.BytesIO(self._content), formats=_FORMATS))
        except MemoryError:
            raise
        except Exception as error:  # decoders raise errors of many types on malformed data
            is_unknown = isinstance(error, UnidentifiedImageError)
            cause = "its format is unknown, or its header is damaged" if is_unknown else error
            raise ValueError(f"the texture {self._name} cannot be read: {cause}") from error

    @functools.cached_property
    def is_uniform(self) -> bool:
        return bool((self.pixels == self.pixels[0, 0]).all())


def rgb_pixels(image: Any) -> ndarray:
    """A Pillow image as ``(H, W, 3)`` values, without its alpha."""
    require_image_fits(image.height, image.width)
    if image.mode.startswith("I"):  # 16-bit grey, which Pillow's conversion would clip
        grey = np.asarray(image, np.float32).clip(0, 65535) / 65535
        return grey[..., None].repeat(3, axis=2)
    return np.asarray(image.convert("RGBA" if image.mode == "P" else "RGB"))[..., :3]


class Texture(NamedTuple):
    """An image, with OpenGL's conventions: ``(0, 0)`` is its bottom left corner, and v points up.

    Attributes:
        wrap: what lies beyond [0, 1], along u and along v.
        is_nearest: whether the nearest texel is taken, in place of bilinear interpolation.
    """

    image: TextureImage
    wrap: tuple[Wrap, Wrap] = ("repeat", "repeat")
    is_nearest: bool = False

    def sample(self, uvs: ndarray) -> ndarray:
        """``(n, 3)`` colours in [0, 1] at ``(n, 2)`` texture coordinates."""
        pixels = self.image.pixels
        height, width = pixels.shape[:2]
        columns = self._taps(uvs[:, 0] * width, width, self.wrap[0])
        rows = self._taps((1 - uvs[:, 1]) * height, height, self.wrap[1])
        colors = np.zeros((len(uvs), 3))
        for row, row_weight in rows:
            for column, column_weight in columns:
                colors += (row_weight * column_weight)[:, None] * pixels[row, column]
        return colors / 255 if pixels.dtype == np.uint8 else colors

    def _taps(self, positions: ndarray, size: int, wrap: Wrap) -> list[tuple[ndarray, ndarray]]:
        """The indices and weights of the texels that contribute, along one axis."""
        if self.is_nearest:
            return [(_wrap_indices(np.floor(positions), size, wrap), np.ones_like(positions))]
        before = np.floor(positions - 0.5)
        fraction = positions - 0.5 - before
        return [
            (_wrap_indices(before, size, wrap), 1 - fraction),
            (_wrap_indices(before + 1, size, wrap), fraction),
        ]


def _wrap_indices(indices: ndarray, size: int, wrap: Wrap) -> ndarray:
    if wrap == "repeat":
        indices = indices % size
    elif wrap == "mirror":
        indices = indices % (2 * size)
        indices = np.minimum(indices, 2 * size - 1 - indices)
    return indices.clip(0, size - 1).astype(np.int64)
