"""Converts a user's labels to positions in the list of classes."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manitorch.core.arrays import materialize


def class_positions(labels: Any, names: Sequence[str], first: int = 0) -> Tensor:
    """Labels to a CPU tensor of class positions. Numbers are positions, and strings are names."""
    labels = materialize(labels, "labels")
    values = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"labels must hold one class for each signal, got shape {values.shape}")
    if values.dtype.kind in "OT":  # objects, or strings of variable length
        values = np.asarray(values.tolist())
    if values.dtype.kind == "S":  # as h5py reads strings
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind in "biuf":
        in_order = [str(position) for position in range(len(names))]
        if set(names) == set(in_order) and list(names) != in_order:
            raise ValueError(
                f"labels are numbers, and so positions, but the classes are named {list(names)}; "
                "order the manifolds by name, or give the labels as strings"
            )
        given = {f"{value:g}" for value in np.unique(values)}
        if given <= set(names) and any(names.index(name) != float(name) for name in given):
            message = f"numeric labels are positions in {list(names)}; give names as strings"
            warnings.warn(message, stacklevel=2)
        known = np.isin(values, np.arange(len(names)))
        positions = np.where(known, values, -1).astype(np.int64)
    else:
        lookup = {name: position for position, name in enumerate(names)}
        positions = np.array([lookup.get(name, -1) for name in values.astype(str)], dtype=np.int64)
    unknown = (positions < 0).nonzero()[0]
    if len(unknown):
        raise ValueError(
            f"labels[{first + unknown[0]}] is {values[unknown[0]].item()!r}, which is neither a "
            f"class position below {len(names)} nor one of the names {list(names)}"
        )
    return torch.from_numpy(positions)
