"""The near symmetries of a pattern, as poses from which a stage starts its candidates again."""

import torch
from torch import Tensor

from manitorch.geometry.warps import compose
from manitorch.scenes.rectified.alignment import Template, align
from manitorch.scenes.rectified.pattern import Pattern

_MIN_SCORE = 0.6  # a pose that matches the pattern this well could be mistaken for it
_MIN_GAIN = 0.1  # in the score; less marks a plateau, on which the poses had better stay spread out
_ITERATIONS = 6
_TOLERANCE = 0.01
_DUPLICATE_PIXELS = 0.3  # in the template's


def near_symmetries(pattern: Pattern, coarsest: Template, rotations: Tensor) -> Tensor:
    """Of ``(T, 3, 3)`` warps of the pattern, those that the coarsest template cannot rule out.

    The warps come from the plain search, whose basins are wider. So each one that lies beside a
    peak, such as that of a gear's next tooth, is moved to its top.
    """
    starts = compose(pattern.pose, rotations)
    peaks = align(pattern.image, coarsest, starts, _ITERATIONS, _TOLERANCE)
    before, after = (coarsest.scores(pattern.image, poses) for poses in (starts, peaks))
    poses = peaks.where((after > before + _MIN_GAIN)[:, None, None], starts)
    poses = torch.cat([pattern.pose[None], poses[after > _MIN_SCORE]])

    radius = pattern.rms_radius
    points = (poses[:, :2] * poses.new_tensor([radius, radius, 1])).flatten(1)
    is_near = torch.cdist(points, points) < _DUPLICATE_PIXELS * coarsest.window.spacing
    is_new = ~is_near.tril(-1).any(1)
    return compose(pattern.pose.inverse(), poses[is_new][1:])
