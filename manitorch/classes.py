"""Several manifolds as the classes of one problem: their names, and the labels that mean them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from manitorch.manifolds.base import Manifold

Manifolds = Manifold | Sequence[Manifold] | Mapping[Any, Manifold]


def named_manifolds(manifolds: Manifolds) -> dict[str, Manifold]:
    """One manifold, a list or a dict of them, by class name. Their signals must be comparable."""
    given: Any = [manifolds] if isinstance(manifolds, Manifold) else manifolds
    named: dict[str, Any]
    if isinstance(given, Mapping | nn.ModuleDict):
        named = {str(name): manifold for name, manifold in given.items()}
    elif isinstance(given, Sequence | nn.ModuleList):
        named = {str(position): manifold for position, manifold in enumerate(given)}
    else:
        kind = type(manifolds).__name__
        raise TypeError(f"manifolds must be a Manifold, or a list or dict of them, not {kind}")
    if not named or len(named) != len(given):
        raise ValueError("manifolds must hold at least one manifold, each under its own name")
    for name, manifold in named.items():
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold {name!r} must be a Manifold, not {type(manifold).__name__}")
        first_name, first = next(iter(named.items()))
        if difference := mismatch(manifold, first):
            raise ValueError(f"manifolds {name!r} and {first_name!r} differ in {difference}")
    return named


def mismatch(one: Manifold, other: Manifold) -> str | None:
    """What keeps the signals of two manifolds from being compared, if anything."""
    for attribute in ("signal_shape", "normalize", "device", "dtype"):
        ours, theirs = getattr(one, attribute), getattr(other, attribute)
        if ours != theirs:
            return f"{attribute}: {ours} and {theirs}; give them the same"
    masks = [m._normalizer.keep(m.signal_shape, m.domain.low) for m in (one, other)]
    return None if torch.equal(*masks) else "mask; give them the same"


def class_positions(labels: Any, names: Sequence[str], first: int = 0) -> Tensor:
    """Labels to a CPU tensor of class positions. Numbers are positions, and strings are names."""
    values = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"labels must hold one class for each signal, got shape {values.shape}")
    if values.dtype.kind == "O":
        values = np.asarray(values.tolist())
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
        places = {name: position for position, name in enumerate(names)}
        positions = np.array([places.get(name, -1) for name in values.astype(str)], dtype=np.int64)
    if len(unknown := (positions < 0).nonzero()[0]):
        raise ValueError(
            f"labels[{first + unknown[0]}] is {values[unknown[0]].item()!r}, which is neither a "
            f"class position below {len(names)} nor one of the names {list(names)}"
        )
    return torch.from_numpy(positions)
