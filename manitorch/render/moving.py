"""Moving images from one pose to another, where ``warp`` starts from a pattern.

A pose here is always whole: ``(angle, shift_x, shift_y, scale)``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.render.warp import Canvas, warp

POSE = ("angle", "shift_x", "shift_y", "scale")


def whole_poses(params: Tensor, names: Sequence[str]) -> Tensor:
    """``(B, 4)`` poses from some of their parts. Those that are not named change nothing."""
    given, zero = dict(zip(names, params.unbind(1), strict=True)), params.new_zeros(len(params))
    return torch.stack([given.get(name, zero + (name == "scale")) for name in POSE], dim=1)


def moved(
    images: Tensor,
    start: Tensor,
    end: Tensor | None = None,
    size: tuple[int, int] | None = None,
    mode: str = "bilinear",
) -> Tensor:
    """``(B, ..., H, W)`` images at the poses ``start``, as they would be at ``end``.

    That is pose zero by default. The result has their own size, or ``size`` about their middle.
    """
    end = whole_poses(start[:, :0], ()) if end is None else end
    size = size or (images.shape[-2], images.shape[-1])
    angle, scale = end[:, 0] - start[:, 0], end[:, 3] / start[:, 3]
    cos, sin, x, y = scale * angle.cos(), scale * angle.sin(), start[:, 1], start[:, 2]
    shifts = (end[:, 1] - cos * x - sin * y, end[:, 2] + sin * x - cos * y)
    planes = images.reshape(len(images), -1, *images.shape[-2:])
    middle = torch.stack([planes.new_full((), (n - 1) / 2) for n in reversed(planes.shape[2:])])
    change = torch.stack([angle, *shifts, scale], dim=1)
    return warp(planes, middle, change, Canvas(size, planes), mode).view(*images.shape[:-2], *size)
