"""Arrays that a plain conversion would misread: lazy ones, masked ones and packed ones.

A *lazy* array has a ``shape`` and reads what is sliced from it, as those of h5py, zarr or dask do.
"""

from collections.abc import Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor
from torch.utils.data import IterableDataset


def is_array(value: Any) -> bool:
    """Whether this is a tensor, a NumPy array or a lazy array."""
    return isinstance(value, (Tensor, np.ndarray)) or is_lazy(value)


def is_lazy(value: Any) -> bool:
    """Whether this has a shape and slicing, but is neither a tensor nor a NumPy array."""
    if isinstance(value, (Tensor, np.ndarray, IterableDataset)):
        return False
    shape = getattr(value, "shape", None)
    return hasattr(value, "__getitem__") and isinstance(shape, Sized) and len(shape) > 0


def materialize(value: Any, name: str) -> Any:
    """Read lazy arrays and refuse masked values, within nested lists too."""
    if isinstance(value, (list, tuple)):
        if all(isinstance(item, (int, float, str)) for item in value):
            return value
        return [materialize(item, name) for item in value]
    if is_lazy(value):
        value = value[:]
    if isinstance(value, MaskedTensor):
        if not value.get_mask().all():
            raise _masked_error(name, "MaskedTensor", ".to_tensor(value)")
        return value.get_data()
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "__dask_graph__"):  # its own conversion to NumPy drops a mask
        value = value.compute()
    if hasattr(value, "__array__"):
        value = np.asanyarray(value)
        if value.dtype.names is None and np.ma.is_masked(value):
            raise _masked_error(name, "masked array", ".filled(value)")
    return value


def from_numpy(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory if torch can use that, or else a copy."""
    # A field of a packed record array may start, and step, in the middle of an element.
    offsets = (array.ctypes.data, *array.strides)
    is_aligned = all(offset >= 0 and offset % array.itemsize == 0 for offset in offsets)
    if not (is_aligned and array.flags.writeable and array.dtype.isnative):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def _masked_error(name: str, kind: str, fill: str) -> ValueError:
    remedy = f"leave them out, or replace them with {fill}"
    if name in ("signals", "pattern"):
        remedy += "; to ignore the same values in every signal, also give the manifold mask="
    return ValueError(f"{name} holds masked values (a {kind}), which would count as data; {remedy}")
