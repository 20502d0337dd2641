"""Patterns as screenshots have them, in bytes, and pages to paste them on."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from benchmarks import composed


def _canvas(width, height):
    image = Image.new("L", (int(width), int(height)))
    return image, ImageDraw.Draw(image)


def button(text="OK", size=(160, 48), font_size=13):
    """Ink in [0, 1]: a short word in a wide, flat margin."""
    image, draw = _canvas(*size)
    draw.text((size[0] / 2, size[1] / 2), text, 255, ImageFont.load_default(font_size), "mm")
    return np.asarray(image) / 255


def _word(rng):
    return "".join(rng.choice(list("ABEFGKLPRTYadefgkrty23457"), rng.integers(2, 6)))


def _button(rng):
    return button(_word(rng), (rng.integers(70, 170), rng.integers(24, 56)), rng.integers(11, 18))


def _tight_text(rng):
    ink = button(_word(rng), (120, 40), rng.integers(11, 26))
    rows, columns = np.nonzero(ink)
    return ink[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _icon(rng):
    side = rng.integers(16, 64)
    image, draw = _canvas(side, side)
    draw.polygon(list(map(tuple, rng.uniform(0, side, (5, 2)))), 255)
    draw.ellipse((side / 3, side / 3, side * 0.7, side * 0.7), 130)
    return np.asarray(image) / 255


def _ring(rng):
    """Only the corners of its box tell its angle."""
    side, margin = rng.integers(20, 70), rng.integers(0, 6)
    image, draw = _canvas(side, side)
    draw.ellipse((margin, margin, side - 1 - margin, side - 1 - margin), None, 255, 2)
    return np.asarray(image) / 255


def _frame(rng):
    """All its detail may lie in its outermost pixels."""
    (width, height), margin = rng.integers(16, 90, 2), rng.integers(0, 3)
    image, draw = _canvas(width, height)
    draw.rectangle((margin, margin, width - 1 - margin, height - 1 - margin), None, 255)
    return np.asarray(image) / 255


def _corner_mark(rng):
    ink = np.zeros(rng.integers(40, 80, 2))
    mark = button(_word(rng)[:2], (24, 16), 13)
    ink[:16, :24] = mark
    return ink


def _texture(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=rng.integers(12, 70, 2)), rng.uniform(0, 2))
    return (noise - noise.min()) / np.ptp(noise)


KINDS = {
    "button": _button,
    "tight text": _tight_text,
    "icon": _icon,
    "ring": _ring,
    "frame": _frame,
    "corner mark": _corner_mark,
    "texture": _texture,
}


def paint(ink, paper, colour):
    return np.rint(paper + ink * (colour - paper)).astype(np.uint8)


def pattern_of(kind, rng, contrast):
    """Dark on light or light on dark, at any brightness that leaves room for the contrast."""
    low = rng.integers(0, 256 - contrast)
    return paint(KINDS[kind](rng), *rng.permutation([low, low + contrast]))


def page_of(background, rng, size=(240, 420)):
    """A plain page of a grey value, or else ``"clutter"`` or ``"noise"``."""
    if background == "clutter":
        return paint(composed.clutter(rng, size), 0, 255)
    if background == "noise":
        return rng.integers(0, 256, size, np.uint8)
    return np.full(size, background, np.uint8)


def paste_copy(page, pattern, left, top):
    """Returns the x and y of the copy's centre."""
    height, width = pattern.shape[-2:]
    page[..., top : top + height, left : left + width] = pattern
    return left + (width - 1) / 2, top + (height - 1) / 2
