"""Smoothing a pattern as it shrinks, so that it does not alias.

By sums of shifted copies, since a product or convolution would round by the TF32 settings.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_BLUR = 0.3  # Gaussian variance per unit of 1 / scale**2 - 1; leaves 2% of the finest stripes
_SHARP = 1e-2  # a variance at which neighbours weigh nothing
_NEGLIGIBLE = 1e-12  # smaller weights give denormal numbers, which are slow


def blur_margin(smallest_scale: float) -> int:
    """How many pixels ``antialiased`` spreads a pattern by."""
    return math.ceil(3 * math.sqrt(_BLUR * max(smallest_scale**-2 - 1, 0)))


def antialiased(pattern: Tensor, scales: Tensor, margin: int) -> Tensor:
    """A ``(C, H, W)`` pattern, padded and blurred for each scale: ``(B, C, H + 2m, W + 2m)``."""
    weights = _weights(scales, margin)[0]
    return _filtered(_filtered(pattern[None], weights, -1), weights, -2)


def antialiased_with_slope(pattern: Tensor, scales: Tensor, margin: int) -> Tensor:
    """``antialiased``, with its derivative by the scale as ``C`` more channels."""
    weights, exponents, variance = _weights(scales, margin)
    growth = -2 * _BLUR / scales[:, None] ** 3 / variance * (variance > _SHARP)
    slopes = weights * ((weights * exponents).sum(1, keepdim=True) - exponents) * growth
    rows = _filtered(pattern[None], weights, -1)
    slope = _filtered(rows, slopes, -2) + _filtered(
        _filtered(pattern[None], slopes, -1), weights, -2
    )
    return torch.cat([_filtered(rows, weights, -2), slope], dim=1)


def _weights(scales: Tensor, margin: int) -> tuple[Tensor, Tensor, Tensor]:
    """``(B, 2m + 1)`` Gaussian weights, their exponents, and the ``(B, 1)`` variances."""
    variance = (_BLUR * (scales[:, None] ** -2 - 1)).clamp_min(_SHARP)
    exponents = -0.5 * torch.arange(-margin, margin + 1, device=scales.device) ** 2 / variance
    weights = F.threshold(exponents.exp(), _NEGLIGIBLE, 0.0)
    return weights / weights.sum(1, keepdim=True), exponents, variance


def _filtered(images: Tensor, weights: Tensor, axis: int) -> Tensor:
    """The full convolution along one axis, with each image's own symmetric weights."""
    spread = weights.shape[1] - 1
    padded = F.pad(images, (0, 0) * (-1 - axis) + (spread, spread))
    length, taps = images.shape[axis] + spread, weights.T[..., None, None, None]
    total = padded.narrow(axis, 0, length) * taps[0]
    for shift in range(1, spread + 1):
        total = total.addcmul(padded.narrow(axis, shift, length), taps[shift])
    return total
