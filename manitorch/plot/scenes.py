"""A scene with a box around each detection."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.core.checks import as_tensor
from manitorch.plot.figures import as_array, new_figure
from manitorch.scenes.detections import Detections
from manitorch.scenes.inputs import to_chw

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

_INCHES = 8  # the longer side
_MAX_PIXELS = 4e6  # larger scenes are reduced, since matplotlib takes over 100 bytes a pixel
_COLOURS = ("#39ff6a", "#ff4fd8", "#28d7ff", "#ffd21f", "#ff6b35", "#b38cff")  # bright on grey
_MIN_TEXT_SIZE = 8  # in the scene's pixels, so that text is legible at the scene's resolution
# Fraction of full scale; a dimmer scene, such as 12 bits stored in 16, is contrast-stretched.
_MIN_PEAK = 0.25


def detections(scene: Any, found: Detections, names: Sequence[str] | None = None) -> Figure:
    """Each detection's box and score, coloured by class. A dot marks the pattern's top left.

    Args:
        names: class names, such as ``locator.class_names``. They are shown if there are several.
    """
    image = _to_rgb(scene)
    figure = _draw_boxes(*image.size, found, names)
    axes = figure.axes[0]
    factor = math.ceil(math.sqrt(image.width * image.height / _MAX_PIXELS))
    smaller = image.reduce(factor)
    right, bottom = (side * factor - 0.5 for side in smaller.size)
    axes.imshow(np.asarray(smaller), extent=(-0.5, right, bottom, -0.5))
    return figure


def render_detections(scene: Any, found: Detections, names: Sequence[str] | None = None) -> Image:
    """What ``detections`` shows, as an image at the scene's resolution."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL.Image import frombuffer

    image = _to_rgb(scene)
    figure = _draw_boxes(*image.size, found, names)
    figure.set_dpi((max(image.size) + 1e-3) / _INCHES)  # the canvas rounds its size down
    figure.set_facecolor("none")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    boxes = frombuffer("RGBA", image.size, canvas.buffer_rgba(), "raw", "RGBA", 0, 1)
    image.paste(boxes, mask=boxes)
    return image


def _draw_boxes(width: int, height: int, found: Detections, names: Sequence[str] | None) -> Figure:
    """A figure with the boxes and their labels, to be laid over the scene."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patheffects import withStroke

    inches = _INCHES / max(height, width)  # per pixel
    figure = new_figure(width * inches, height * inches)
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()

    corners, labels, scores = map(as_array, (found.corners, found.label, found.score))
    if names is not None and labels.max(initial=-1) >= len(names):
        raise ValueError(f"names has {len(names)} items, but a detection has label {labels.max()}")
    if names is not None:  # patterns that share a name are one class
        labels = np.array([list(names).index(names[label]) for label in labels])
    shown_names = names if names and len(set(names)) > 1 else None
    side = float(np.median(as_array(found.width * found.height))) ** 0.5 if len(found) else 0
    font_size = max(min(side / 5, max(height, width) / 50), _MIN_TEXT_SIZE) * inches * 72
    colours = [_COLOURS[label % len(_COLOURS)] for label in labels]
    boxes = PolyCollection(
        list(corners), facecolor="none", edgecolor=colours, linewidth=font_size / 8
    )
    boxes.set_snap(False)
    axes.add_collection(boxes)
    axes.scatter(
        corners[:, 0, 0], corners[:, 0, 1], s=(font_size / 2) ** 2, c=colours, linewidths=0
    )
    # Each label runs along the pattern's top edge, where it hides little, and is never upside down.
    edge_x, edge_y = (corners[:, 1] - corners[:, 0]).T
    text_angles = (np.degrees(np.arctan2(-edge_y, edge_x)) + 90) % 180 - 90
    for row, (x, y) in enumerate(corners[:, :2].mean(1)):
        name = f"{shown_names[labels[row]]} " if shown_names else ""
        text = axes.text(x, y, f"{name}{scores[row]:.2f}", ha="center", va="center", size=font_size)
        text.set(color=colours[row], rotation=text_angles[row], parse_math=False, clip_on=True)
        text.set_path_effects([withStroke(linewidth=font_size / 3, foreground="black")])
    return figure


def _to_rgb(scene: Any) -> Image:
    """The scene in 8-bit RGB. Its channels are averaged unless there are exactly three."""
    from PIL.Image import fromarray

    planes = to_chw(as_tensor(scene, "scene"), "scene")
    full_scale = 255 if planes.element_size() == 1 else 1
    values = as_array(planes.float() if planes.element_size() <= 2 else planes)
    values = values.transpose(1, 2, 0) if len(values) == 3 else values.mean(0)
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise ValueError("scene holds NaN or infinite values")
    if low >= 0 and _MIN_PEAK * full_scale <= high <= full_scale:
        low, high = 0, full_scale
    values = (values - low) * (255 / ((high - low) or 1))
    return fromarray(np.rint(values, out=values).astype(np.uint8)).convert("RGB")
