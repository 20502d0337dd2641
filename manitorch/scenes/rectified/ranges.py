"""The angle, scale and tilt of a homography, and the ranges that they may take.

A linear map is a rotation after a stretch (its polar decomposition). The angle is that rotation's,
the scale is the larger singular value, and the smaller one is the scale times the tilt's cosine.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.domain import Bounds
from manitorch.geometry.warps import linear_parts

# The pattern's radius over its distance from the camera; it then fills a view of 70 degrees.
_MAX_RADIUS_OVER_DISTANCE = 0.7


class PoseRanges(NamedTuple):
    """The bounds of a search. Equal ones hold a value fixed."""

    angle: Bounds
    scale: Bounds
    tilt: float

    @property
    def mean_scale(self) -> float:
        return math.sqrt(math.prod(self.scale))

    @property
    def free_names(self) -> tuple[str, ...]:
        """The parameters of a ``Projective`` warp along which a pose can move."""
        if self.tilt:
            similarity = ("shift_x", "shift_y", "angle", "scale")
            return (*similarity, "aspect", "shear", "perspective_x", "perspective_y")
        ranges = {"angle": self.angle, "scale": self.scale}
        return ("shift_x", "shift_y", *(name for name, (low, high) in ranges.items() if low < high))

    def matrices(self, poses: Tensor) -> Tensor:
        """The poses themselves. This lets the ranges stand in for a ``PoseSpace``."""
        return poses

    def angles_and_scales(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Each pose's angle, within pi of the middle of its range, and its scale."""
        angles, mean_scales, stretches = self._decompose(matrices)
        return angles, mean_scales + stretches.norm(dim=1)

    def clamp(self, matrices: Tensor, radius: float) -> Tensor:
        """The nearest poses within the ranges, for a pattern of this radius."""
        angles, mean_scales, stretches = self._decompose(matrices)
        lengths = stretches.norm(dim=1)
        long = (mean_scales + lengths).clamp_(*self.scale)
        short = (mean_scales - lengths).clamp_(long * math.cos(self.tilt), long)
        allowed = angles.clamp(*self.angle)
        # The reflection's axis turns with the angle, so that the stretch keeps its direction.
        axes = stretches[:, 1].atan2(stretches[:, 0]) + angles - allowed
        cos, sin = torch.stack([allowed.cos(), allowed.sin()]) * ((long + short) / 2)
        along, across = torch.stack([axes.cos(), axes.sin()]) * ((long - short) / 2)
        linear = torch.stack([cos + along, across + sin, across - sin, cos - along], dim=1)

        depth_slopes = matrices[:, 2:, :2]
        max_slope = _MAX_RADIUS_OVER_DISTANCE * math.sin(self.tilt) / radius
        excess = depth_slopes.norm(dim=2, keepdim=True).clamp_min(1e-12)
        clamped = matrices.clone()
        clamped[:, 2:, :2] *= (max_slope / excess).clamp_max_(1)
        clamped[:, :2, :2] = linear.view(-1, 2, 2).addcmul(clamped[:, :2, 2:], clamped[:, 2:, :2])
        return clamped

    def _decompose(self, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The angle and size of the conformal part, and the ``(N, 2)`` entries of the rest."""
        conformal, stretches = polar_parts(linear_parts(matrices)).unbind(1)
        cos, sin = conformal.unbind(1)
        middle = sum(self.angle) / 2
        angles = sin.atan2(cos)
        angles.add_(((middle - angles) / math.tau).round_(), alpha=math.tau)
        return angles, cos.hypot(sin), stretches


def polar_parts(linear: Tensor) -> Tensor:
    """Split ``(..., 2, 2)`` maps into a scaled rotation and a scaled reflection, as two rows.

    The lengths of the rows add up to the larger singular value, and differ by the smaller.
    """
    a, b, c, d = (linear / 2).flatten(-2).unbind(-1)
    return torch.stack([a + d, b - c, a - d, b + c], dim=-1).unflatten(-1, (2, 2))
