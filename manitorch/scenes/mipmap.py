"""An image pyramid packed into one image, so that each pose can read the level that suits it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import linear_parts, transform_points
from manitorch.render.sampling import Sampler
from manitorch.scenes.pyramid import Pyramid

# The weight of the longer axis of a sample's footprint in its choice of level. More would blur the
# foreshortened direction, and less would alias the other.
LONG_AXIS_WEIGHT = 0.25


class Mipmap(NamedTuple):
    """The levels side by side, as float32. Level ``n`` has pixels of side ``2 ** n``."""

    planes: Tensor  # (C, H, W)
    boxes: Tensor  # (L, 4): the first column and row of each level, and then the last

    @classmethod
    def of(cls, pyramid: Pyramid, max_spacing: float) -> "Mipmap":
        """The levels that samples up to ``max_spacing`` pixels apart will read."""
        count = 1 + max(math.ceil(math.log2(max_spacing)), 0)
        full, *smaller = levels = [pyramid.level(number).planes for number in range(count)]
        channels, height, width = full.shape
        boxes = [(0, 0, width - 1, height - 1)]
        bottom = 0
        for level in smaller:
            top, bottom = bottom, bottom + level.shape[1]
            boxes.append((width, top, width + level.shape[2] - 1, bottom - 1))
        size = (max(height, bottom), max(box[2] for box in boxes) + 1)
        planes = full.new_zeros(channels, *size, dtype=torch.float32)
        for level, (left, top, right, last) in zip(levels, boxes, strict=True):
            planes[:, top : last + 1, left : right + 1] = level
        return cls(planes, planes.new_tensor(boxes))

    def sample(self, matrices: Tensor, points: Tensor, spacing: float) -> Tensor:
        """``(N, C, n)`` values at ``(2, n)`` points, about ``spacing`` apart, under homographies.

        Past the image's edge, its border pixels are replicated.
        """
        a, b, c, d = linear_parts(matrices).flatten(1).unbind(1)
        conformal, stretch = (a + d).hypot(b - c), (a - d).hypot(b + c)
        short, long = (conformal - stretch).abs().log2(), (conformal + stretch).log2()
        levels = short.lerp(long, LONG_AXIS_WEIGHT).add_(math.log2(spacing / 2)).round_()
        levels = levels.nan_to_num_(0).clamp_(0, len(self.boxes) - 1)
        first, last = self.boxes[levels.long(), :, None].split(2, dim=1)
        positions = (transform_points(matrices, points) + 0.5) / levels.exp2()[:, None, None]
        positions = positions.add_(first - 0.5).clamp_(first, last)
        sampler = Sampler(self.planes.shape[1:], self.planes, padding="border")
        return sampler.sample(self.planes[None], positions)
