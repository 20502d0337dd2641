"""An image file to its frames, with errors that name the file."""

import contextlib
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from manitorch.io.picture import Picture

FRAMES = ("first", "all")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Codecs raise RuntimeError, and their messages tell the cause as the others' do.
_TOLD = (OSError, SyntaxError, ValueError, EOFError, RuntimeError, zlib.error)
_UNTOLD = (LookupError, TypeError, ArithmeticError, AttributeError, AssertionError, struct.error)


def count_frames(path: Path, frames: str) -> int:
    """How many pictures ``decode`` gives."""
    if frames == "first":
        return 1
    with _opened(path, frames) as file:
        return len(file)


def decode(path: Path, frames: str) -> Iterator[Picture]:
    """The first frame of a file, or all of them."""
    with _opened(path, frames) as file:
        if frames == "first" and len(file) > 1:
            message = f"{path} has {len(file)} frames; reading the first"
            warnings.warn(f"{message}, without frames='all' or --frames all", stacklevel=2)
        elif frames == "all" and hasattr(file, "hides_a_stack") and file.hides_a_stack():
            message = f"{path} is marked as one colour image; if its planes are frames, write it"
            warnings.warn(f"{message} with photometric='minisblack'", stacklevel=2)
        for index in range(len(file) if frames == "all" else 1):
            yield file.read(index)


@contextlib.contextmanager
def _opened(path: Path, frames: str) -> Iterator[Any]:
    from manitorch.io.pillow_frames import PillowFrames

    with open(path, "rb") as stream:
        is_tiff = stream.read(4) in _TIFF_MARKS
    try:
        if is_tiff:
            from manitorch.io.tiff_frames import TiffFrames
        file = TiffFrames(path, whole=frames == "all") if is_tiff else PillowFrames(path)
        with contextlib.closing(file):
            yield file
    except _TOLD as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error
    except _UNTOLD as error:
        cause = "it is truncated, or its header is damaged"
        raise ValueError(f"{path} cannot be read as an image: {cause}") from error
