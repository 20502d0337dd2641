"""Decoding the frames of an image file, with errors that name the file."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from manitorch.io.decoded_image import DecodedImage
from manitorch.io.formats import identify, why_unreadable
from manitorch.io.heif_frames import HeifFrames
from manitorch.io.netpbm_frames import NetpbmFrames

FRAMES = ("first", "all")
# The messages of these errors state the cause. Codecs raise RuntimeError.
_DESCRIPTIVE_ERRORS = (OSError, SyntaxError, ValueError, EOFError, RuntimeError, zlib.error)
# Decoders raise these on malformed data, with messages that mean nothing to a user.
_CRASHES = (LookupError, TypeError, ArithmeticError, AttributeError, AssertionError, struct.error)


def count_frames(path: Path, frames: str) -> int:
    """The number of images that ``decode`` yields."""
    if frames == "first":
        return 1
    with open_frames(path, frames) as file:
        return len(file)


def decode(path: Path, frames: str) -> Iterator[DecodedImage]:
    """The first frame of a file, or all of them."""
    with open_frames(path, frames) as file:
        if frames == "first" and len(file) > 1:
            message = f"{path} has {len(file)} frames; reading the first"
            warnings.warn(f"{message} (for all, pass frames='all' or --frames all)", stacklevel=2)
        elif frames == "all":
            warn_if_colours_may_be_frames(path, file)
        for index in range(len(file) if frames == "all" else 1):
            yield file.read(index)


def warn_if_colours_may_be_frames(path: Path, file: Any) -> None:
    if hasattr(file, "may_be_stack") and file.may_be_stack():
        message = f"{path} is marked as one colour image; if its planes are frames, write it"
        warnings.warn(f"{message} with photometric='minisblack'", stacklevel=3)


@contextlib.contextmanager
def open_frames(path: Path, frames: str) -> Iterator[Any]:
    """A reader with a length and ``read(index)``. Errors within the block name the file."""
    file_format = identify(path)
    with (
        naming_decode_errors(path),
        contextlib.closing(_open_reader(path, file_format, frames)) as file,
    ):
        yield file


@contextlib.contextmanager
def naming_decode_errors(path: Path) -> Iterator[None]:
    """Turn a decoder's errors into a ``ValueError`` that names the file."""
    try:
        yield
    except _DESCRIPTIVE_ERRORS as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error
    except _CRASHES as error:
        cause = "it is truncated, or its header is damaged"
        raise ValueError(f"{path} cannot be read as an image: {cause}") from error


def _open_reader(path: Path, file_format: str | None, frames: str) -> Any:
    from manitorch.io.pillow_frames import PillowFrames

    if file_format in ("AVIF", "HEIF") and (cause := why_unreadable(f".{file_format}")):
        raise ValueError(cause)
    if file_format == "TIFF":
        from manitorch.io.tiff_frames import TiffFrames

        return TiffFrames(path, all_frames=frames == "all")
    if file_format == "Netpbm":
        return NetpbmFrames(path)
    if file_format == "HEIF":
        return HeifFrames(path)
    return PillowFrames(path, file_format)
