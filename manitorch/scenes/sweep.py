"""The coarse stage: normalized correlation of every template at every pixel of a small scene."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.templates import CoarseTemplates

_STRIP_SCORES = 2**26  # pixels times templates that are searched at once, to bound the memory
_TILE_RATIO = 4  # FFT tile side / template side; large tiles overlap little
# Rounding hides a standard deviation below this fraction of the mean, and a variance below this
# fraction of the mean square nearby.
_FLATNESS = (4e-6, 2e-6)


class Peaks(NamedTuple):
    """``(N,)`` poses of a template's centre and their scores, interpolated between the samples."""

    angles: Tensor
    x: Tensor
    y: Tensor
    scores: Tensor


def find_peaks(planes: Tensor, templates: CoarseTemplates, min_score: float) -> Iterator[Peaks]:
    """The local maxima over position and angle whose sample reaches a score, strip by strip.

    A maximum needs room for a pixel on each side.
    """
    side = templates.masks.shape[1]
    overlap = side + 1
    height = max(_STRIP_SCORES // (planes.shape[2] * len(templates.angles)), overlap)
    for top in range(0, planes.shape[1] - overlap, height):
        strip = planes[:, top : top + height + overlap]
        maxima = _local_maxima(strip, templates, min_score, _FLATNESS)
        places, behind, ahead, scores = maxima.split(3, dim=1)
        # A parabola along each axis.
        slopes = (ahead - behind) / 2
        offsets = slopes / ((scores - ahead) + (scores - behind)).clamp_min_(1e-12)
        gains = (slopes * offsets).sum(1) / 2
        angles = templates.angles[places[:, 0].long()].add_(offsets[:, 0], alpha=templates.step)
        _, y, x = (places + offsets + side // 2).unbind(1)
        yield Peaks(angles, x, y + top, scores[:, 0] + gains)


@with_kernel("sweep.local_maxima")
def _local_maxima(
    planes: Tensor, templates: CoarseTemplates, min_score: float, flatness: tuple[float, float]
) -> Tensor:
    """A row of ten values for each maximum, in any order.

    They are its template, row and column; the scores one step behind along those three axes; the
    scores one step ahead; and its own. The row and column are those of the template's first pixel.
    """
    side = templates.masks.shape[1]
    result_size = [length - side - 1 for length in planes.shape[1:]]
    tile_size = [2 ** math.ceil(math.log2(min(_TILE_RATIO * side, n))) for n in planes.shape[1:]]
    stride = [length - side - 1 for length in tile_size]
    bottom, right = (-length % step for length, step in zip(result_size, stride, strict=True))
    padded = F.pad(planes, (0, right, 0, bottom), mode="replicate")
    tiles = padded.unfold(1, tile_size[0], stride[0]).unfold(2, tile_size[1], stride[1])
    tiles_per_row = tiles.shape[2]
    tiles = tiles.movedim(0, 2).flatten(0, 1)
    means = tiles.mean((2, 3), keepdim=True)
    tiles = tiles - means
    squares = tiles.square().sum(1, keepdim=True)
    min_relative_std, min_relative_variance = flatness
    min_variances = min_relative_variance * squares.mean((2, 3), keepdim=True)
    min_variances += (min_relative_std * means).square().sum(1, keepdim=True)
    min_variances += torch.finfo(means.dtype).tiny
    spectra = torch.fft.rfft2(torch.cat([tiles, squares], dim=1))[:, None]

    def valid_part(products: Tensor) -> Tensor:
        return torch.fft.irfft2(products, tile_size)[..., : stride[0] + 2, : stride[1] + 2]

    results = []
    indices = torch.arange(len(templates.angles), device=planes.device)
    tile_values = (len(planes) + 2) * math.prod(tile_size)
    for group in chunking.chunks(len(indices), tile_values, planes.device, chunking.BATCH_VALUES):
        own, neighbours = indices[group], templates.neighbours[group]
        used = torch.cat([neighbours[:1, 0], own, neighbours[-1:, 1]])
        rows = torch.arange(1, len(own) + 1, device=planes.device)[:, None]
        neighbour_rows = (rows + torch.arange(-1, 2, 2, device=planes.device)).where(
            neighbours != own[:, None], rows
        )
        masks = templates.masks[used, None].to(planes.dtype)
        areas = masks.sum((2, 3), keepdim=True)
        filters = torch.cat([templates.values[used] / areas.sqrt(), masks / areas], dim=1)
        filters = torch.fft.rfft2(filters, tile_size).conj_physical()
        for part in chunking.chunks(len(tiles), len(masks) * tile_values, planes.device):
            covariances = valid_part((spectra[part, :, :-1] * filters[:, :-1]).sum(2))
            moments = valid_part(spectra[part] * filters[:, -1:])
            variances = moments[:, :, -1] - moments[:, :, :-1].square().sum(2)
            scores = covariances * variances.maximum(min_variances[part]).rsqrt_()
            (tile, row, y, x), values = _tile_maxima(scores, neighbour_rows, min_score)
            tile = tile + part.start
            y = y + tile // tiles_per_row * stride[0]
            x = x + tile % tiles_per_row * stride[1]
            results.append(torch.stack([own[row], y, x, *values], dim=1).to(planes.dtype))
    maxima = chunking.concat(results)
    return maxima[(maxima[:, 1] <= result_size[0]) & (maxima[:, 2] <= result_size[1])]


def _tile_maxima(
    scores: Tensor, neighbours: Tensor, min_score: float
) -> tuple[list[Tensor], list[Tensor]]:
    """The tile, template, row and column of each maximum, and its seven scores.

    ``scores`` is ``(B, 1 + T + 1, h, w)``, and ``neighbours`` holds ``(T, 2)`` indices into it.
    """
    inner = scores[:, 1:-1]
    highest = inner[..., 1:-1].maximum(inner[..., 2:]).maximum(inner[..., :-2])
    highest = highest[:, :, 1:-1].maximum(highest[:, :, 2:]).maximum(highest[:, :, :-2])
    highest = highest.maximum(scores[:, neighbours, 1:-1, 1:-1].amax(2)).clamp_min_(min_score)
    tile, template, y, x = (inner[:, :, 1:-1, 1:-1] >= highest).nonzero().unbind(1)
    y, x = y + 1, x + 1
    before, after = neighbours[template].unbind(1)
    own = template + 1
    behind = [(before, y, x), (own, y - 1, x), (own, y, x - 1)]
    ahead = [(after, y, x), (own, y + 1, x), (own, y, x + 1)]
    values = [scores[tile, t, row, column] for t, row, column in (*behind, *ahead, (own, y, x))]
    return [tile, template, y, x], values
