"""Similarity warps of a pattern onto a canvas, and their derivatives.

A pose is ``(angle, shift_x, shift_y, scale)``. It turns and scales the pattern about its pivot,
and puts the pivot at the centre of the canvas plus the shift.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_BLUR = 0.3  # Gaussian variance per unit of 1 / scale**2 - 1; leaves 2% of the finest stripes


def warp(images: Tensor, pivot: Tensor, poses: Tensor, size: tuple[int, int]) -> Tensor:
    """Warp ``(B or 1, C, H, W)`` images by ``(B, 4)`` poses onto ``(B, C, *size)``."""
    from kornia.geometry.transform import warp_affine

    angle, shift_x, shift_y, scale = poses.unbind(1)
    cos, sin = scale * angle.cos(), scale * angle.sin()
    x = (size[1] - 1) / 2 + shift_x - cos * pivot[0] - sin * pivot[1]
    y = (size[0] - 1) / 2 + shift_y + sin * pivot[0] - cos * pivot[1]
    matrices = torch.stack([cos, sin, x, -sin, cos, y], dim=1).unflatten(1, (2, 3))
    return warp_affine(images.expand(len(poses), -1, -1, -1), matrices, size)


def warp_with_slopes(
    images: Tensor, pivot: Tensor, poses: Tensor, size: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """``warp`` and its exact ``(B, 4, C, *size)`` derivative.

    Sampled by hand, because ``grid_sample`` has no forward mode and no deterministic backward.
    """
    angle, shift_x, shift_y, scale = poses.T[..., None, None, None]
    cos, sin = angle.cos() / scale, angle.sin() / scale
    rows, columns = (torch.arange(n, device=poses.device).to(poses) - (n - 1) / 2 for n in size)
    across, down = columns - shift_x, rows[:, None] - shift_y
    x, y = cos * across - sin * down, sin * across + cos * down
    values, slope_x, slope_y = _bilinear(images, x + pivot[0], y + pivot[1])
    slopes = [
        slope_y * x - slope_x * y,
        -(slope_x * cos + slope_y * sin),
        slope_x * sin - slope_y * cos,
        -(slope_x * x + slope_y * y) / scale,
    ]
    return values, torch.stack(slopes, dim=1)


def _bilinear(images: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Values and both slopes at ``(B, 1, h, w)`` positions, with zeros outside the images."""
    channels, height, width = images.shape[1:]
    padded = F.pad(images, (2, 2, 2, 2)).flatten(2).expand(len(x), -1, -1)
    left, top = x.floor(), y.floor()
    corner = (top.clamp(-2, height).long() + 2) * (width + 4) + left.clamp(-2, width).long() + 2
    index = corner.flatten(2).expand(-1, channels, -1)
    top_left, top_right, low_left, low_right = (
        padded[..., offset:].gather(2, index).unflatten(2, x.shape[2:])
        for offset in (0, 1, width + 4, width + 5)
    )
    right, low = x - left, y - top
    upper, lower = top_left.lerp(top_right, right), low_left.lerp(low_right, right)
    slope_x = (top_right - top_left).lerp(low_right - low_left, low)
    return upper.lerp(lower, low), slope_x, lower - upper


def blur_margin(smallest_scale: float) -> int:
    """How many pixels ``antialiased`` spreads a pattern by."""
    return math.ceil(3 * math.sqrt(_BLUR * max(smallest_scale**-2 - 1, 0)))


def antialiased(pattern: Tensor, scales: Tensor, margin: int) -> Tensor:
    """A ``(C, H, W)`` pattern, padded and blurred for each scale: ``(B, C, H + 2m, W + 2m)``."""
    variance = (_BLUR * (scales**-2 - 1)).clamp_min(1e-2)
    reach = max(pattern.shape[1:]) + margin
    offsets = torch.arange(-reach, reach + 1, device=pattern.device)
    weights = (-0.5 * offsets**2 / variance[:, None]).exp()
    weights = weights * ((offsets.abs() <= margin) & (weights > 1e-12))
    weights = weights / weights.sum(1, keepdim=True)

    def smoother(side: int) -> Tensor:
        targets = torch.arange(-margin, side + margin, device=pattern.device)
        return weights[:, targets[:, None] - targets[margin:-margin] + reach][:, None]

    return smoother(pattern.shape[1]) @ pattern @ smoother(pattern.shape[2]).mT
