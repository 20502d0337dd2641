"""Argument checks shared by the whole package. Each error names the argument and the remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manitorch.core.arrays import from_numpy, materialize
from manitorch.core.tracing import is_traced

FLOAT_TYPES = (torch.float32, torch.float64)


def as_tensor(value: Any, name: str) -> Tensor:
    """View a tensor, array or nested list as a real tensor, copying only where torch needs it."""
    tensor = as_any_tensor(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass its magnitude or its real part")
    return tensor


def as_any_tensor(given: Any, name: str) -> Tensor:
    """``as_tensor`` for values that may be complex."""
    value = materialize(given, name)
    # A tuple of types, since torch 2.9 cannot compile a union of them.
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        shapes = sorted({tuple(item.shape) for item in value})
        if len(shapes) > 1:
            raise ValueError(f"{name} mixes the shapes {shapes}; give all items one shape")
        value = torch.stack(list(value))
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; give all items one shape") from error
        if array.dtype.kind not in "buifc":
            kind = type(given).__name__
            raise TypeError(f"{name} must be a tensor or an array of numbers, not this {kind}")
        value = from_numpy(array)
    return value


def as_float(value: Any, name: str) -> Tensor:
    """A finite float32 or float64 tensor. Other types become torch's default float type."""
    tensor = as_tensor(value, name)
    if tensor.dtype not in FLOAT_TYPES:
        tensor = tensor.to(torch.get_default_dtype())
    require_finite(tensor, name)
    return tensor


def require_finite(tensor: Tensor, name: str, first: int = 0) -> None:
    """Refuse NaN and infinity. ``first`` is the index of ``tensor[0]`` in the user's data."""
    # A finite sum proves all values finite, cheaply.
    if is_traced() or tensor.detach().sum().isfinite():
        return
    bad = (~tensor.isfinite()).nonzero()
    if len(bad):
        item = f"{name}[{first + int(bad[0, 0])}]" if tensor.ndim else name
        raise ValueError(
            f"{item} holds NaN or infinite values as {tensor.dtype}; "
            "drop it or replace them, for example with torch.nan_to_num"
        )


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    """The value as an int, if it is a whole number of at least ``minimum``."""
    value = _as_scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def require_positive(value: Any, name: str) -> float:
    """The value as a float, if it is finite and above zero."""
    if not 0 < as_number(value, name) < math.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value}")
    return float(value)


def require_fraction(value: Any, name: str) -> float:
    """The value as a float, if it lies from 0 to 1."""
    if not 0 <= as_number(value, name) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)


def require_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def image_size(size: Any, name: str = "size") -> tuple[int, int]:
    """``(height, width)`` from such a pair, or from one number for a square."""
    pair = (size, size) if isinstance(size, numbers.Number) else size
    if not isinstance(pair, Collection) or len(pair) != 2:
        raise ValueError(f"{name} must be (height, width), got {size!r}")
    height, width = (require_count(side, name) for side in pair)
    return height, width


def _as_scalar(value: Any, name: str) -> Any:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        return materialize(value, name).item()
    return value


def as_number(value: Any, name: str) -> float:
    value = _as_scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)
