"""Frames as they are compared: without hot pixels, scaled, and blurred at each resolution."""

import torch.nn.functional as F
from torch import Tensor

from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.pyramid import Level, Pyramid

# A hot pixel lies this many ranges of its neighbours beyond them. The peak of a Gaussian spot
# does not, down to a sigma of 0.7 pixels.
_HOT_PIXEL_FACTOR = 3.0


def levels_of(frames: Tensor, count: int) -> list[Level]:
    """``count`` octaves of ``(T, ..., H, W)`` frames, the finest first, as ``(T, C, h, w)``."""
    planes = _to_unit_range(frames).reshape(-1, *frames.shape[-2:])
    pyramid = Pyramid(replace_hot_pixels(planes, _HOT_PIXEL_FACTOR))
    return [_blurred(pyramid.level(number), len(frames)) for number in range(count)]


@with_kernel("levels.blur")
def blur(planes: Tensor) -> Tensor:
    """The filter 1, 2, 1 along both axes. It drops the outermost pixels, and invents none."""
    for _ in range(2):
        planes = planes[:, 1:] + planes[:, :-1]
        planes = planes[:, :, 1:] + planes[:, :, :-1]
    return planes.div_(16)


@with_kernel("levels.replace_hot_pixels")
def replace_hot_pixels(planes: Tensor, factor: float) -> Tensor:
    """Clamp the outliers of ``(N, H, W)`` planes to the range of their eight neighbours.

    The range leaves out the highest and the lowest neighbour, which may be outliers too.
    """
    height, width = planes.shape[1:]
    padded = F.pad(planes, (1, 1, 1, 1), mode="reflect")
    offsets = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    first, second, *others = (padded[:, y : y + height, x : x + width] for y, x in offsets)
    lowest = high = first.minimum(second)
    highest = low = first.maximum(second)
    for neighbour in others:
        low, lowest = low.minimum(lowest.maximum(neighbour)), lowest.minimum(neighbour)
        high, highest = high.maximum(highest.minimum(neighbour)), highest.maximum(neighbour)
    clamped = planes.clamp(low, high)
    return clamped.where((planes - clamped).abs() > factor * (high - low), planes)


def _to_unit_range(frames: Tensor) -> Tensor:
    """Float32 from 0 to 1. The offset goes first, since it may be too large for float32."""
    rows = frames.flatten(1)
    rows = rows.float() if rows.element_size() < 4 else rows
    low, high = rows.amin(1, keepdim=True), rows.amax(1, keepdim=True)
    shifted = rows - low
    spans = (high - low).where(high > low, 1)
    return (shifted.div_(spans) if shifted.is_floating_point() else shifted / spans).float()


def _blurred(level: Level, count: int) -> Level:
    planes = blur(level.planes).unflatten(0, (count, -1))
    return Level(planes, level.x + level.spacing, level.y + level.spacing, level.spacing)
