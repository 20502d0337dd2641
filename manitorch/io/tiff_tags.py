"""Interpreting a TIFF page's pixels by its tags: bit depth, colour, alpha and orientation."""

from typing import Any

import numpy as np
from numpy import ndarray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF

from manitorch.io.decoded_image import DecodedImage, convert_pixels
from manitorch.io.orientation import apply_orientation

_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_MAX_RAMP_STEP = 0.1  # of the brightest colour; the ends of a ramp may differ, to mark saturation
_STACK_REMEDY = "if its planes are frames, write it with photometric='minisblack'"


def name_of(value: Any) -> str:
    """A tag's value by its name, if tifffile knows one."""
    return str(getattr(value, "name", value))


def require_supported(page: Any) -> None:
    """Refuse a page that cannot be converted to grey or RGB unambiguously."""
    colour_space = name_of(page.photometric)
    if page.dtype is None or page.dtype.kind == "c":
        kind = "complex" if page.dtype is not None else f"of {page.bitspersample} bits"
        raise ValueError(f"its samples are {kind}; save them as standard integers or floats")
    if page.photometric not in _COLOUR_CHANNELS:
        raise ValueError(f"its colour space is {colour_space}; convert it to grey or RGB")
    if page.samplesperpixel < _COLOUR_CHANNELS[page.photometric]:
        raise ValueError(f"it has {page.samplesperpixel} channels, too few for {colour_space}")
    if page.photometric == PHOTOMETRIC.SEPARATED and (
        page.tags.valueof("InkSet", 1) != 1 or page.dtype.kind != "u"
    ):
        raise ValueError("its inks are not CMYK in unsigned integers; convert it to RGB")
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is None:
        raise ValueError("its colour space is PALETTE, but it has no palette")
    if needs_pillow(page) and not pillow_can_read(page):
        raise ValueError(
            f"{colour_space} with compression {name_of(page.compression)} is supported only as "
            "interleaved 8-bit samples; convert it to grey or RGB"
        )


def pillow_can_read(page: Any) -> bool:
    """Pillow misreads more than 8 bits, and planar data that libtiff does not convert to RGB."""
    uses_libtiff = page.compression != COMPRESSION.NONE and page.photometric != PHOTOMETRIC.CIELAB
    planar = page.shaped[0] > 1 and not uses_libtiff
    return (
        page.dtype.char in "B?"
        and page.imagedepth == 1
        and len(first_channels(page)) == 1
        and not planar
    )


def needs_pillow(page: Any) -> bool:
    """Whether the page needs a codec or a colour conversion that tifffile lacks."""
    if page.compression not in TIFF.DECOMPRESSORS or page.compression == COMPRESSION.OJPEG:
        return True
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return bool(page.shaped[0] > 1)
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.dtype.kind != "u" or page.subsampling != (1, 1)
    return bool(page.photometric == PHOTOMETRIC.CIELAB)


def _find_alpha(page: Any) -> tuple[int | None, bool]:
    """The index of the alpha channel, and whether the colours are premultiplied by it."""
    if page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4 and not page.extrasamples:
        return 3, False  # as OpenCV writes it
    first_extra = page.samplesperpixel - len(page.extrasamples)
    for channel, kind in enumerate(page.extrasamples, first_extra):
        if kind != EXTRASAMPLE.UNSPECIFIED:
            return channel, kind == EXTRASAMPLE.ASSOCALPHA
    return None, False


def first_channels(page: Any) -> list[int]:
    """The first channel of each frame in a page. Each grey channel is a separate frame."""
    count = page.samplesperpixel if page.photometric in _GREYS else 1
    return [0, *(channel for channel in range(1, count) if channel != _find_alpha(page)[0])]


def _orientation(page: Any) -> int:
    """An image in a SubIFD shares the orientation of its preview."""
    default = page.parent.pages.first.tags.valueof("Orientation", 1) if page.is_subifd else 1
    return page.tags.valueof("Orientation", default)


def interpret_pixels(page: Any, pixels: ndarray, first_channel: int) -> DecodedImage:
    """The frame that starts at ``first_channel`` of a page's ``(H, W, channels)`` stored values."""
    pixels = apply_orientation(pixels, _orientation(page))
    kind = pixels.dtype.kind
    # tifffile scales channels of unequal bit depths, as in RGB565, to the range of their dtype.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * pixels.itemsize
    full_scale = None if kind == "f" else 2**bits - 1
    pixels = pixels.astype(np.uint8) if kind == "b" else pixels
    alpha_channel, premultiplied = _find_alpha(page)
    alpha = None
    if alpha_channel is not None:
        opaque = 1 if full_scale is None else full_scale // 2 if kind == "i" else full_scale
        alpha = pixels[..., alpha_channel, None] / float(opaque)
        if not 0 <= alpha.min() <= alpha.max() <= 1:
            raise ValueError(f"its alpha plane has values outside [0, 1]; {_STACK_REMEDY}")
    colours = pixels[..., first_channel : first_channel + _COLOUR_CHANNELS[page.photometric]]
    if page.photometric == PHOTOMETRIC.PALETTE:
        palette, full_scale = _read_palette(page.colormap)
        image = convert_pixels(palette[colours[..., 0]], full_scale, alpha, premultiplied)
        return image._replace(stored=colours) if has_lookup_table(page) else image
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG:
        colours = _ycbcr_to_rgb(page, colours, 2**bits - 1)
    elif page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED) and kind in "ub":
        if premultiplied:
            raise ValueError("its inks are premultiplied by alpha; convert it to grey or RGB")
        colours = pixels.dtype.type(full_scale) - colours
        if page.photometric == PHOTOMETRIC.SEPARATED:
            colours = colours[..., :3] * (colours[..., 3:] / float(2**bits - 1))
    return convert_pixels(colours, full_scale, alpha, premultiplied)


def has_lookup_table(page: Any) -> bool:
    """Whether its palette is a smooth ramp that colours intensities, as in ImageJ."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.bitspersample != 8:
        return False
    steps = np.abs(np.diff(page.colormap.astype(int))).max(0)
    is_used = np.count_nonzero(steps) > len(steps) / 2
    return bool(is_used and np.quantile(steps, 0.98) <= _MAX_RAMP_STEP * page.colormap.max())


def _ycbcr_to_rgb(page: Any, pixels: ndarray, full_scale: int) -> ndarray:
    def read_rationals(tag: str, default: list[float]) -> ndarray:
        pairs = page.tags.valueof(tag)
        return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])

    middle = (full_scale + 1) // 2
    reference = read_rationals(
        "ReferenceBlackWhite", [0, full_scale, middle, full_scale, middle, full_scale]
    )
    gains = np.array([full_scale, middle - 1, middle - 1]) / (reference[1::2] - reference[::2])
    luma, cb, cr = np.moveaxis((pixels - reference[::2]) * gains, 2, 0)
    luma_red, luma_green, luma_blue = read_rationals("YCbCrCoefficients", [0.299, 0.587, 0.114])
    red = luma + cr * 2 * (1 - luma_red)
    blue = luma + cb * 2 * (1 - luma_blue)
    green = (luma - luma_red * red - luma_blue * blue) / luma_green
    return np.dstack([red, green, blue]).clip(0, full_scale)


def _read_palette(colormap: ndarray) -> tuple[ndarray, int]:
    """``(n, 3)`` colours and their full scale. Many writers fill only one of the two bytes."""
    colours = colormap.T
    if not (colours & 255).any():
        return colours >> 8, 255
    return colours, 255 if colours.max() < 256 else 65535
