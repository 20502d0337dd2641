"""Edge features: gradient directions at doubled angle, with saturated length.

Doubling the angle makes an edge and its reverse equal. Dividing by the local contrast makes a faint
edge and a strong one equal. The channels' structure tensors are added, so an edge between colours
of equal brightness counts too.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

_LOCAL_WEIGHT = 1.0  # of the mean squared gradient around a pixel, in the saturation level
_GLOBAL_WEIGHT = 0.01  # of that of the whole image; it keeps noise on a flat area short


def edge_field(images: Tensor) -> Tensor:
    """``(B, 2, H, W)`` vectors of length below 1, from ``(B, C, H, W)`` images. Differentiable."""
    padded = F.pad(images, (1, 1, 1, 1), mode="replicate")
    along_x = padded[..., 2:] - padded[..., :-2]
    along_y = padded[..., 2:, :] - padded[..., :-2, :]
    along_x = (along_x[..., 2:, :] + along_x[..., :-2, :]).add(along_x[..., 1:-1, :], alpha=2)
    along_y = (along_y[..., 2:] + along_y[..., :-2]).add(along_y[..., 1:-1], alpha=2)
    xx, yy, xy = (
        product.sum(1) for product in (along_x.square(), along_y.square(), along_x * along_y)
    )
    energy = xx + yy
    level = energy + _LOCAL_WEIGHT * binomial_blur(energy, 2)
    level = level + _GLOBAL_WEIGHT * energy.mean((1, 2), keepdim=True)
    level = level.clamp_min(torch.finfo(level.dtype).tiny ** 0.5)
    return torch.stack([xx - yy, 2 * xy], dim=1) / level[:, None]


def binomial_blur(images: Tensor, passes: int = 1) -> Tensor:
    """Filter the last two axes by 1, 2, 1, ``passes`` times. Border pixels are replicated."""
    for axis in (-1, -2) * passes:
        padded = torch.cat([images.narrow(axis, 0, 1), images, images.narrow(axis, -1, 1)], axis)
        before, after = (padded.narrow(axis, start, images.shape[axis]) for start in (0, 2))
        images = images.lerp((before + after) / 2, 0.5)
    return images
