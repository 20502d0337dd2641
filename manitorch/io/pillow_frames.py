"""The frames of everyday image formats, through Pillow and at their full depth."""

import re
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps

from manitorch.core.limits import MAX_IMAGE_PIXELS, require_image_fits
from manitorch.io.picture import Picture, picture_of

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_DEEP_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}


class PillowFrames:
    """An open file, whose frames are read by their index."""

    def __init__(self, path: Path) -> None:
        self._path, self._image = path, _opened(path)

    def __len__(self) -> int:
        # The further frames of a phone's JPEG are previews.
        return 1 if self._image.format == "MPO" else getattr(self._image, "n_frames", 1)

    def close(self) -> None:
        self._image.close()

    def read(self, index: int) -> Picture:
        image = self._image
        image.seek(index)
        require_image_fits(image.height, image.width)
        if image.format == "PNG" and not index:
            _require_all_png_rows(self._path.read_bytes(), *image.size)
        key = _transparent_key(image)
        levels, white = self._levels(index)
        if levels.shape[2] in (2, 4):
            return picture_of(levels[..., :-1], white, levels[..., -1:] / np.float32(white or 1))
        opaque = None if key is None else (levels != key).any(2, keepdims=True)
        return picture_of(levels, white, opaque)

    def _levels(self, index: int) -> tuple[ndarray, int | None]:
        """``(H, W, channels)`` stored values, and the value of white."""
        image, raw_mode = self._image, _raw_mode(self._image)
        # Pillow keeps only the high byte of 16-bit colour. Naming another layout yields the rest.
        if raw_mode == "LA;16B":
            return self._reread(index, "RGBA").view(">u2"), 65535
        if deep := _DEEP_COLOUR.fullmatch(raw_mode):
            low = self._reread(index, deep[1] + ("L" if deep[2] == "B" else "B"))
            levels = _upright(image).astype(np.uint16) << 8 | low
            return (levels if image.mode == "RGBA" else levels[..., :3]), 65535
        if image.mode == "F":
            return _upright(image), None
        if image.mode.startswith("I"):
            return _upright(image), 65535
        if image.mode in ("L", "LA", "RGB", "RGBA"):
            return _upright(image), 255
        mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
        return _upright(image, mode), 255

    def _reread(self, index: int, raw_mode: str) -> ndarray:
        if index:
            raise ValueError("only the first frame of 16-bit colour can be read; save it as TIFF")
        with _opened(self._path) as image:
            image.tile = [
                t._replace(args=(raw_mode, *t.args[1:]) if type(t.args) is tuple else raw_mode)
                for t in image.tile
            ]
            return _upright(image)


def _opened(path: Path) -> Any:
    # Pillow warns of an attack at sizes that cameras give. Our own limit stands in for that.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            return Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is over the limit of {MAX_IMAGE_PIXELS:,} pixels") from error


def _require_all_png_rows(data: bytes, width: int, height: int) -> None:
    """Pillow leaves rows black, without a word, if the header promises more than there are."""
    missing = height * (1 + (width * data[24] * _PNG_CHANNELS[data[25]] + 7) // 8)
    inflater, position = zlib.decompressobj(), 8
    while missing > 0 and position + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        pending = data[position + 8 : position + 8 + length] if kind == b"IDAT" else b""
        while missing > 0 and (inflated := inflater.decompress(pending, 2**20)):
            missing -= len(inflated)
            pending = inflater.unconsumed_tail
        position += length + 12
    if missing > 0:
        raise ValueError(f"it is truncated, with fewer than {width} x {height} pixels")


def _raw_mode(image: Any) -> str:
    arguments = image.tile[0].args if image.tile else None
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else ""


def _transparent_key(image: Any) -> ndarray | None:
    """The grey level or colour that stands for "transparent", on the scale of ``_levels``."""
    key = image.info.get("transparency")
    if key is None or image.mode == "P":
        return None
    top = {"1": 1, "L;2": 3, "L;4": 15}.get(_raw_mode(image))
    return np.array(key if top is None else (key & top) * 255 // top)


def _upright(image: Image.Image, mode: str | None = None) -> ndarray:
    image.load()
    turned = ImageOps.exif_transpose(image)
    return np.atleast_3d(np.array(turned if mode is None else turned.convert(mode)))
