"""Blurs and gradients of small square images ``(..., side, side)``."""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.render.pinhole import image_coordinates

_MIN_WEIGHT = 1e-6  # smaller ones would give denormal numbers, which are slow


def blur(images: Tensor, sigma: float, side: int | None = None) -> Tensor:
    """A Gaussian blur by ``sigma`` of the given pixels, resampled to ``side`` pixels."""
    given = images.shape[-1]
    side = side or given
    offsets = image_coordinates(side, images)[:, None] - image_coordinates(given, images)
    exponents = offsets.square_().mul_(-((given / sigma) ** 2) / 8)
    weights = F.threshold(exponents.softmax(1), _MIN_WEIGHT, 0.0)
    return weights @ (images @ weights.T)


def masked_blur(images: Tensor, weights: Tensor, sigma: float) -> Tensor:
    """Normalized convolution of ``(B, C, side, side)`` images. It fades far from any weight."""
    sums = blur(torch.cat([weights, weights * images], dim=1), sigma)
    return sums[:, 1:] / (sums[:, :1] + 1e-3)


def mask_interior(masks: Tensor, sigma: float) -> Tensor:
    """A soft erosion, by about ``sigma`` pixels."""
    return ramp(blur(masks, sigma), 0.7, 0.95)


def gradients(images: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences along x and y, with zeros past the border."""
    padded = F.pad(images / 2, (1, 1, 1, 1))
    along_x = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    return along_x, padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    """0 up to ``low``, 1 from ``high``, and linear between them."""
    return ((values - low) / (high - low)).clamp_(0, 1)


def weighted_mean(images: Tensor, weights: Tensor) -> Tensor:
    """The ``(..., 1, 1)`` means, which are 0 without any weight."""
    total = weights.sum((-2, -1), keepdim=True).clamp_min(_MIN_WEIGHT)
    return (images * weights).sum((-2, -1), keepdim=True) / total
