"""One image file to upright floating-point planes, at the file's full depth."""

import re
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps

from manitorch.core.limits import MAX_IMAGE_PIXELS

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_DEEP_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
_TIFF_BITS = 258


def decode(path: Path) -> tuple[ndarray, ndarray | None]:
    """``(H, W, 1 or 3)`` values in [0, 1], and the ``(H, W, 1)`` opacity if there is any."""
    try:
        with Image.open(path, formats=_FORMATS) as image:
            _check_header(image, path)
            key = _transparent_key(image)
            levels, white = _levels(image, path)
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path} is over the limit of {MAX_IMAGE_PIXELS:,} pixels") from error
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, SyntaxError, ValueError, EOFError, struct.error, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error
    values = levels.astype(np.float32) / np.float32(white)
    if not np.isfinite(values).all():
        raise ValueError(f"{path} holds NaN or infinite pixels; replace them")
    if values.shape[2] in (2, 4):
        return values[..., :-1], values[..., -1:]
    return values, None if key is None else (levels != key).any(2, keepdims=True).astype("f4")


def _check_header(image: Any, path: Path) -> None:
    width, height = image.size
    if width * height > MAX_IMAGE_PIXELS:
        raise ValueError(f"{width} x {height} is over the limit of {MAX_IMAGE_PIXELS:,} pixels")
    if image.format == "PNG":
        _require_all_png_rows(path.read_bytes(), width, height)
    # The further frames of a phone's JPEG are previews.
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
        warnings.warn(f"{path} has {image.n_frames} frames; reading the first", stacklevel=2)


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


def _levels(image: Any, path: Path) -> tuple[ndarray, float]:
    """``(H, W, channels)`` stored values, and the value of white."""
    raw_mode = _raw_mode(image)
    # Pillow keeps only the high byte of 16-bit colour. Naming another layout yields the rest.
    if raw_mode == "LA;16B":
        return _reread(path, "RGBA").view(">u2"), 65535
    if deep := _DEEP_COLOUR.fullmatch(raw_mode):
        low = _reread(path, deep[1] + ("L" if deep[2] == "B" else "B"))
        levels = _upright(image).astype(np.uint16) << 8 | low
        return (levels if image.mode == "RGBA" else levels[..., :3]), 65535
    if image.mode == "F":
        return _upright(image), 1
    if image.mode.startswith("I"):
        bits = image.tag_v2[_TIFF_BITS][0] if image.format == "TIFF" else 16
        return _upright(image), 2**bits - 1
    if image.mode in ("L", "LA", "RGB", "RGBA"):
        return _upright(image), 255
    mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
    return _upright(image, mode), 255


def _reread(path: Path, raw_mode: str) -> ndarray:
    image: Any
    with Image.open(path, formats=_FORMATS) as image:
        image.tile = [
            tile._replace(args=(raw_mode, *tile.args[1:]) if type(tile.args) is tuple else raw_mode)
            for tile in image.tile
        ]
        return _upright(image)


def _upright(image: Image.Image, mode: str | None = None) -> ndarray:
    image.load()
    turned = ImageOps.exif_transpose(image)
    return np.atleast_3d(np.array(turned if mode is None else turned.convert(mode)))
