"""Listing the frames of a TIFF file, checking that they are complete, and reading them."""

import contextlib
import io
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffFileError

from manitorch.core.limits import require_image_fits
from manitorch.core.memory import require_memory
from manitorch.io import tiff_pages, tiff_tags
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.logs import silence_logger
from manitorch.io.pillow_frames import PillowFrames


class _FrameLocation(NamedTuple):
    """A frame's page, its layer in a volume, and its first channel."""

    page: Any
    layer: int
    channel: int
    block: int  # a large stack may describe one page, and store more blocks of that size after it


class TiffFrames:
    """An open file, whose frames are read by their index.

    A frame is a page, a layer of a volume, or one of several grey channels. Previews are skipped.
    """

    def __init__(self, path: Path, all_frames: bool) -> None:
        self._path = path
        self._cached_block: tuple[tuple[int, int], ndarray] | None = None
        with contextlib.ExitStack() as stack:
            # tifffile logs anomalies and continues. This class checks those that matter.
            stack.enter_context(silence_logger("tifffile"))
            try:
                source = _with_valid_header(path)
                self._file: Any = stack.enter_context(TiffFile(source, is_ome=False))
                self._frames = self._list_frames(all_frames)
            except TiffFileError as error:
                raise ValueError(f"it is truncated or damaged ({error})") from error
            self.close = stack.pop_all().close

    def __len__(self) -> int:
        return len(self._frames)

    def may_be_stack(self) -> bool:
        """Whether it is planar RGB, tifffile's default for a stack of three or four frames."""
        page = self._frames[0].page
        planar = page.photometric == PHOTOMETRIC.RGB and page.shaped[0] > 1
        return len(self) == 1 and planar and bool(page.is_shaped)

    def read(self, index: int) -> DecodedImage:
        page, layer, channel, block = self._frames[index]
        require_image_fits(page.imagelength, page.imagewidth)
        tiff_tags.require_supported(page)
        self._require_complete(page)
        require_memory(page.nbytes, torch.device("cpu"), "a page of it", "split it")
        try:
            if tiff_tags.needs_pillow(page):
                return self._read_with_pillow(page)
            planes = self._read_block(page, block)[:, layer]
        except (RuntimeError, ValueError, OSError) as error:
            if page.compression == COMPRESSION.NONE:
                raise
            # Pillow's libtiff reads variants that tifffile does not, such as planar JPEG.
            if tiff_tags.pillow_can_read(page) and not tiff_tags.needs_pillow(page):
                with contextlib.suppress(OSError, ValueError):
                    return self._read_with_pillow(page)
            codec = tiff_tags.name_of(page.compression)
            raise ValueError(f"its {codec} data is damaged or unsupported ({error})") from error
        pixels = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, 2)
        return tiff_tags.interpret_pixels(page, pixels, channel)

    def _read_with_pillow(self, page: Any) -> DecodedImage:
        if page.is_subifd:
            raise ValueError("Pillow would read its preview")
        with contextlib.closing(PillowFrames(self._path, "TIFF")) as frames:
            return frames.read(page.index)

    def _read_block(self, page: Any, block: int) -> ndarray:
        """``(planes, depth, H, W, channels)`` values, where the first or the last size is 1."""
        if self._cached_block is None or self._cached_block[0] != (page.offset, block):
            values = self._read_raw(page, block) if page.is_final else page.asarray(squeeze=False)
            self._cached_block = (page.offset, block), values
        return self._cached_block[1]

    def _list_frames(self, all_frames: bool) -> list[_FrameLocation]:
        file = self._file
        pages = [file.pages.get(index, aspage=True) for index in range(len(file.pages))]
        if not pages:
            raise ValueError("it is truncated or empty, with no page")
        if all_frames and not tiff_pages.has_end_marker(file):
            raise ValueError(f"it is truncated or damaged after page {len(pages)}")
        pages = tiff_pages.image_pages(file, pages)
        blocks = [
            tiff_pages.count_blocks(file, page, next_page)
            for page, next_page in itertools.pairwise([*pages, None])
        ]
        declared = (file.imagej_metadata or {}).get("images", 1) if all_frames else 1
        if declared > sum(blocks):
            raise ValueError(f"it is truncated, with fewer than its {declared} frames")
        return [
            _FrameLocation(page, layer, channel, block)
            for page, count in zip(pages, blocks, strict=True)
            for block in range(count)
            for layer in range(page.imagedepth)
            for channel in tiff_tags.first_channels(page)
        ]

    def _require_complete(self, page: Any) -> None:
        """Refuse a page with missing data, which tifffile or a codec would silently fill in."""
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        is_compressed = page.compression != COMPRESSION.NONE
        past_end = is_compressed and max(ends) > self._file.filehandle.size
        # A blank tile may be omitted, but an empty strip means that writing failed.
        has_data = any(page.databytecounts) if page.is_tiled else all(page.databytecounts)
        segments = min(len(page.dataoffsets), len(page.databytecounts))
        if past_end or not (page.is_final or has_data) or segments < math.prod(page.chunked):
            raise ValueError(
                f"it is truncated, with fewer than {page.imagewidth} x {page.imagelength} pixels"
            )

    def _read_raw(self, page: Any, block: int) -> ndarray:
        handle = self._file.filehandle
        start = page.dataoffsets[0] + block * page.nbytes
        if start + page.nbytes > handle.size:
            raise ValueError(
                f"it is truncated, with {handle.size:,} of {start + page.nbytes:,} bytes"
            )
        handle.seek(start)
        dtype = self._file.byteorder + page.dtype.char
        return handle.read_array(dtype, page.size).reshape(page.shaped)


def _with_valid_header(path: Path) -> Path | io.BytesIO:
    """Some writers give the version number in the wrong byte order, which tifffile refuses."""
    with open(path, "rb") as stream:
        signature = stream.read(4)
        if signature not in (b"II\0*", b"MM*\0"):
            return path
        return io.BytesIO(signature[:2] + signature[2:][::-1] + stream.read())
