"""The space that signals are compared in, and bringing a user's signals into it."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core.checks import as_any_tensor
from manitorch.metrics.complex import complex_view, real_view
from manitorch.metrics.metric import Metric


class SignalSpace(NamedTuple):
    """Signals of one shape, as normalized rows of one device and type."""

    shape: tuple[int, ...]
    metric: Metric
    device: torch.device
    dtype: torch.dtype

    @property
    def length(self) -> int:
        """The real numbers in one signal."""
        return math.prod(self.real_shape)

    @property
    def real_shape(self) -> tuple[int, ...]:
        """The shape of one signal, with a last axis for the two parts of a complex one."""
        return (*self.shape, 2) if self.metric.is_complex else self.shape

    def signals(self, rows: Tensor) -> Tensor:
        """``(..., n)`` rows as the user sees signals."""
        if not self.metric.is_complex:
            return rows.unflatten(-1, self.shape)
        values = complex_view(rows).unflatten(-1, self.shape)
        # torch.compile cannot take what it sees to be a complex view of real rows.
        return values.clone() if values.requires_grad else values.detach()

    def batch(self, signals: Any) -> Tensor:
        """A user's signals as a ``(B, *shape)`` tensor, wherever and whatever type they are."""
        batch = as_any_tensor(signals, "signals")
        if batch.is_complex() and not self.metric.is_complex:
            raise TypeError(
                "signals is complex, but the manifold is real; pass their magnitude, or let it "
                "render complex values"
            )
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
        metric = self.metric
        if metric.is_complex and not batch.is_complex():
            batch = torch.stack([batch, torch.zeros_like(batch)], dim=-1)
        batch = real_view(batch)
        # float64 is narrowed only once it is normalized, and so within the range of float32.
        # That happens where it is, since the manifold's device may have no float64.
        if not self.narrows(batch):
            batch = batch.to(self.device, self.dtype)
        elif batch.device != self.device and metric.mask is not None:
            metric = copy.deepcopy(metric).to(batch.device)
        return metric.normalize_checked(batch, self.dtype, "signals", first).to(self.device)

    def narrows(self, batch: Tensor) -> bool:
        """Whether a batch may hold values beyond the range of this space's type."""
        return batch.dtype == torch.float64 != self.dtype
