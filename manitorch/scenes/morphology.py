"""Dilation and erosion of ``(H, W)`` masks by squares, in a time that no radius changes."""

import torch.nn.functional as F
from torch import Tensor


def dilate(mask: Tensor, radius: int) -> Tensor:
    """The pixels within ``radius`` rows and columns of the mask."""
    side = 2 * radius + 1
    for _ in range(2):
        counts = F.pad(mask, (radius + 1, radius)).cumsum(1)
        mask = (counts[:, side:] > counts[:, :-side]).T
    return mask


def erode(mask: Tensor, radius: int = 1) -> Tensor:
    """The pixels whose neighbours within ``radius`` rows and columns lie in the mask too."""
    return ~dilate(~F.pad(mask, (1, 1, 1, 1)), radius)[1:-1, 1:-1]
