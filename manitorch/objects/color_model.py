"""A mask from colours, for refining a pose without a segmenter.

As in region-based tracking (Prisacariu and Reid's PWP3D), the colours inside and outside the
current silhouette give each pixel a posterior probability of showing the object.
"""

import torch
from torch import Tensor

from manitorch.objects.crops import Crops
from manitorch.objects.filters import blur, mask_interior, masked_blur, ramp, weighted_mean

_BINS = 20  # of a histogram, along each channel
_BIN_BLUR = 0.5  # in bins
_REACH = 2.0  # pixels; the blur of the silhouette that gives the prior
_SHARPNESS = 0.3  # the part of the prior that is not blurred, and so keeps thin parts
_BAND = 4.0  # pixels; the background's colours come from about so far
_MIN_LIKELIHOOD = 3e-4  # a rare colour tells little
_UNMIXING_RADIUS = 1.5  # pixels within which a border pixel's two colours are sought
_MIN_CONTRAST = 0.05  # between those colours
_CLUTTER_PENALTY = 300  # unmixing needs a squared contrast of so many background variances


def segment_near(crops: Crops, silhouettes: Tensor) -> tuple[Crops, Tensor]:
    """The crops with a soft mask, which leaves the silhouette only where the colours say so.

    Also gives the total variation distance between the colours inside and outside the silhouette.
    """
    # The border's mixed colours count for the object. Left out, they would shrink it in each round.
    outside = mask_interior(1 - silhouettes, 1.0) * ramp(blur(silhouettes, _BAND), 0, 0.1)
    weights = torch.cat([silhouettes, outside], dim=1) * crops.in_frame
    foreground, background = _likelihoods(crops.image, weights).split(1, dim=1)
    prior = blur(silhouettes, _REACH).lerp(silhouettes, _SHARPNESS)
    posterior = prior * foreground / (prior * foreground + (1 - prior) * background)
    masks = _unmixed(crops.image, ramp(posterior, 0.3, 0.7)) * crops.in_frame
    distances = weighted_mean((1 - background / foreground).clamp_min(0), weights[:, :1])
    return crops._replace(mask=masks), distances.flatten()


def _unmixed(images: Tensor, masks: Tensor) -> Tensor:
    """Masks whose border pixels hold the object's share of their colour, as in alpha matting.

    On a plain background, a histogram gives the object every pixel that it touches at all.
    """
    blurred = blur(masks, 1.0)
    inside, outside = ramp(blurred, 0.85, 0.98), ramp(1 - blurred, 0.85, 0.98)
    background = masked_blur(images, outside, _UNMIXING_RADIUS)
    contrast = masked_blur(images, inside, _UNMIXING_RADIUS) - background
    squared = contrast.square().sum(1, keepdim=True)
    shares = ((images - background) * contrast).sum(1, keepdim=True) / squared.clamp_min(1e-12)
    clutter = masked_blur(
        (images - background).square().sum(1, True), outside, 2 * _UNMIXING_RADIUS
    )
    trust = squared / (squared + _MIN_CONTRAST**2 + _CLUTTER_PENALTY * clutter)
    is_border = (1 - inside) * (1 - outside) * ramp(blur(inside, _UNMIXING_RADIUS), 0.01, 0.05)
    # A round object darkens toward its border, so less than its full contrast counts in full.
    return masks.lerp(ramp(shares, 0.1, 0.75), trust * is_border)


def _likelihoods(images: Tensor, weights: Tensor) -> Tensor:
    """Each pixel's value in the colour histogram of each channel of the ``weights``."""
    low = images.amin((1, 2, 3), keepdim=True)
    span = (images.amax((1, 2, 3), keepdim=True) - low).clamp_min(1e-12)
    # The square root gives dark colours more of the bins.
    red, green, blue = (((images - low) / span).sqrt() * (_BINS - 1)).round().long().split(1, dim=1)
    bins = ((red * _BINS + green) * _BINS + blue).expand_as(weights).flatten(2)
    shares = weights.flatten(2) / weights.sum((2, 3))[..., None].clamp_min(1)
    histograms = shares.new_zeros(*bins.shape[:2], _BINS**3).scatter_add_(2, bins, shares)
    histograms = blur(histograms.unflatten(2, (_BINS,) * 3), _BIN_BLUR)
    return (histograms.flatten(2).gather(2, bins) + _MIN_LIKELIHOOD).view_as(weights)
