"""Drawing over a photograph, in its pixel coordinates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.core.checks import as_tensor
from manitorch.plot.figures import as_array, new_figure
from manitorch.scenes.inputs import to_chw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text
    from PIL.Image import Image

_INCHES = 8  # the longer side
_MAX_PIXELS = 4e6  # larger scenes are reduced, since matplotlib takes over 100 bytes a pixel
_COLOURS = ("#39ff6a", "#ff4fd8", "#28d7ff", "#ffd21f", "#ff6b35", "#b38cff")  # bright on grey
_MIN_TEXT_SIZE = 8  # in the scene's pixels, so that text is legible at the scene's resolution
# Fraction of full scale; a dimmer scene, such as 12 bits stored in 16, is contrast-stretched.
_MIN_PEAK = 0.25


def new_overlay(width: int, height: int) -> Figure:
    """An empty figure whose axes span an image of this size, whatever is drawn on them."""
    inches = _INCHES / max(height, width)  # per pixel
    figure = new_figure(width * inches, height * inches)
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    return figure


def show_under(overlay: Figure, image: Image) -> Figure:
    """The overlay, with the image added beneath it."""
    factor = math.ceil(math.sqrt(image.width * image.height / _MAX_PIXELS))
    smaller = image.reduce(factor)
    right, bottom = (side * factor - 0.5 for side in smaller.size)
    overlay.axes[0].imshow(np.asarray(smaller), extent=(-0.5, right, bottom, -0.5))
    return overlay


def paste_onto(overlay: Figure, image: Image) -> Image:
    """The image, with the overlay drawn into it at its own resolution."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL.Image import frombuffer

    overlay.set_dpi((max(image.size) + 1e-3) / _INCHES)  # the canvas rounds its size down
    overlay.set_facecolor("none")
    canvas = FigureCanvasAgg(overlay)
    canvas.draw()
    drawing = frombuffer("RGBA", image.size, canvas.buffer_rgba(), "raw", "RGBA", 0, 1)
    image.paste(drawing, mask=drawing)
    return image


def class_colour(label: int) -> str:
    return _COLOURS[label % len(_COLOURS)]


def label_size(object_side: float, image_side: int) -> float:
    """The font size in points for objects of this size, in an image with this longer side."""
    return max(min(object_side / 5, image_side / 50), _MIN_TEXT_SIZE) * _INCHES / image_side * 72


def add_label(axes: Axes, x: float, y: float, label: str, size: float, colour: str) -> Text:
    """Centred text, which a black edge keeps legible on any background."""
    from matplotlib.patheffects import withStroke

    text = axes.text(x, y, label, ha="center", va="center", size=size)
    text.set(color=colour, parse_math=False, clip_on=True)
    text.set_path_effects([withStroke(linewidth=size / 3, foreground="black")])
    return text


def to_rgb(scene: Any, name: str = "scene") -> Image:
    """The scene in 8-bit RGB. Its channels are averaged unless there are exactly three."""
    from PIL.Image import fromarray

    planes = to_chw(as_tensor(scene, name), name)
    full_scale = 255 if planes.element_size() == 1 else 1
    values = as_array(planes.float() if planes.element_size() <= 2 else planes)
    values = values.transpose(1, 2, 0) if len(values) == 3 else values.mean(0)
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise ValueError(f"{name} holds NaN or infinite values")
    if low >= 0 and _MIN_PEAK * full_scale <= high <= full_scale:
        low, high = 0, full_scale
    values = (values - low) * (255 / ((high - low) or 1))
    return fromarray(np.rint(values, out=values).astype(np.uint8)).convert("RGB")
