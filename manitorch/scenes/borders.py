"""A pattern's border, where its surroundings bleed into the coarse search.

Blur, and the error of a coarse pose, mix a little of the surroundings into the border's pixels.
That drowns a pattern whose own contrast is low, or fills little of its box. And an outline
just inside the mask's border is lost, unless the search guesses what lies beyond.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.scenes.morphology import dilate, erode
from manitorch.scenes.pattern import MIN_MASK_COVERAGE, MaskedPattern, PatternImage

_BLEED = 0.2  # the fraction of a coarse border pixel that comes from outside the mask
_DETAIL_FRACTION = 0.05  # of the strongest gradient; a weaker one counts as flat
_DETAIL_MARGIN = 3  # coarse pixels that are kept around the detail
_INSET_SIGMA = 1.1  # in coarse pixels; the blur that finds the pixels which are far enough inside
_MAX_BACKGROUND_VARIANCE = 0.1  # of a uniform border, over its squared contrast with the mean
_MAX_INTERIOR_ENERGY = (
    0.25  # the fraction that an outline leaves, half an extension from the border
)
_EXTENSION = 1 / 8  # of the root of the mask's area; a little more than the coarsest pixel


def value_range(pattern: Tensor, mask: Tensor) -> tuple[float, float]:
    """What may surround a pattern: values from black to the white of its likely bit depth."""
    values = pattern[..., mask].double()
    low, high = torch.stack(values.aminmax()).tolist()
    if low < 0:
        return low, high
    if high > 1 and not values.frac().any():
        return 0, 2.0 ** max(int(high).bit_length(), 8) - 1
    return 0, max(high, 1)


def is_drowned(coarse: PatternImage, black: Tensor, white: Tensor) -> bool:
    """Whether the worst surroundings would add more energy than the coarse pattern has."""
    differences = torch.maximum(white - coarse.values, coarse.values - black)
    bleed = (_BLEED * coarse.spacing * differences).square() * coarse.weights
    bleed *= ~erode(coarse.weights > 0)
    return float(bleed.sum()) > coarse.energy


def extended_patterns(pattern: MaskedPattern) -> list[MaskedPattern]:
    """The pattern within a wider mask, for each guess at its surroundings.

    There are none unless its contrast lies in an outline, with a narrow, uniform background.
    That background may go on. Or the surroundings may look like the part, so that only its outline
    shows, or lie as far on the part's other side. Any instance resembles one of the three.
    """
    mask = pattern.mask
    values = pattern.original.values
    margin = math.ceil(_EXTENSION * math.sqrt(mask.sum()))
    interior = pattern.original._replace(weights=erode(mask, math.ceil(margin / 2)).float())
    if interior.energy > _MAX_INTERIOR_ENERGY * pattern.original.energy:
        return []
    variances, background = torch.var_mean(values[:, mask & ~erode(mask)], dim=1, keepdim=True)
    mean = values[:, mask].mean(1, keepdim=True)
    if variances.sum() > _MAX_BACKGROUND_VARIANCE * (background - mean).square().sum():
        return []
    mask, values = F.pad(mask, (margin,) * 4), F.pad(values, (margin,) * 4)
    wider = dilate(mask, margin)
    fills = background, mean, 2 * mean - background
    return [MaskedPattern(values.where(mask, fill[..., None]), wider) for fill in fills]


def inner_masks(pattern: MaskedPattern, coarse: PatternImage) -> list[Tensor]:
    """Two masks within the pattern's: around its detail, and that less a band along the border."""
    size = (pattern.mask.shape[0], pattern.mask.shape[1])
    gradients = pattern.original.gradients().square().sum((0, 1)).sqrt()
    is_detail = gradients > _DETAIL_FRACTION * gradients.max()
    near_detail = dilate(is_detail, math.ceil(_DETAIL_MARGIN * coarse.spacing)) & pattern.mask
    coverage = pattern.resample((0, 0), 1.0, size, _INSET_SIGMA * coarse.spacing)[-1]
    return [near_detail & (coverage >= MIN_MASK_COVERAGE), near_detail]
