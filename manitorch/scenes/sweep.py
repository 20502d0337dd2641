"""The coarse stage: normalized correlation of every template at every pixel of a small scene."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.pattern import MIN_RELATIVE_STD
from manitorch.scenes.templates import CoarseTemplates

_PEAKS_PER_PIXEL = 4  # two instances that cross, and a neighbouring angle of each
_STRIP_PIXELS = 2**21  # scene pixels that are searched at once, to bound the memory
_MAX_DIRECT_VALUES = 700  # template size up to which direct correlation beats FFTs
_TILE_RATIO = 4  # FFT tile side / template side; large tiles overlap little
_FFT_NOISE = 2e-6  # relative to a tile's mean square; a smaller variance is lost in rounding


def find_peaks(
    planes: Tensor, templates: CoarseTemplates, min_score: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The angle, column and row of each template's local maxima above a score, strip by strip.

    A template's position is that of its centre. A maximum needs room for a pixel on each side.
    """
    overlap = templates.masks.shape[1] + 1
    height = max(_STRIP_PIXELS // planes.shape[2], overlap)
    for top in range(0, planes.shape[1] - overlap, height):
        strip = planes[:, top : top + height + overlap]
        indices = _peak_template_indices(
            strip, templates, min_score, MIN_RELATIVE_STD, _PEAKS_PER_PIXEL
        )
        rows, columns, ranks = (indices >= 0).nonzero().unbind(1)
        angles = templates.angles[indices[rows, columns, ranks]]
        yield angles, columns.float() + overlap / 2, rows.float() + (top + overlap / 2)


def _is_small(planes: Tensor, templates: CoarseTemplates, *_: float) -> bool:
    return int(templates.masks[0].sum()) * len(planes) <= _MAX_DIRECT_VALUES


@with_kernel("sweep.peak_template_indices", when=_is_small)
def _peak_template_indices(
    planes: Tensor,
    templates: CoarseTemplates,
    min_score: float,
    min_relative_std: float,
    count: int,
) -> Tensor:
    """``(h, w, count)`` indices of the best templates that peak at each pixel, or -1 for none."""
    side = templates.masks.shape[1]
    result_size = [length - side - 1 for length in planes.shape[1:]]
    tile_size = [2 ** math.ceil(math.log2(min(_TILE_RATIO * side, n))) for n in planes.shape[1:]]
    stride = [length - side - 1 for length in tile_size]
    bottom, right = (-length % step for length, step in zip(result_size, stride, strict=True))
    padded = F.pad(planes, (0, right, 0, bottom), mode="replicate")
    tiles = padded.unfold(1, tile_size[0], stride[0]).unfold(2, tile_size[1], stride[1])
    grid_shape = tiles.shape[1:3]
    tiles = tiles.movedim(0, 2).flatten(0, 1)
    means = tiles.mean((2, 3), keepdim=True)
    tiles = tiles - means
    squares = tiles.square().sum(1, keepdim=True)
    min_variances = _FFT_NOISE * squares.mean((2, 3), keepdim=True) + torch.finfo(means.dtype).tiny
    min_variances += (min_relative_std * means).square().sum(1, keepdim=True)
    spectra = torch.fft.rfft2(torch.cat([tiles, squares], dim=1))[:, None]

    def valid_part(products: Tensor) -> Tensor:
        return torch.fft.irfft2(products, tile_size)[..., : stride[0] + 2, : stride[1] + 2]

    best_scores = planes.new_full((len(tiles), count, *stride), min_score)
    best_indices = torch.full_like(best_scores, -1, dtype=torch.int32)
    indices = torch.arange(len(templates.angles), device=planes.device, dtype=torch.int32)
    tile_values = (len(planes) + 2) * math.prod(tile_size)
    for group in chunking.chunks(len(indices), tile_values, planes.device):
        masks = templates.masks[group, None].to(planes.dtype)
        areas = masks.sum((2, 3), keepdim=True)
        filters = torch.cat([templates.values[group] / areas.sqrt(), masks / areas], dim=1)
        filters = torch.fft.rfft2(filters, tile_size).conj_physical()
        for part in chunking.chunks(len(tiles), len(masks) * tile_values, planes.device):
            covariances = valid_part((spectra[part, :, :-1] * filters[:, :-1]).sum(2))
            moments = valid_part(spectra[part] * filters[:, -1:])
            variances = moments[:, :, -1] - moments[:, :, :-1].square().sum(2)
            scores = _keep_maxima(covariances * variances.maximum(min_variances[part]).rsqrt_())
            best_scores[part], order = torch.cat([best_scores[part], scores], 1).topk(count, dim=1)
            new_indices = indices[group, None, None].expand_as(scores)
            best_indices[part] = torch.cat([best_indices[part], new_indices], 1).gather(1, order)
    stitched = best_indices.unflatten(0, grid_shape).permute(0, 3, 1, 4, 2)
    return stitched.flatten(2, 3).flatten(0, 1)[: result_size[0], : result_size[1]]


def _keep_maxima(scores: Tensor) -> Tensor:
    """The scores without their outermost pixels, and -1 where one is no 3 x 3 local maximum."""
    highest = scores[..., 1:-1].maximum(scores[..., 2:]).maximum(scores[..., :-2])
    highest = highest[:, :, 1:-1].maximum(highest[:, :, 2:]).maximum(highest[:, :, :-2])
    return highest.masked_fill_(scores[:, :, 1:-1, 1:-1] < highest, -1)
