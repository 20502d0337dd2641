"""The lattice of samples behind the pixels, and the smoothing from one to the other."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# Tilted against the pixels, so that an upright edge crosses samples one by one and not by rows.
TILT = math.radians(20.9)
MARGIN = 2  # pixels between the object's sphere and the border
_SIGMA = 0.55  # pixels; just wide enough that an edge glides from one to the next
_REACH = 1.5  # pixels; the Gaussian is down to 2% there


class Film(nn.Module):
    """Gaussian pixels over a square of ``side`` samples that holds a disc of ``radius`` samples.

    In the lattice, columns run along x and rows along y, which points up.
    """

    _taps: Tensor
    _weights: Tensor
    _starts: Tensor

    def __init__(self, size: tuple[int, int], oversampling: int) -> None:
        super().__init__()
        self.size = size
        self.radius = (min(size) / 2 - MARGIN) * oversampling
        self.side = math.ceil(2 * self.radius) + 2
        rows, columns = (torch.arange(n, device="cpu").double() - (n - 1) / 2 for n in size)
        up, across = torch.cartesian_prod(-rows, columns).T * oversampling
        cos, sin = math.cos(TILT), math.sin(TILT)
        centres = torch.stack([cos * across - sin * up, sin * across + cos * up], dim=1)
        centres = centres[:, None] + (self.side - 1) / 2
        reach = math.ceil(_REACH * oversampling)
        steps = torch.arange(-reach, reach + 1, device="cpu")
        taps = centres.round().long() + torch.cartesian_prod(steps, steps)
        squared = (taps - centres).square().sum(2) / oversampling**2
        weights = (-squared / (2 * _SIGMA**2)).exp() - math.exp(-0.5 * (_REACH / _SIGMA) ** 2)
        weights = weights.clamp_min(0)
        weights = weights / weights.sum(1, keepdim=True)
        used = (weights > 0) & ((taps >= 0) & (taps < self.side)).all(2)
        buffers = {
            "_taps": (taps[..., 1] * self.side + taps[..., 0])[used],
            "_weights": weights[used],
            "_starts": used.sum(1).cumsum(0) - used.sum(1),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, samples: Tensor) -> Tensor:
        """``(..., side, side)`` samples to ``(..., *size)`` pixels."""
        table = samples.reshape(-1, self.side**2).T.contiguous()
        pixels = F.embedding_bag(
            self._taps, table, self._starts, mode="sum", per_sample_weights=self._weights
        )
        return pixels.T.contiguous().view(*samples.shape[:-2], *self.size)
