"""A photograph with the outline and the axes of each 3-D object."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.geometry.cameras import check_intrinsics
from manitorch.objects.poses import Poses
from manitorch.plot import overlays
from manitorch.plot.figures import as_array
from manitorch.pose_estimator import PoseEstimator, outlines_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

_AXIS_COLOURS = ("#ff2020", "#20e020", "#3070ff")  # x, y and z, as in OpenCV's drawFrameAxes


def poses(estimator: PoseEstimator, image: Any, intrinsics: Any, poses: Poses) -> Figure:
    """Each pose's outline, class and score, and its mesh's axes: x red, y green and z blue.

    An outline includes what other objects hide. The axes start at the centre of the mesh's box.
    """
    photograph = overlays.to_rgb(image, "image")
    overlay = _draw_poses(*photograph.size, estimator, intrinsics, poses)
    return overlays.show_under(overlay, photograph)


def render_poses(estimator: PoseEstimator, image: Any, intrinsics: Any, poses: Poses) -> Image:
    """What ``poses`` shows, as an image at the photograph's resolution."""
    photograph = overlays.to_rgb(image, "image")
    overlay = _draw_poses(*photograph.size, estimator, intrinsics, poses)
    return overlays.paste_onto(overlay, photograph)


def _draw_poses(
    width: int, height: int, estimator: PoseEstimator, intrinsics: Any, poses: Poses
) -> Figure:
    """A figure with the outlines, axes and labels, to be laid over the photograph."""
    camera = check_intrinsics(intrinsics, (height, width))
    if not isinstance(poses, Poses):
        raise TypeError(f"poses must be a Poses, as estimate returns, not {type(poses).__name__}")
    figure = overlays.new_overlay(width, height)
    if not len(poses):
        return figure
    axes = figure.axes[0]
    labels, scores = as_array(poses.label).tolist(), as_array(poses.score)
    names = _class_names(labels, estimator.class_names)
    coverages, pixels, axis_ends = map(as_array, outlines_of(estimator, camera, poses))
    side = float(np.median(np.ptp(pixels[:, 0], axis=(1, 2))))
    font_size = overlays.label_size(side, max(height, width))
    for row, (coverage, (x, y)) in enumerate(zip(coverages, pixels, strict=True)):
        colour = overlays.class_colour(labels[row])
        axes.contour(x, y, coverage, levels=[0.5], colors=colour, linewidths=font_size / 8)
        centre, *tips = axis_ends[row]
        for tip, axis_colour in zip(tips, _AXIS_COLOURS, strict=True):
            axes.plot(*np.stack([centre, tip], axis=1), color=axis_colour, linewidth=font_size / 6)
        # The label stands above the outline, or within it where the photograph ends there.
        top = y[coverage > 0.5].min(initial=centre[1])
        has_room = top > height / 20
        label = f"{names[row].encode(errors='replace').decode()}: {scores[row]:.2f}"
        text = overlays.add_label(axes, centre[0], max(top, 0), label, font_size, colour)
        text.set_verticalalignment("bottom" if has_room else "top")
    return figure


def _class_names(labels: list[int], names: tuple[str, ...]) -> list[str]:
    if unknown := [label for label in labels if label not in range(len(names))]:
        raise ValueError(f"poses.label holds {unknown[0]!r}, which is no position in {list(names)}")
    return [names[int(label)] for label in labels]
