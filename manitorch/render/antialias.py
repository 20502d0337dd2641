"""Blurring a pattern as it shrinks, so that it does not alias.

The filter is a sum of shifted images, since a convolution would round by the TF32 settings.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Blur(NamedTuple):
    """The Gaussian filter's constants, for the torch code and the CPU kernel alike."""

    variance_per_shrink: float = 0.3  # times 1 / scale**2 - 1; leaves 2% of the finest stripes
    min_variance: float = 1e-2  # at which neighbouring pixels weigh nothing
    min_weight: float = 1e-12  # smaller weights give denormal numbers, which are slow


BLUR = Blur()


def blur_margin(min_scale: float) -> int:
    """How many pixels ``antialias`` spreads a pattern by, at most."""
    return math.ceil(3 * math.sqrt(BLUR.variance_per_shrink * max(min_scale**-2 - 1, 0)))


def antialias(pattern: Tensor, scales: Tensor, margin: int) -> Tensor:
    """A ``(C, H, W)`` pattern, padded and blurred for each scale: ``(B, C, H + 2m, W + 2m)``."""
    weights = _gaussians(scales, margin)[0]
    return _convolve(_convolve(pattern[None], weights, -1), weights, -2)


def antialias_jets(pattern: Tensor, scales: Tensor, margin: int) -> tuple[Tensor, Tensor]:
    """``antialias``, and its derivative by the scale."""
    weights, exponents, variance = _gaussians(scales, margin)
    growth = -2 * BLUR.variance_per_shrink / scales[:, None] ** 3 / variance
    growth = growth * (variance > BLUR.min_variance)
    derivatives = weights * ((weights * exponents).sum(1, keepdim=True) - exponents) * growth
    rows = _convolve(pattern[None], weights, -1)
    rows_by_scale = _convolve(pattern[None], derivatives, -1)
    by_scale = _convolve(rows, derivatives, -2) + _convolve(rows_by_scale, weights, -2)
    return _convolve(rows, weights, -2), by_scale


def _gaussians(scales: Tensor, margin: int) -> tuple[Tensor, Tensor, Tensor]:
    """``(B, 2m + 1)`` Gaussian weights, their exponents, and the ``(B, 1)`` variances."""
    variance = (BLUR.variance_per_shrink * (scales[:, None] ** -2 - 1)).clamp_min(BLUR.min_variance)
    exponents = -0.5 * torch.arange(-margin, margin + 1, device=scales.device) ** 2 / variance
    weights = F.threshold(exponents.exp(), BLUR.min_weight, 0.0)
    return weights / weights.sum(1, keepdim=True), exponents, variance


def _convolve(images: Tensor, weights: Tensor, axis: int) -> Tensor:
    """The full convolution along one axis, with each image's own symmetric weights."""
    spread = weights.shape[1] - 1
    padded = F.pad(images, (0, 0) * (-1 - axis) + (spread, spread))
    length = images.shape[axis] + spread
    taps = weights.T[..., None, None, None]
    total = padded.narrow(axis, 0, length) * taps[0]
    for shift in range(1, spread + 1):
        total = total.addcmul(padded.narrow(axis, shift, length), taps[shift])
    return total
