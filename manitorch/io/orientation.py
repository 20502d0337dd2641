"""Finding the orientation tag in an image's metadata, and applying it."""

import re
import struct
from collections.abc import Mapping
from typing import Any

from numpy import ndarray

_ORIENTATION_TAG = 274
_NUMBER_FORMATS = {1: "B", 3: "H", 4: "I", 6: "b", 8: "h", 9: "i", 11: "f"}  # by TIFF field type
_XMP_ORIENTATION = re.compile(r'tiff:Orientation(?:="|>)([1-8])')


def apply_orientation(pixels: ndarray, orientation: int) -> ndarray:
    """``(H, W, ...)`` pixels as they are displayed, by TIFF's and EXIF's codes 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    row_step = -1 if orientation in (3, 4, 7, 8) else 1
    column_step = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::row_step, ::column_step]


def find_orientation(info: Mapping[str, Any]) -> int:
    """The orientation in the ``info`` of a Pillow image: that of EXIF, or else that of XMP."""
    exif = info.get("exif")
    if exif is None and (profile := info.get("Raw profile type exif")):  # ImageMagick's, in a PNG
        exif = bytes.fromhex("".join(profile.split("\n")[3:]))
    if isinstance(exif, bytes) and (orientation := _exif_orientation(exif)):
        return orientation
    in_xmp = _XMP_ORIENTATION.search(str(info.get("XML:com.adobe.xmp") or info.get("xmp")))
    return int(in_xmp[1]) if in_xmp else 1


def split_jpeg_exif(data: bytes) -> tuple[bytes, bytes | None]:
    """A JPEG file without its first EXIF segment, and that segment's content."""
    position = 2
    while segment := re.match(rb"\xff[^\xda\xff](..)", data[position : position + 4], re.DOTALL):
        end = position + 2 + int.from_bytes(segment[1])
        if segment[0].startswith(b"\xff\xe1") and data.startswith(b"Exif\0\0", position + 4):
            return data[:position] + data[end:], data[position + 4 : end]
        position = end
    return data, None


def hide_avif_exif(data: bytes) -> bytes:
    """An AVIF file with its EXIF item renamed. The format keeps its orientation outside EXIF."""
    return re.sub(rb"(infe\x02.{7})Exif", rb"\1skip", data, count=1, flags=re.DOTALL)


def _exif_orientation(exif: bytes) -> int | None:
    """Reads no other tag. Pillow's parser stops at the first one that is malformed."""
    exif = re.sub(rb"^(Exif\0\0)+", b"", exif)
    order = "<" if exif.startswith(b"II") else ">"
    try:
        (directory,) = struct.unpack_from(f"{order}I", exif, 4)
        (count,) = struct.unpack_from(f"{order}H", exif, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            tag, field_type = struct.unpack_from(f"{order}HH", exif, entry)
            if tag == _ORIENTATION_TAG and field_type in _NUMBER_FORMATS:
                return struct.unpack_from(order + _NUMBER_FORMATS[field_type], exif, entry + 8)[0]
    except struct.error:
        pass  # the metadata ends before any orientation
    return None
