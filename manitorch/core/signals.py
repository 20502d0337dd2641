"""The space that signals are compared in, and bringing a user's signals into it."""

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
        # float64 is narrowed only once it is normalized, and so within the range of float32.
        dtype = torch.float64 if batch.dtype == torch.float64 else self.dtype
        return self.normalizer.checked(batch.to(self.device, dtype), self.dtype, "signals", first)
