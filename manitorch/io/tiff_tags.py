"""What the samples of a TIFF page mean: their depth, colours, opacity and orientation."""

from typing import Any

import numpy as np
from numpy import ndarray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF

from manitorch.io.picture import Picture, picture_of

_COLOURS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_AS_STACK = "if its planes are frames, write it with photometric='minisblack'"


def name_of(value: Any) -> str:
    """A tag's value by its name, if tifffile knows one."""
    return str(getattr(value, "name", value))


def require_supported(page: Any) -> None:
    """Refuse a page whose samples have no sure meaning as grey or RGB."""
    meaning = name_of(page.photometric)
    if page.dtype is None or page.dtype.kind == "c":
        kind = "complex" if page.dtype is not None else f"of {page.bitspersample} bits"
        raise ValueError(f"its samples are {kind}; save real numbers of a usual type")
    if page.photometric not in _COLOURS:
        raise ValueError(f"its colours are {meaning}; convert it to grey or RGB")
    if page.samplesperpixel < _COLOURS[page.photometric]:
        raise ValueError(f"it has {page.samplesperpixel} samples a pixel, too few for {meaning}")
    if page.photometric == PHOTOMETRIC.SEPARATED and (
        page.tags.valueof("InkSet", 1) != 1 or page.dtype.kind != "u"
    ):
        raise ValueError("its inks are not CMYK in unsigned whole numbers; convert it to RGB")
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is None:
        raise ValueError("its colours are PALETTE, but it has no palette")
    if is_for_pillow(page) and not suits_pillow(page):
        raise ValueError(
            f"{meaning} with compression {name_of(page.compression)} is read only as interleaved "
            "8-bit samples; convert it to grey or RGB"
        )


def suits_pillow(page: Any) -> bool:
    """Pillow misreads deeper samples, and planes unless libtiff turns them into RGB for it."""
    by_libtiff = page.compression != COMPRESSION.NONE and page.photometric != PHOTOMETRIC.CIELAB
    planar = page.shaped[0] > 1 and not by_libtiff
    return (
        page.dtype.char in "B?"
        and page.imagedepth == 1
        and len(first_samples(page)) == 1
        and not planar
    )


def is_for_pillow(page: Any) -> bool:
    """Whether it needs a codec or a change of colour space that tifffile has not."""
    if page.compression not in TIFF.DECOMPRESSORS or page.compression == COMPRESSION.OJPEG:
        return True
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return bool(page.shaped[0] > 1)
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.dtype.kind != "u" or page.subsampling != (1, 1)
    return bool(page.photometric == PHOTOMETRIC.CIELAB)


def _alpha(page: Any) -> tuple[int | None, bool]:
    """The sample that holds the opacity, and whether the colours are already multiplied by it."""
    if page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4 and not page.extrasamples:
        return 3, False  # as OpenCV writes it
    for sample, kind in enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)):
        if kind != EXTRASAMPLE.UNSPECIFIED:
            return sample, kind == EXTRASAMPLE.ASSOCALPHA
    return None, False


def first_samples(page: Any) -> list[int]:
    """Where each frame starts among a pixel's samples: grey channels are a frame each."""
    count = page.samplesperpixel if page.photometric in _GREYS else 1
    return [0, *(sample for sample in range(1, count) if sample != _alpha(page)[0])]


def _upright(samples: ndarray, orientation: int) -> ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return samples[::down, ::across]


def picture_from(page: Any, samples: ndarray, first: int) -> Picture:
    """The frame that starts at sample ``first`` of ``(H, W, samples)`` stored values."""
    samples, kind = _upright(samples, page.tags.valueof("Orientation", 1)), samples.dtype.kind
    # Channels of unequal depths, as in RGB565, arrive stretched to a whole type.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * samples.itemsize
    white = None if kind == "f" else 2**bits - 1
    samples = samples.astype(np.uint8) if kind == "b" else samples
    (alpha, premultiplied), opacity = _alpha(page), None
    if alpha is not None:
        opacity = samples[..., alpha, None] / float(white >> (kind == "i") if white else 1)
        if not 0 <= opacity.min() <= opacity.max() <= 1:
            raise ValueError(f"its last plane is marked as opacity, but leaves [0, 1]; {_AS_STACK}")
    levels = samples[..., first : first + _COLOURS[page.photometric]]
    if page.photometric == PHOTOMETRIC.PALETTE:
        palette, white = _palette(page.colormap)
        levels = palette[levels[..., 0]]
    elif page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG:
        levels = _from_ycbcr(page, levels, 2**bits - 1)
    elif page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED) and kind in "ub":
        if premultiplied:
            raise ValueError("it has ink multiplied by opacity; convert it to grey or RGB")
        levels = samples.dtype.type(white) - levels
        if page.photometric == PHOTOMETRIC.SEPARATED:
            levels = levels[..., :3] * (levels[..., 3:] / float(2**bits - 1))
    return picture_of(levels, white, opacity, premultiplied)


def _from_ycbcr(page: Any, levels: ndarray, white: int) -> ndarray:
    def fractions(tag: str, default: list[float]) -> ndarray:
        pairs = page.tags.valueof(tag)
        return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])

    middle = (white + 1) // 2
    codes = fractions("ReferenceBlackWhite", [0, white, middle, white, middle, white])
    spans = np.array([white, middle - 1, middle - 1]) / (codes[1::2] - codes[::2])
    luma, to_blue, to_red = np.moveaxis((levels - codes[::2]) * spans, 2, 0)
    of_red, of_green, of_blue = fractions("YCbCrCoefficients", [0.299, 0.587, 0.114])
    red, blue = luma + to_red * 2 * (1 - of_red), luma + to_blue * 2 * (1 - of_blue)
    green = (luma - of_red * red - of_blue * blue) / of_green
    return np.dstack([red, green, blue]).clip(0, white)


def _palette(colormap: ndarray) -> tuple[ndarray, int]:
    """``(n, 3)`` colours and their white. Many writers put 8 bits in either half of the 16."""
    colours = colormap.T
    if not (colours & 255).any():
        return colours >> 8, 255
    return colours, 255 if colours.max() < 256 else 65535
