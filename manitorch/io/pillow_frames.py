"""Reading the frames of common image formats with Pillow, at their full bit depth.

Pillow cuts colour to 8 bits, so imagecodecs decodes the pixels of deeper PNG and AVIF files.
"""

import functools
import io
import re
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import torch
from numpy import ndarray
from PIL import Image, UnidentifiedImageError

from manitorch.core.limits import MAX_IMAGE_PIXELS, require_image_fits
from manitorch.core.memory import require_memory
from manitorch.io.decoded_image import DecodedImage, convert_interleaved, convert_pixels
from manitorch.io.formats import why_unreadable
from manitorch.io.logs import silence_logger
from manitorch.io.orientation import (
    apply_orientation,
    find_orientation,
    hide_avif_exif,
    split_jpeg_exif,
)

_OTHER_FORMATS = ("PNG", "BMP", "WEBP", "GIF")  # those that ``identify`` leaves to Pillow
_AV1_CONFIGURATION = re.compile(rb"av1C\x81.(.)", re.DOTALL)  # up to its flags of bit depth
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by the header's colour type


class PillowFrames:
    """An open file, whose frames are read by their index."""

    def __init__(self, path: Path, file_format: str | None) -> None:
        self._path = path
        self._image = _open_image(path, file_format)

    def __len__(self) -> int:
        # The extra frames of a phone's JPEG are previews.
        return 1 if self._image.format == "MPO" else getattr(self._image, "n_frames", 1)

    def close(self) -> None:
        self._image.close()

    def read(self, index: int) -> DecodedImage:
        image = self._image
        image.seek(index)
        require_image_fits(image.height, image.width)
        if image.format == "PNG":
            pixels, full_scale = self._read_png(index)
        elif image.format == "AVIF":
            pixels, full_scale = self._read_avif(index)
        else:
            pixels, full_scale = _read_pixels(image)
        if image.format != "TIFF":  # which Pillow orients as it loads
            pixels = apply_orientation(pixels, find_orientation(image.info))
        key = image.info.get("transparency")
        if key is None or pixels.shape[2] in (2, 4):
            return convert_interleaved(pixels, full_scale)
        key = 255 * bool(key) if image.mode == "1" else np.bitwise_and(key, full_scale)
        return convert_pixels(pixels, full_scale, (pixels != key).any(2, keepdims=True))

    @functools.cached_property
    def _data(self) -> bytes:
        return self._path.read_bytes()

    @functools.cached_property
    def _avif_frames(self) -> ndarray:
        """All at once, as imagecodecs crashes when it is asked for one frame of a sequence."""
        image = self._image
        size = 2 * len(self) * image.height * image.width * len(image.getbands())
        require_memory(size, torch.device("cpu"), "decoding its frames", "split it")
        frames = imagecodecs.avif_decode(self._data)
        return frames if len(self) > 1 else frames[None]

    def _read_png(self, index: int) -> tuple[ndarray, int]:
        bit_depth, colour_type = self._data[24:26]
        channels = _PNG_CHANNELS[colour_type]
        if not index:
            width, height = self._image.size
            _require_all_png_rows(self._data, width, height, bit_depth * channels)
        # Loading also finds the metadata that follows the pixels.
        pixels, full_scale = _read_pixels(self._image)
        if bit_depth == 16 and channels > 1:
            if index:
                raise ValueError(
                    "only the first frame of 16-bit colour can be read; save it as TIFF"
                )
            with silence_logger("imagecodecs"):  # libpng warns of every interlaced file
                return imagecodecs.png_decode(self._data), 65535
        if bit_depth in (2, 4) and self._image.mode == "L":  # Pillow stretches these to 8 bits
            full_scale = 2**bit_depth - 1
            return pixels // (255 // full_scale), full_scale
        return pixels, full_scale

    def _read_avif(self, index: int) -> tuple[ndarray, int]:
        bit_depth = _avif_bit_depth(self._data)
        if bit_depth == 8:
            return _read_pixels(self._image)
        pixels = np.atleast_3d(self._avif_frames[index])
        return pixels, 255 if pixels.dtype == np.uint8 else 2**bit_depth - 1


def _open_image(path: Path, file_format: str | None) -> Any:
    source: Path | io.BytesIO = path
    exif = None
    # Pillow parses the EXIF of these formats as it opens them, and fails on a mistyped tag.
    if file_format == "JPEG":
        data, exif = split_jpeg_exif(path.read_bytes())
        source = io.BytesIO(data)
    elif file_format == "AVIF":
        source = io.BytesIO(hide_avif_exif(path.read_bytes()))
    # Ordinary cameras trigger Pillow's size warning, so MAX_IMAGE_PIXELS replaces it.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            image = Image.open(source, formats=[file_format] if file_format else _OTHER_FORMATS)
        except Image.DecompressionBombError as error:
            raise ValueError(f"it is over the limit of {MAX_IMAGE_PIXELS:,} pixels") from error
        except UnidentifiedImageError as error:
            cause = why_unreadable(path.suffix) or "its format is unknown, or its header is damaged"
            raise ValueError(cause) from error
    if exif:
        image.info["exif"] = exif
    return image


def _read_pixels(image: Image.Image) -> tuple[ndarray, int]:
    """``(H, W, channels)`` values, and their full scale, such as 255."""
    image.load()
    if image.mode.startswith("I"):
        return np.atleast_3d(np.array(image)), 65535
    if image.mode not in ("L", "LA", "RGB", "RGBA"):
        mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
        image = image.convert(mode)
    return np.atleast_3d(np.array(image)), 255


def _avif_bit_depth(data: bytes) -> int:
    configuration = _AV1_CONFIGURATION.search(data)
    flags = ord(configuration[1]) if configuration else 0
    return 12 if flags & 0x20 else 10 if flags & 0x40 else 8


def _require_all_png_rows(data: bytes, width: int, height: int, pixel_bits: int) -> None:
    """Pillow silently leaves rows black if the header declares more than the file holds."""
    missing_bytes = height * (1 + (width * pixel_bits + 7) // 8)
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
