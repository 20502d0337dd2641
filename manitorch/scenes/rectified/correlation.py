"""Correlating tiles with templates by FFTs, and finding the peaks.

Two real correlations are the two parts of one complex one. So scores come in pairs, as
``(N, P, side, side, 2)``, and those of template ``t`` are ``scores[:, t // 2, :, :, t % 2]``.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.kernels.dispatch import with_kernel


def paired_spectra(templates: Tensor, side: int) -> Tensor:
    """What ``correlate`` needs of ``(T, 2, k, k)`` templates. An odd one is paired with zeros."""
    templates = F.pad(templates, (0, 0) * 3 + (0, len(templates) % 2))
    return torch.fft.ifft2(torch.complex(templates[::2], templates[1::2]), (side, side))


def correlate(tiles: Tensor, spectra: Tensor) -> Tensor:
    """The circular correlations of ``(N, 2, side, side)`` tiles, by a template's first pixel."""
    first, second = torch.fft.fft2(tiles).split(1, dim=1)
    products = (first * spectra[:, 0]).addcmul_(second, spectra[:, 1])
    return torch.view_as_real(torch.fft.ifft2(products, norm="forward"))


@with_kernel("peaks.tile_peaks")
def tile_peaks(
    scores: Tensor, templates: int, size: int, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The ``(N, count)`` heights and indices of each tile's best positive local maxima.

    They are sought in ``size`` rows and columns from the second on, so that all have neighbours.
    The indices are flat ones into ``(size, size, templates)``. Rows are filled up with heights of
    zero. A pixel gives at most two, since a round pattern peaks at many angles.

    The last result is the ``(N,)`` mean square of the scores, in every third row and column.
    """
    scores = scores[:, :, : size + 2, : size + 2].movedim(4, 2).flatten(1, 2)[:, :templates]
    inner = scores[..., 1:-1, 1:-1]
    highest = F.max_pool2d(scores, 3, 1)
    highest = highest.maximum(inner.roll(1, 1)).maximum(inner.roll(-1, 1)).clamp_min_(0)
    heights, best = (inner * (inner >= highest)).flatten(2).mT.topk(min(2, templates))
    heights, order = heights.flatten(1).topk(count)
    indices = order // best.shape[2] * templates + best.flatten(1).gather(1, order)
    return heights, indices, inner[..., ::3, ::3].square().mean((1, 2, 3))
