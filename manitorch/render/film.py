"""Anti-aliasing: a supersampled grid, and the Gaussian filter that reduces it to pixels."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core.tracing import is_transformed

# The sample grid is rotated against the pixels by this angle, so that a vertical or horizontal
# edge crosses samples one at a time, and not a whole row at once.
TILT = math.radians(20.9)
MARGIN = 2  # pixels between the object's bounding sphere and the image border
_SIGMA = 0.55  # pixels; just wide enough for an edge to move smoothly between them
_FILTER_RADIUS = 1.5  # pixels; the Gaussian is down to 2% there


class Film(nn.Module):
    """Filters a square grid of ``side`` x ``side`` samples down to an image of ``size`` pixels.

    The object covers a disc of ``radius`` samples. In the grid, columns run along x and rows along
    y, which points up.
    """

    # The filter, as a sparse matrix in CSR form with a row for each pixel.
    _taps: Tensor
    _weights: Tensor
    _starts: Tensor

    def __init__(self, size: tuple[int, int], oversampling: int) -> None:
        super().__init__()
        self.size = size
        self.radius = (min(size) / 2 - MARGIN) * oversampling
        self.side = math.ceil(2 * self.radius) + 2
        rows, columns = (torch.arange(n, device="cpu").double() - (n - 1) / 2 for n in size)
        y, x = torch.cartesian_prod(-rows, columns).T * oversampling
        cos, sin = math.cos(TILT), math.sin(TILT)
        centres = torch.stack([cos * x - sin * y, sin * x + cos * y], dim=1)
        centres = centres[:, None] + (self.side - 1) / 2
        tap_radius = math.ceil(_FILTER_RADIUS * oversampling)
        offsets = torch.arange(-tap_radius, tap_radius + 1, device="cpu")
        taps = centres.round().long() + torch.cartesian_prod(offsets, offsets)
        squared_distances = (taps - centres).square().sum(2) / oversampling**2
        weight_at_radius = math.exp(-0.5 * (_FILTER_RADIUS / _SIGMA) ** 2)
        weights = ((-squared_distances / (2 * _SIGMA**2)).exp() - weight_at_radius).clamp_min(0)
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
        if is_transformed():  # vmap would loop over embedding_bag, with a warning
            taps = torch.arange(len(self._taps), device=table.device)
            owners = torch.bucketize(taps, self._starts, right=True) - 1
            terms = table[self._taps] * self._weights[:, None]
            pixels = table.new_zeros(len(self._starts), table.shape[1]).index_add(0, owners, terms)
        else:
            pixels = F.embedding_bag(
                self._taps, table, self._starts, mode="sum", per_sample_weights=self._weights
            )
        return pixels.T.contiguous().view(*samples.shape[:-2], *self.size)
