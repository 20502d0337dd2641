"""Finding the pages of a TIFF file that hold its images, and the number of images in each."""

import json
import math
import re
from pathlib import Path
from typing import Any

from tifffile import PHOTOMETRIC, TiffFileError

from manitorch.io.formats import CAMERA_RAW_REMEDY, CAMERA_RAW_SUFFIXES

_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
# Canon and Phase One put these after the TIFF header, and do not mark their previews as such.
_CAMERA_RAW_MARKS = re.compile(rb"CR\x02\0|IIII.waR|MMMMRaw", re.DOTALL)
# A file of previews alone that has one of these keeps its image somewhere else.
_TAGS_OF_A_PREVIEW = ("DNGVersion", "Make", "SubIFDs")


def image_pages(file: Any, pages: list[Any]) -> list[Any]:
    """The pages without masks and previews. A preview's image may be in one of its SubIFDs."""
    candidates = []
    for page in pages:
        larger = _larger_subifds(page) if page.is_reduced or page is pages[0] else []
        candidates += larger or [page]
    if _is_camera_raw(file, candidates):
        raise ValueError(CAMERA_RAW_REMEDY)
    images = [page for page in candidates if not (page.is_reduced or page.is_mask)]
    if images:
        return images
    if not has_end_marker(file) or any(tag in pages[0].tags for tag in _TAGS_OF_A_PREVIEW):
        raise ValueError("only a preview of its image can be read; it is truncated, or camera raw")
    # A level that was copied out of a pyramid is still marked as reduced.
    return [page for page in pages if page.shape == pages[0].shape]


def has_end_marker(file: Any) -> bool:
    """Whether the last page that could be read points to no further one."""
    size = file.tiff.offsetsize
    file.filehandle.seek(file.pages.next_page_offset)
    return bool(file.filehandle.read(size) == bytes(size))


def count_blocks(file: Any, page: Any, next_page: Any) -> int:
    """The number of page-sized blocks of data that a page declares. ``next_page`` may be None."""
    if not page.is_final or not page.size:
        return 1
    # file.series would miss a series that follows a truncated one.
    if '"truncated": true' in (page.shaped_description or ""):
        return max(math.prod(json.loads(page.shaped_description)["shape"]) // page.size, 1)
    if page.index != 0:
        return 1
    if next_page is None and (file.is_imagej or file.is_shaped or file.is_stk):
        return max(file.series[0].size // page.size, 1)
    if file.is_imagej and next_page.is_shaped:  # another series was appended to the stack
        return int(file.imagej_metadata.get("images", 1))
    return 1


def _larger_subifds(page: Any) -> list[Any]:
    try:
        subifds = list(page.pages or ())
    except (TiffFileError, IndexError, TypeError):
        return []  # an editor may keep the tag, and drop what it points to
    area = page.imagelength * page.imagewidth
    return [
        subifd
        for subifd in subifds
        if subifd.imagelength * subifd.imagewidth > area
        or (page.is_reduced and not subifd.is_reduced)
    ]


def _is_camera_raw(file: Any, pages: list[Any]) -> bool:
    file.filehandle.seek(8)
    has_mark = bool(_CAMERA_RAW_MARKS.match(file.filehandle.read(8)))
    has_suffix = Path(file.filename).suffix.lower() in CAMERA_RAW_SUFFIXES
    return has_mark or has_suffix or any(page.photometric in _SENSOR_DATA for page in pages)
