"""Several manifolds as the classes of one problem: their names, and whether they compare."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from manitorch.manifolds.base import Manifold, model_of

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
    kinds = [("real", "complex")[model_of(m).metric.is_complex] for m in (one, other)]
    if kinds[0] != kinds[1]:
        return f"kind: {kinds[0]} and {kinds[1]}; let both render complex values, or neither"
    for attribute in ("signal_shape", "normalize", "device", "dtype"):
        ours, theirs = getattr(one, attribute), getattr(other, attribute)
        if ours != theirs:
            return f"{attribute}: {ours} and {theirs}; give them the same"
    if one.mask is None and other.mask is None:
        return None
    spaces = (model_of(manifold).space for manifold in (one, other))
    masks = [space.metric.flat_mask(space.real_shape, one.domain.low) for space in spaces]
    return None if torch.equal(*masks) else "mask; give them the same"


def geometry_of(named: dict[str, Manifold]) -> list[tuple[object, ...]]:
    """Plain values that two processes can compare, to see whether they hold the same problem."""
    return [
        (name, m.signal_shape, m.dtype, m.domain.bounds, repr(m.domain))
        for name, m in named.items()
    ]
