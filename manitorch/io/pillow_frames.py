"""Reading the frames of common image formats with Pillow, at their full bit depth."""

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
from manitorch.io.decoded_image import DecodedImage, convert_pixels

# tifffile reads TIFF first, and leaves to Pillow only the variants that it cannot decode.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_COLOUR_16_BIT = re.compile(r"(RGB[AX]?;16)([BLN])")
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by the header's colour type


class PillowFrames:
    """An open file, whose frames are read by their index."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._image = _open_image(path)

    def __len__(self) -> int:
        # The extra frames of a phone's JPEG are previews.
        return 1 if self._image.format == "MPO" else getattr(self._image, "n_frames", 1)

    def close(self) -> None:
        self._image.close()

    def read(self, index: int) -> DecodedImage:
        image = self._image
        image.seek(index)
        require_image_fits(image.height, image.width)
        if image.format == "PNG" and not index:
            _require_all_png_rows(self._path.read_bytes(), *image.size)
        key = _transparent_key(image)
        pixels, full_scale = self._read_pixels(index)
        if pixels.shape[2] in (2, 4):
            return convert_pixels(
                pixels[..., :-1], full_scale, pixels[..., -1:] / np.float32(full_scale or 1)
            )
        opaque = None if key is None else (pixels != key).any(2, keepdims=True)
        return convert_pixels(pixels, full_scale, opaque)

    def _read_pixels(self, index: int) -> tuple[ndarray, int | None]:
        """``(H, W, channels)`` stored values, and their full scale, such as 255."""
        image = self._image
        raw_mode = _raw_mode(image)
        # Pillow keeps only the high byte of 16-bit colour. Another raw mode gives the low byte.
        if raw_mode == "LA;16B":
            return self._read_with_raw_mode(index, "RGBA").view(">u2"), 65535
        if parts := _COLOUR_16_BIT.fullmatch(raw_mode):
            channels, byte_order = parts.groups()
            low_bytes = self._read_with_raw_mode(
                index, channels + ("L" if byte_order == "B" else "B")
            )
            pixels = _oriented_pixels(image).astype(np.uint16) << 8 | low_bytes
            return (pixels if image.mode == "RGBA" else pixels[..., :3]), 65535
        if image.mode == "F":
            return _oriented_pixels(image), None
        if image.mode.startswith("I"):
            return _oriented_pixels(image), 65535
        if image.mode in ("L", "LA", "RGB", "RGBA"):
            return _oriented_pixels(image), 255
        mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
        return _oriented_pixels(image, mode), 255

    def _read_with_raw_mode(self, index: int, raw_mode: str) -> ndarray:
        if index:
            raise ValueError("only the first frame of 16-bit colour can be read; save it as TIFF")
        with _open_image(self._path) as image:
            image.tile = [
                tile._replace(
                    args=(raw_mode, *tile.args[1:]) if type(tile.args) is tuple else raw_mode
                )
                for tile in image.tile
            ]
            return _oriented_pixels(image)


def _open_image(path: Path) -> Any:
    # Ordinary cameras trigger Pillow's size warning, so MAX_IMAGE_PIXELS replaces it.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            return Image.open(path, formats=_FORMATS)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is over the limit of {MAX_IMAGE_PIXELS:,} pixels") from error


def _require_all_png_rows(data: bytes, width: int, height: int) -> None:
    """Pillow silently leaves rows black if the header declares more than the file holds."""
    bit_depth, colour_type = data[24:26]
    missing_bytes = height * (1 + (width * bit_depth * _PNG_CHANNELS[colour_type] + 7) // 8)
    inflater = zlib.decompressobj()
    position = 8
    while missing_bytes > 0 and position + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        pending = data[position + 8 : position + 8 + length] if kind == b"IDAT" else b""
        while missing_bytes > 0:
            inflated = inflater.decompress(pending, 2**20)
            if not inflated:
                break
            missing_bytes -= len(inflated)
            pending = inflater.unconsumed_tail
        position += length + 12
    if missing_bytes > 0:
        raise ValueError(f"it is truncated, with fewer than {width} x {height} pixels")


def _raw_mode(image: Any) -> str:
    arguments = image.tile[0].args if image.tile else None
    first = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return first if isinstance(first, str) else ""


def _transparent_key(image: Any) -> ndarray | None:
    """The grey level or colour that means "transparent", on the scale of ``_read_pixels``."""
    key = image.info.get("transparency")
    if key is None or image.mode == "P":
        return None
    full_scale = {"1": 1, "L;2": 3, "L;4": 15}.get(_raw_mode(image))
    return np.array(key if full_scale is None else (key & full_scale) * 255 // full_scale)


def _oriented_pixels(image: Image.Image, mode: str | None = None) -> ndarray:
    image.load()
    oriented = ImageOps.exif_transpose(image)
    return np.atleast_3d(np.array(oriented if mode is None else oriented.convert(mode)))
