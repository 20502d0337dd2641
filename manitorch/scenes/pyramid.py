"""An image at any resolution, by way of its halvings. Past its edges, the edge pixels repeat."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.kernels.dispatch import with_kernel

_OVERSAMPLING = 1.3  # a view starts from a level this much finer, whose aliases its blur removes
_BILINEAR_VARIANCE = 1 / 6  # what interpolation adds to a blur, on average


class Layer(NamedTuple):
    """``(C, H, W)`` planes whose first pixel lies at ``(x, y)`` of the whole image."""

    planes: Tensor
    x: float
    y: float
    spacing: float


class Pyramid:
    """The halvings of ``(C, H, W)`` planes, which are float32, or uint8 for the CPU kernels."""

    def __init__(self, planes: Tensor) -> None:
        self._levels = [Layer(planes, 0.0, 0.0, 1.0)]
        self.size = planes.shape[1], planes.shape[2]

    def level(self, number: int) -> Layer:
        """The image after so many halvings, or itself for a number below one."""
        while len(self._levels) <= number:
            spacing = 2.0 ** len(self._levels)
            corner = (spacing - 1) / 2
            self._levels.append(Layer(halved(self._levels[-1].planes), corner, corner, spacing))
        return self._levels[max(number, 0)]

    def view(self, x: float, y: float, spacing: float, size: tuple[int, int], blur: float) -> Layer:
        """``size`` pixels from ``(x, y)`` on, under a Gaussian of about the deviation ``blur``."""
        source = self.level(math.floor(math.log2(spacing / _OVERSAMPLING)))
        unit, planes = source.spacing, source.planes
        variance = (blur**2 - (unit**2 - 1) / 4) / unit**2 - _BILINEAR_VARIANCE
        for start, count in ((y - source.y, size[0]), (x - source.x, size[1])):
            planes = _resampled_rows(planes, start / unit, spacing / unit, count, variance).mT
        return Layer(planes.contiguous(), x, y, spacing)


def halved(planes: Tensor) -> Tensor:
    """Every second row and column, under the filter 1, 3, 3, 1. At least two of each are left."""
    return _halved(planes, [max((side + 1) // 2, 2) for side in planes.shape[1:]])


@with_kernel("halving.halved")
def _halved(planes: Tensor, size: list[int]) -> Tensor:
    for count in size:
        rows = torch.arange(-1, 2 * count + 1, device=planes.device).clamp_(0, planes.shape[1] - 1)
        padded = planes[:, rows].float()
        inner, outer = padded[:, 1:-1:2] + padded[:, 2::2], padded[:, :-3:2] + padded[:, 3::2]
        planes = outer.add_(inner, alpha=3).div_(8).mT
    return planes.contiguous()


def _resampled_rows(
    planes: Tensor, start: float, spacing: float, count: int, variance: float
) -> Tensor:
    """Blur along the columns, then interpolate ``count`` rows."""
    reach = math.ceil(2.5 * math.sqrt(max(variance, 0)))
    if reach <= 1:  # so narrow a Gaussian is not one once sampled
        bell = [max(variance, 0) / 2, 1 - max(variance, 0), max(variance, 0) / 2][1 - reach :]
        bell = bell[: 2 * reach + 1]
    else:
        bell = [math.exp(-(k**2) / (2 * variance)) for k in range(-reach, reach + 1)]
    places = torch.arange(count, device=planes.device, dtype=torch.float32) * spacing + start
    above, planes = places.floor(), planes.contiguous()
    taps = torch.arange(-reach, reach + 2, device=planes.device)[:, None]
    rows, below = (above.long() + taps).clamp_(0, planes.shape[1] - 1), (places - above)[:, None]
    total = below.new_zeros(len(planes), count, planes.shape[2])
    for own, upper, lower in zip(rows, [*bell, 0], [0, *bell], strict=True):
        weight = below * ((lower - upper) / sum(bell)) + upper / sum(bell)
        total.addcmul_(planes.index_select(1, own), weight)
    return total
