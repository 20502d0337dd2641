"""The coarse stage: every template at every pixel of a small copy of the scene."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.stencil import FLAT

_SLOTS = 4  # templates kept at one pixel: two copies that cross, and a neighbouring angle of each
_STRIP_PIXELS = 2**21  # whose slots are alive at once
_MOST_TAPS = 700  # values in a template, past which Fourier transforms beat the kernel's sums
_TILE = 4  # times a template's side, so that tiles overlap little
_FOURIER_NOISE = 2e-6  # of a tile's mean square; a smaller variance is lost in rounding


class Templates(NamedTuple):
    """A pattern at several ``(T,)`` angles: ``(T, C, k, k)`` centred unit values, within masks."""

    angles: Tensor
    values: Tensor
    masks: Tensor  # (T, k, k)


def peaks(
    planes: Tensor, templates: Templates, floor: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The angle, column and row of each template's local maxima above ``floor``.

    They come a strip at a time. A template's place is that of its middle, and is not a maximum
    unless it has room to move a pixel each way.
    """
    rim = templates.masks.shape[1] + 1
    height = max(_STRIP_PIXELS // planes.shape[2], rim)
    for top in range(0, planes.shape[1] - rim, height):
        strip = planes[:, top : top + height + rim]
        which = _peak_templates(strip, templates, floor, FLAT, _SLOTS)
        rows, columns, slots = (which >= 0).nonzero().unbind(1)
        angles = templates.angles[which[rows, columns, slots]]
        yield angles, columns.float() + rim / 2, rows.float() + (top + rim / 2)


def _is_small(planes: Tensor, templates: Templates, *_: float) -> bool:
    return int(templates.masks[0].sum()) * len(planes) <= _MOST_TAPS


@with_kernel("sweep.peak_templates", when=_is_small)
def _peak_templates(
    planes: Tensor, templates: Templates, floor: float, flat: float, slots: int
) -> Tensor:
    """The best few templates that peak at each pixel, or -1: ``(h, w, slots)``."""
    side, channels = templates.masks.shape[1], len(planes)
    sizes = [side - templates.masks.shape[1] - 1 for side in planes.shape[1:]]
    tile = [2 ** math.ceil(math.log2(min(_TILE * side, whole))) for whole in planes.shape[1:]]
    inner = [own - side - 1 for own in tile]
    down, across = (-size % own for size, own in zip(sizes, inner, strict=True))
    padded = F.pad(planes, (0, across, 0, down), mode="replicate")
    tiles = padded.unfold(1, tile[0], inner[0]).unfold(2, tile[1], inner[1]).movedim(0, 2)
    grid, tiles = tiles.shape[:2], tiles.flatten(0, 1)
    means = tiles.mean((2, 3), keepdim=True)
    tiles = tiles - means
    squares = tiles.square().sum(1, keepdim=True)
    noise = _FOURIER_NOISE * squares.mean((2, 3), keepdim=True)
    noise += (flat * means).square().sum(1, keepdim=True) + torch.finfo(means.dtype).tiny
    spectra = torch.fft.rfft2(torch.cat([tiles, squares], dim=1))[:, None]

    best = planes.new_full((len(tiles), slots, *inner), floor)
    which = torch.full_like(best, -1, dtype=torch.int32)
    numbers = torch.arange(len(templates.angles), device=planes.device, dtype=torch.int32)
    tile_values = (channels + 2) * math.prod(tile)
    for own in chunking.chunks(len(numbers), tile_values, planes.device):
        masks = templates.masks[own, None].to(planes.dtype)
        counts = masks.sum((2, 3), keepdim=True)
        filters = torch.cat([templates.values[own] / counts.sqrt(), masks / counts], dim=1)
        filters = torch.fft.rfft2(filters, tile).conj_physical()
        for part in chunking.chunks(len(tiles), len(masks) * tile_values, planes.device):
            crossed = (spectra[part, :, :-1] * filters[:, :-1]).sum(2)
            dots = torch.fft.irfft2(crossed, tile)[..., : inner[0] + 2, : inner[1] + 2]
            moments = torch.fft.irfft2(spectra[part] * filters[:, -1:], tile)
            moments = moments[..., : inner[0] + 2, : inner[1] + 2]
            variances = moments[:, :, -1] - moments[:, :, :-1].square().sum(2)
            scores = dots * variances.maximum(noise[part]).rsqrt_()
            highest = scores[..., 1:-1].maximum(scores[..., 2:]).maximum(scores[..., :-2])
            highest = highest[:, :, 1:-1].maximum(highest[:, :, 2:]).maximum(highest[:, :, :-2])
            scores = highest.masked_fill_(scores[:, :, 1:-1, 1:-1] < highest, -1)
            best[part], places = torch.cat([best[part], scores], dim=1).topk(slots, dim=1)
            new = numbers[own, None, None].expand_as(scores)
            which[part] = torch.cat([which[part], new], dim=1).gather(1, places)
    which = which.unflatten(0, grid).permute(0, 3, 1, 4, 2).flatten(2, 3).flatten(0, 1)
    return which[: sizes[0], : sizes[1]]
