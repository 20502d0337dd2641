"""An image pyramid that can be resampled at any resolution. Its border pixels are replicated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.kernels.dispatch import with_kernel

_OVERSAMPLING = 1.3  # resampling starts from a level this much finer, so its blur removes aliases
BILINEAR_VARIANCE = 1 / 6  # what interpolation adds to a blur, on average


class Level(NamedTuple):
    """``(C, H, W)`` planes. In full-resolution pixels, theirs start at ``(x, y)``."""

    planes: Tensor
    x: float
    y: float
    spacing: float


class Pyramid:
    """The levels of ``(C, H, W)`` planes, which are float32, or uint8 for the CPU kernels."""

    def __init__(self, planes: Tensor) -> None:
        self._levels = [Level(planes, 0.0, 0.0, 1.0)]
        self.size = planes.shape[1], planes.shape[2]

    def level(self, number: int) -> Level:
        """The image at a spacing of ``2 ** number``, or the image itself for a number below 1."""
        while len(self._levels) <= number:
            spacing = 2.0 ** len(self._levels)
            origin = (spacing - 1) / 2
            self._levels.append(Level(downsample(self._levels[-1].planes), origin, origin, spacing))
        return self._levels[max(number, 0)]

    def resample(
        self, x: float, y: float, spacing: float, size: tuple[int, int], sigma: float
    ) -> Level:
        """``size`` pixels from ``(x, y)`` on, under a Gaussian blur of about ``sigma``."""
        source = self.level(math.floor(math.log2(spacing / _OVERSAMPLING)))
        unit = source.spacing
        variance = (sigma**2 - (unit**2 - 1) / 4) / unit**2 - BILINEAR_VARIANCE
        start = ((y - source.y) / unit, (x - source.x) / unit)
        gaussian = _gaussian_taps(max(variance, 0))
        return Level(_resample(source.planes, start, spacing / unit, size, gaussian), x, y, spacing)


def downsample(planes: Tensor) -> Tensor:
    """Every second row and column, under the filter 1, 3, 3, 1. At least two of each are left."""
    return _downsample(planes, [max((side + 1) // 2, 2) for side in planes.shape[1:]])


@with_kernel("pyramid.downsample")
def _downsample(planes: Tensor, size: list[int]) -> Tensor:
    for count in size:
        rows = torch.arange(-1, 2 * count + 1, device=planes.device).clamp_(0, planes.shape[1] - 1)
        padded = planes[:, rows].float()
        inner = padded[:, 1:-1:2] + padded[:, 2::2]
        outer = padded[:, :-3:2] + padded[:, 3::2]
        planes = outer.add_(inner, alpha=3).div_(8).mT
    return planes.contiguous()


@with_kernel("pyramid.resample")
def _resample(
    planes: Tensor,
    start: tuple[float, float],
    spacing: float,
    size: tuple[int, int],
    gaussian: list[float],
) -> Tensor:
    """``start`` is the row and column of the result's first pixel."""
    for first, count in zip(start, size, strict=True):
        planes = _resample_rows(planes, first, spacing, count, gaussian).mT
    return planes.contiguous()


def _resample_rows(
    planes: Tensor, start: float, spacing: float, count: int, gaussian: list[float]
) -> Tensor:
    """Blur vertically and interpolate ``count`` rows, in one filter."""
    planes = planes.contiguous()
    radius = len(gaussian) // 2
    positions = torch.arange(count, device=planes.device, dtype=torch.float32) * spacing + start
    above = positions.floor()
    fractions = (positions - above)[:, None]
    offsets = torch.arange(-radius, radius + 2, device=planes.device)[:, None]
    tap_rows = (above.long() + offsets).clamp_(0, planes.shape[1] - 1)
    total = fractions.new_zeros(len(planes), count, planes.shape[2])
    for rows, upper, lower in zip(tap_rows, [*gaussian, 0], [0, *gaussian], strict=True):
        total.addcmul_(planes.index_select(1, rows), fractions * (lower - upper) + upper)
    return total


def _gaussian_taps(variance: float) -> list[float]:
    radius = math.ceil(2.5 * math.sqrt(variance))
    if radius <= 1:  # sampling so narrow a Gaussian would lose its variance
        return [variance / 2, 1 - variance, variance / 2] if radius else [1.0]
    taps = [math.exp(-(k**2) / (2 * variance)) for k in range(-radius, radius + 1)]
    return [tap / sum(taps) for tap in taps]
