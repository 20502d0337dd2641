"""The space that signals are compared in, and bringing a user's signals into it."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.core.normalization import Normalizer


class SignalSpace(NamedTuple):
    """Signals of one shape, as normalized rows of one device and type."""

    shape: tuple[int, ...]
    normalizer: Normalizer
    device: torch.device
    dtype: torch.dtype

    @property
    def length(self) -> int:
        """The values in one signal."""
        return math.prod(self.shape)

    def batch(self, signals: Any) -> Tensor:
        """A user's signals as a ``(B, *shape)`` tensor, wherever and whatever type they are."""
        batch = as_tensor(signals, "signals")
        if batch.shape[1:] != self.shape:
            hint = "; for one signal pass signals[None]" * (batch.shape == self.shape)
            if batch.shape[1:] == (1, *self.shape):
                hint = "; drop the channel axis with signals[:, 0]"
            elif batch.ndim == 1 and batch.shape != self.shape:
                hint = "; labels go in an argument of their own"
            wanted = ", ".join(map(str, ("B", *self.shape)))
            raise ValueError(f"signals must have shape ({wanted}), got {tuple(batch.shape)}{hint}")
        return batch

    def prepared(self, batch: Tensor, first: int = 0) -> Tensor:
        """A ``batch`` as checked ``(B, n)`` rows; ``first`` numbers them in error messages."""
        normalizer = self.normalizer
        # float64 is narrowed only once it is normalized, and so within the range of float32.
        # That happens where it is, since the manifold's device may have no float64.
        if not self.narrows(batch):
            batch = batch.to(self.device, self.dtype)
        elif batch.device != self.device and normalizer.mask is not None:
            normalizer = copy.deepcopy(normalizer).to(batch.device)
        return normalizer.checked(batch, self.dtype, "signals", first).to(self.device)

    def narrows(self, batch: Tensor) -> bool:
        """Whether a batch may hold values beyond the range of this space's type."""
        return batch.dtype == torch.float64 != self.dtype
