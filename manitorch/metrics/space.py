"""Converting a user's signals to the rows that are compared, and rows back to tensors."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core.checks import as_any_tensor, require_finite
from manitorch.core.tracing import is_traced
from manitorch.metrics.complex import complex_view, real_view
from manitorch.metrics.metric import Metric


class SignalSpace(NamedTuple):
    """Signals of one shape, under one metric, on one device and in one precision.

    Signals become *values*, which are their features or else themselves, and then *rows*: flat,
    real and normalized.
    """

    signal_shape: tuple[int, ...]
    complex_signals: bool
    shape: tuple[int, ...]  # of the values
    metric: Metric
    device: torch.device
    dtype: torch.dtype

    @property
    def length(self) -> int:
        """The numbers in one row."""
        return math.prod(self.real_shape)

    @property
    def real_shape(self) -> tuple[int, ...]:
        """``shape``, with a last axis for the two parts of complex values."""
        return (*self.shape, 2) if self.metric.is_complex else self.shape

    def check_signals(self, signals: Any) -> Tensor:
        """A user's signals as a ``(B, *signal_shape)`` tensor, on their own device and type."""
        batch = as_any_tensor(signals, "signals")
        if batch.is_complex() and not self.complex_signals:
            raise TypeError(
                "signals is complex, but the manifold is real; pass their magnitude, or let it "
                "render complex values"
            )
        self.check_shape(tuple(batch.shape))
        return batch

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse any shape of a batch but ``(B, *signal_shape)``."""
        if shape[1:] == self.signal_shape:
            return
        hint = ""
        if shape[1:] == (1, *self.signal_shape):
            hint = "; drop the channel axis with signals[:, 0]"
        elif shape == self.signal_shape:
            hint = "; for one signal pass signals[None]"
        elif len(shape) == 1:
            hint = "; labels go in an argument of their own"
        expected = ", ".join(map(str, ("B", *self.signal_shape)))
        raise ValueError(f"signals must have shape ({expected}), got {shape}{hint}")

    def to_values(self, signals: Tensor, first: int = 0) -> Tensor:
        """The features of checked signals. ``first`` numbers them in error messages."""
        if self.metric.features is None:
            return signals
        dtype = self.dtype.to_complex() if self.complex_signals else self.dtype
        if signals.shape[0] > 0 and self.narrows(real_view(signals)):
            self._require_no_underflow(signals, first)
        signals = signals.to(self.device, dtype)
        if signals.shape[0] == 0:
            return signals.new_empty(0, *self.shape, dtype=self.dtype)
        require_finite(signals, "signals", first)
        features = self.metric.features(signals)
        require_finite(features, "features(signals)", first)
        return features

    def to_rows(self, values: Tensor, first: int = 0) -> Tensor:
        """``(B, *shape)`` values as checked ``(B, n)`` rows."""
        metric = self.metric
        if metric.is_complex and not values.is_complex():
            values = torch.stack([values, torch.zeros_like(values)], dim=-1)
        values = real_view(values)
        # float64 is narrowed only once it is normalized, and so within the range of float32.
        # This runs on the input's device, since the manifold's device may have no float64.
        if not self.narrows(values):
            values = values.to(self.device, self.dtype)
        elif values.device != self.device and metric.mask is not None:
            metric = copy.deepcopy(metric).to(values.device)
        return metric.normalize_checked(values, self.dtype, "signals", first).to(self.device)

    def prepare(self, signals: Any, first: int = 0) -> Tensor:
        """All three steps: a user's signals as rows."""
        return self.to_rows(self.to_values(self.check_signals(signals), first), first)

    def from_rows(self, rows: Tensor) -> Tensor:
        """``(..., n)`` rows as real or complex ``(..., *shape)`` values."""
        if not self.metric.is_complex:
            return rows.unflatten(-1, self.shape)
        values = complex_view(rows).unflatten(-1, self.shape)
        # torch.compile cannot return what it sees to be a complex view of real rows.
        return values.clone() if values.requires_grad or is_traced() else values.detach()

    def narrows(self, values: Tensor) -> bool:
        """Whether the values may lie beyond the range of this space's type."""
        return values.dtype == torch.float64 != self.dtype

    def _require_no_underflow(self, signals: Tensor, first: int) -> None:
        """Features see signals at their own magnitude, so these cannot be rescaled to fit."""
        if is_traced():
            return
        peaks = signals.detach().abs().flatten(1).amax(1)
        too_small = ((peaks > 0) & (peaks < torch.finfo(self.dtype).tiny)).nonzero()
        if len(too_small):
            raise ValueError(
                f"signals[{first + int(too_small[0])}] is too small for features in {self.dtype}; "
                "rescale it, or call .double() on the manifold"
            )
