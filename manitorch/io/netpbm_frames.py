"""Reading PBM, PGM, PPM, PAM and PFM files in their own units, which Pillow would rescale."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_image_fits
from manitorch.io.decoded_image import DecodedImage, convert_interleaved

_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|%s)++([^\s#]++)" % _COMMENT
_NEXT_IMAGE = re.compile(rb"\s*(P[1-7Ff])[\s#]")
_PLAIN = (b"P1", b"P2", b"P3")
_BILEVEL = (b"P1", b"P4")
_FLOAT = (b"Pf", b"PF")
_RGB = (b"P3", b"P6", b"PF")
_PAM_FIELDS = (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL")
_DAMAGED_HEADER = "it is truncated, or its header is damaged"


class _Header(NamedTuple):
    """What precedes each image of a file."""

    magic: bytes
    shape: tuple[int, int, int]
    maxval: float  # for floats, a scale whose sign gives the byte order
    end: int

    @property
    def dtype(self) -> np.dtype:
        if self.magic in _FLOAT:
            return np.dtype("<f4" if self.maxval < 0 else ">f4")
        return np.dtype("u1" if self.maxval < 256 else ">u2")

    @property
    def raster_bytes(self) -> int:
        height, width, channels = self.shape
        row_length = (width + 7) // 8 if self.magic == b"P4" else width * channels
        return height * row_length * self.dtype.itemsize


class NetpbmFrames:
    """An open file, whose frames are read by their index. Binary images may follow one another."""

    def __init__(self, path: Path) -> None:
        self._data = path.read_bytes()
        self._headers: list[_Header] = []
        position = 0
        while image := _NEXT_IMAGE.match(self._data, position):
            header = _parse_header(self._data, image[1], image.end(1))
            self._headers.append(header)
            is_last = header.magic in _PLAIN
            position = len(self._data) if is_last else header.end + header.raster_bytes

    def __len__(self) -> int:
        return len(self._headers)

    def close(self) -> None:
        self._data = b""

    def read(self, index: int) -> DecodedImage:
        header = self._headers[index]
        read_raster = _read_plain if header.magic in _PLAIN else _read_binary
        pixels = read_raster(self._data, header)
        if header.magic in _FLOAT:
            return convert_interleaved(pixels[::-1], None)  # its rows run upwards
        if not 0 <= pixels.min() <= pixels.max() <= header.maxval:
            raise ValueError(
                f"its values of {pixels.min()} to {pixels.max()} do not fit its maxval of "
                f"{header.maxval:g}; correct its header or its byte order"
            )
        if header.magic in _BILEVEL:
            return convert_interleaved(np.uint8(255) * (pixels == 0), 255)
        return convert_interleaved(pixels, int(header.maxval))


def _parse_header(data: bytes, magic: bytes, position: int) -> _Header:
    if magic == b"P7":
        fields, end = _parse_pam_fields(data, position)
    else:
        fields, end = _parse_pnm_fields(data, magic, position)
    try:
        width, height, channels = map(int, fields[:3])
        maxval = float(fields[3]) if magic in _FLOAT else int(fields[3])
    except ValueError as error:
        raise ValueError(_DAMAGED_HEADER) from error
    if min(width, height, channels) < 1:
        raise ValueError(_DAMAGED_HEADER)
    if magic not in _FLOAT and not 0 < maxval < 2**16:
        raise ValueError(f"its maxval is {maxval}, outside 1 to 65535")
    require_image_fits(height, width)
    # One whitespace character ends a header, but some writers end all of its lines with two.
    if data.startswith(b"\r\n", position) and data.startswith(b"\r\n", end - 1):
        end += 1
    return _Header(magic, (height, width, channels), maxval, end)


def _parse_pnm_fields(data: bytes, magic: bytes, position: int) -> tuple[list[bytes], int]:
    """The width, height, channels and maxval, and the position of the raster."""
    pattern = _FIELD * (2 if magic in _BILEVEL else 3) + rb"(?:%s)?\s" % _COMMENT
    header = re.compile(pattern).match(data, position)
    if header is None:
        raise ValueError(_DAMAGED_HEADER)
    maxval = b"1" if magic in _BILEVEL else header[3]
    return [header[1], header[2], b"3" if magic in _RGB else b"1", maxval], header.end()


def _parse_pam_fields(data: bytes, position: int) -> tuple[list[bytes], int]:
    """The same for PAM, whose header has a line for each field."""
    last_line = re.compile(rb"^ENDHDR\s", re.MULTILINE).search(data, position)
    if last_line is None:
        raise ValueError(_DAMAGED_HEADER)
    lines = map(bytes.split, data[position : last_line.start()].splitlines())
    fields = {words[0]: words[1] for words in lines if len(words) > 1}
    if fields.get(b"TUPLTYPE", b"").startswith(b"CMYK") or int(fields.get(b"DEPTH", 0)) > 4:
        raise ValueError("its channels are not grey or RGB, with or without alpha; convert it")
    return [fields.get(name, b"") for name in _PAM_FIELDS], last_line.end()


def _read_binary(data: bytes, header: _Header) -> ndarray:
    height, width, _ = header.shape
    raster = memoryview(data)[header.end : header.end + header.raster_bytes]
    if len(raster) < header.raster_bytes:
        raise ValueError(f"it is truncated, with fewer than {width} x {height} pixels")
    rows = np.frombuffer(raster, header.dtype).reshape(height, -1)
    if header.magic == b"P4":
        rows = np.unpackbits(rows, axis=1, count=width)
    return rows.reshape(header.shape)


def _read_plain(data: bytes, header: _Header) -> ndarray:
    height, width, _ = header.shape
    count = math.prod(header.shape)
    text = re.sub(_COMMENT, b"", data[header.end :])
    # The bits of a PBM need no spaces between them.
    numbers = re.findall(rb"\S", text) if header.magic == b"P1" else text.split()
    if len(numbers) < count:
        raise ValueError(f"it is truncated, with fewer than {width} x {height} pixels")
    return np.fromiter(map(int, numbers), np.int32, count).reshape(header.shape)
