"""Edge features: gradient directions at doubled angle, with saturated length.

Doubling the angle makes an edge and its reverse equal. Dividing by the local contrast makes a faint
edge and a strong one equal. The channels' structure tensors are added, so an edge between colours
of equal brightness counts too.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Saturation(NamedTuple):
    """What a squared gradient is divided by, beside itself. A CPU kernel shares these."""

    local: float = 1.0  # times its mean around the pixel, so that an edge has a crest
    whole: float = 0.01  # times its mean over the image, so that noise on a flat area stays short
    rounding: float = 64.0  # the square of this many eps of the image's mean magnitude


SATURATION = Saturation()


def edge_field(
    images: Tensor, weights: Tensor | None = None, saturation: Saturation = SATURATION
) -> Tensor:
    """``(B, 2, H, W)`` vectors shorter than 1, from ``(B, C, H, W)`` images. Differentiable.

    ``(H, W)`` weights scale the vectors, and a gradient of weight zero affects no other.
    """
    padded = F.pad(images, (1, 1, 1, 1), mode="replicate")
    along_x = padded[..., 2:] - padded[..., :-2]
    along_y = padded[..., 2:, :] - padded[..., :-2, :]
    along_x = (along_x[..., 2:, :] + along_x[..., :-2, :]).add(along_x[..., 1:-1, :], alpha=2)
    along_y = (along_y[..., 2:] + along_y[..., :-2]).add(along_y[..., 1:-1], alpha=2)
    xx, yy, xy = (
        product.sum(1) for product in (along_x.square(), along_y.square(), along_x * along_y)
    )
    energy = xx + yy
    weighted = energy if weights is None else energy * weights
    limits = torch.finfo(images.dtype)
    rounding = saturation.rounding * limits.eps * images.abs().mean((1, 2, 3))[:, None, None]
    floor = rounding.square().add(weighted.mean((1, 2), keepdim=True), alpha=saturation.whole)
    level = energy.add(smooth(weighted), alpha=saturation.local) + floor.clamp_min(
        limits.tiny**0.75
    )
    gains = 1 / level if weights is None else weights / level
    return torch.stack([xx - yy, 2 * xy], dim=1) * gains[:, None]


def smooth(images: Tensor) -> Tensor:
    """Filter the last two axes by 1, 4, 6, 4, 1, a Gaussian of one pixel. Outside is zero."""
    for _ in range(2):
        padded = F.pad(images, (2, 2))
        total = (padded[..., :-4] + padded[..., 4:]).add(images, alpha=6)
        images = total.add(padded[..., 1:-3] + padded[..., 3:-1], alpha=4).mT
    return images / 256
