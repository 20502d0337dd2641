"""A scene with a box around each detection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.plot import overlays
from manitorch.plot.figures import as_array
from manitorch.scenes.detections import Detections

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image


def detections(scene: Any, found: Detections, names: Sequence[str] | None = None) -> Figure:
    """Each detection's box and score, coloured by class. A dot marks the pattern's top left.

    Args:
        names: class names, such as ``locator.class_names``. They are shown if there are several.
    """
    image = overlays.to_rgb(scene)
    return overlays.show_under(_draw_boxes(*image.size, found, names), image)


def render_detections(scene: Any, found: Detections, names: Sequence[str] | None = None) -> Image:
    """What ``detections`` shows, as an image at the scene's resolution."""
    image = overlays.to_rgb(scene)
    return overlays.paste_onto(_draw_boxes(*image.size, found, names), image)


def _draw_boxes(width: int, height: int, found: Detections, names: Sequence[str] | None) -> Figure:
    """A figure with the boxes and their labels, to be laid over the scene."""
    from matplotlib.collections import PolyCollection

    figure = overlays.new_overlay(width, height)
    axes = figure.axes[0]
    corners, labels, scores = map(as_array, (found.corners, found.label, found.score))
    if names is not None and labels.max(initial=-1) >= len(names):
        raise ValueError(f"names has {len(names)} items, but a detection has label {labels.max()}")
    if names is not None:  # patterns that share a name are one class
        labels = np.array([list(names).index(names[label]) for label in labels])
    shown_names = names if names and len(set(names)) > 1 else None
    side = float(np.median(as_array(found.width * found.height))) ** 0.5 if len(found) else 0
    font_size = overlays.label_size(side, max(height, width))
    colours = [overlays.class_colour(label) for label in labels]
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
        text = overlays.add_label(axes, x, y, f"{name}{scores[row]:.2f}", font_size, colours[row])
        text.set_rotation(text_angles[row])
    return figure
