"""The frames of a TIFF file: where they lie, whether they are whole, and their samples."""

import contextlib
import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffFileError

from manitorch.core.limits import require_image_fits
from manitorch.core.memory import require_memory
from manitorch.io import tiff_tags
from manitorch.io.picture import Picture
from manitorch.io.pillow_frames import PillowFrames


class _Frame(NamedTuple):
    """Where a frame lies: in which page, at which depth, and from which sample on."""

    page: Any
    layer: int
    sample: int
    repeat: int = 0  # a large stack may describe one page only, and store the rest behind it


class TiffFrames:
    """An open file, whose frames are read by their index.

    A frame is a page, a layer of a volume, or one of several grey channels. Previews are none.
    """

    def __init__(self, path: Path, whole: bool) -> None:
        self._path = path
        self._latest: tuple[tuple[int, int], ndarray] | None = None
        with contextlib.ExitStack() as stack:
            # tifffile logs what it finds odd and reads on. What matters is checked here.
            log = logging.getLogger("tifffile")
            log.addFilter(self._mute)
            stack.callback(log.removeFilter, self._mute)
            try:
                self._file: Any = stack.enter_context(TiffFile(path, is_ome=False))
                self._frames = self._listed(whole)
            except TiffFileError as error:
                raise ValueError(f"it is truncated or damaged ({error})") from error
            self.close = stack.pop_all().close

    def __len__(self) -> int:
        return len(self._frames)

    def hides_a_stack(self) -> bool:
        """Whether it is what tifffile writes, by default, for a stack of three or four frames."""
        page = self._frames[0].page
        planar = page.photometric == PHOTOMETRIC.RGB and page.shaped[0] > 1
        return len(self) == 1 and planar and bool(page.is_shaped)

    def read(self, index: int) -> Picture:
        page, layer, sample, repeat = self._frames[index]
        require_image_fits(page.imagelength, page.imagewidth)
        tiff_tags.require_supported(page)
        self._require_whole(page)
        require_memory(page.nbytes, torch.device("cpu"), "a page of it", "split it")
        try:
            if tiff_tags.is_for_pillow(page):
                return self._by_pillow(page)
            planes = self._samples(page, repeat)[:, layer]
        except (RuntimeError, ValueError, OSError) as error:
            if page.compression == COMPRESSION.NONE:
                raise
            # libtiff knows dialects that tifffile does not, such as JPEG in planes.
            if tiff_tags.suits_pillow(page) and not tiff_tags.is_for_pillow(page):
                with contextlib.suppress(OSError, ValueError):
                    return self._by_pillow(page)
            kind = tiff_tags.name_of(page.compression)
            raise ValueError(f"its {kind} data is damaged or unusual ({error})") from error
        samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, 2)
        return tiff_tags.picture_from(page, samples, sample)

    def _by_pillow(self, page: Any) -> Picture:
        with contextlib.closing(PillowFrames(self._path)) as frames:
            return frames.read(page.index)

    def _samples(self, page: Any, repeat: int) -> ndarray:
        """``(planes, depth, H, W, samples)``, where the first or the last is 1."""
        if self._latest is None or self._latest[0] != (page.index, repeat):
            stored = self._stored(page, repeat) if page.is_final else page.asarray(squeeze=False)
            self._latest = (page.index, repeat), stored
        return self._latest[1]

    def _mute(self, _: logging.LogRecord) -> bool:
        return False

    def _listed(self, whole: bool) -> list[_Frame]:
        file = self._file
        pages = [file.pages.get(index, aspage=True) for index in range(len(file.pages))]
        if not pages:
            raise ValueError("it is truncated or empty, with no page")
        if whole and not self._ends_properly():
            raise ValueError(f"it is truncated or damaged after page {len(pages)}")
        pages = [p for p in pages if not (p.is_reduced or p.is_mask)] or pages[:1]
        repeats = self._promised(pages[0]) if len(pages) == 1 and pages[0].is_final else 1
        counted = (file.imagej_metadata or {}).get("images", 1) if whole else 1
        if counted > len(pages) * repeats:
            raise ValueError(f"it is truncated, with fewer than its {counted} frames")
        return [
            _Frame(page, layer, sample, repeat)
            for page in pages
            for repeat in range(repeats)
            for layer in range(page.imagedepth)
            for sample in tiff_tags.first_samples(page)
        ]

    def _ends_properly(self) -> bool:
        """Whether the last page that could be read points to no further one."""
        handle, size = self._file.filehandle, self._file.tiff.offsetsize
        handle.seek(self._file.pages.next_page_offset)
        return bool(handle.read(size) == bytes(size))

    def _promised(self, page: Any) -> int:
        """How many pages' worth of data a lone page stands for."""
        file = self._file
        if not (file.is_imagej or file.is_shaped or file.is_stk) or not page.size:
            return 1
        return max(file.series[0].size // page.size, 1)

    def _require_whole(self, page: Any) -> None:
        """tifffile, or a codec, would fill in what is missing."""
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        cut = page.compression != COMPRESSION.NONE and max(ends) > self._file.filehandle.size
        # A tile may be left out for being blank, but a missing strip is a write that failed.
        cut |= not (page.is_final or (any if page.is_tiled else all)(page.databytecounts))
        if cut or min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(page.chunked):
            raise ValueError(
                f"it is truncated, with fewer than {page.imagewidth} x {page.imagelength} pixels"
            )

    def _stored(self, page: Any, repeat: int) -> ndarray:
        handle, start = self._file.filehandle, page.dataoffsets[0] + repeat * page.nbytes
        if start + page.nbytes > handle.size:
            raise ValueError(
                f"it is truncated, with {handle.size:,} of {start + page.nbytes:,} bytes"
            )
        handle.seek(start)
        kind = self._file.byteorder + page.dtype.char
        return handle.read_array(kind, page.size).reshape(page.shaped)
