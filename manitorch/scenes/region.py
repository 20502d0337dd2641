"""The rectangle of a scene in which the centres of instances may lie."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core.checks import as_tensor


class Region(NamedTuple):
    """Bounds on x and y, which are whole numbers at the centres of the scene's pixels."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def of(cls, given: Any, scene_size: tuple[int, int]) -> "Region":
        """The part of a user's ``(left, top, right, bottom)`` that is in the scene."""
        height, width = scene_size
        whole = cls(-0.5, -0.5, width - 0.5, height - 0.5)
        if given is None:
            return whole
        expected = f"region must be (left, top, right, bottom) in pixels, got {given!r}"
        if isinstance(given, str) or (bounds := as_tensor(given, "region")).shape != (4,):
            raise ValueError(expected)
        left, top, right, bottom = bounds.to("cpu", torch.float64).tolist()
        if not (left < right and top < bottom):
            raise ValueError(f"{expected}; right must exceed left, and bottom must exceed top")
        region = cls(*map(max, whole[:2], (left, top)), *map(min, whole[2:], (right, bottom)))
        if region.left > region.right or region.top > region.bottom:
            raise ValueError(
                f"region {given!r} lies outside the scene of {width} x {height} pixels"
            )
        return region

    def contains(self, x: Tensor, y: Tensor, margin: float = 0) -> Tensor:
        is_in_columns = (x >= self.left - margin) & (x <= self.right + margin)
        return is_in_columns & (y >= self.top - margin) & (y <= self.bottom + margin)

    def crop(self, planes: Tensor, margin: float) -> tuple[Tensor, int, int]:
        """The pixels within ``margin`` of the region, and the column and row of the first."""
        left, top = (max(math.floor(low - margin), 0) for low in self[:2])
        right, bottom = (math.ceil(high + margin) + 1 for high in self[2:])
        return planes[:, top:bottom, left:right].contiguous(), left, top

    def shifted(self, x: float, y: float) -> "Region":
        return Region(self.left + x, self.top + y, self.right + x, self.bottom + y)
