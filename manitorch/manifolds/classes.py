"""Several manifolds as the classes of one problem: their names, and whether they compare."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from manitorch.manifolds.base import Manifold, model_of
from manitorch.metrics.normalization import flat_mask
from manitorch.metrics.space import SignalSpace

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
    first_name, first = next(iter(named.items()))
    for name, manifold in named.items():
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold {name!r} must be a Manifold, not {type(manifold).__name__}")
        difference = mismatch(manifold, first)
        if not difference and not _same_features(manifold, first):
            difference = "features; give them the same"
        if difference:
            raise ValueError(f"manifolds {name!r} and {first_name!r} differ in {difference}")
    return named


def in_class_order(values: Mapping[Any, Any], names: Collection[str], argument: str) -> list[Any]:
    """The values of an argument that is a dict by class name, in the order of ``names``."""
    by_name = {str(name): value for name, value in values.items()}
    if by_name.keys() != set(names):
        raise ValueError(f"{argument} has the classes {list(by_name)}, but needs {list(names)}")
    return [by_name[name] for name in names]


def mismatch(one: Manifold, other: Manifold) -> str | None:
    """What keeps the signals of two manifolds from being compared, short of running features."""
    spaces = [model_of(manifold).space for manifold in (one, other)]
    kinds = ["complex" if space.complex_signals else "real" for space in spaces]
    if kinds[0] != kinds[1]:
        return f"kind: {kinds[0]} and {kinds[1]}; let both render complex values, or neither"
    for attribute in ("signal_shape", "normalize", "device", "dtype"):
        values = [getattr(manifold, attribute) for manifold in (one, other)]
        if values[0] != values[1]:
            return f"{attribute}: {values[0]} and {values[1]}; give them the same"
    features = [_describe_features(space) for space in spaces]
    if features[0] != features[1]:
        return f"features: {features[0]} and {features[1]}; give them the same"
    if one.mask is None and other.mask is None:
        return None
    masks = [flat_mask(m.mask, m.signal_shape, one.domain.low) for m in (one, other)]
    return None if torch.equal(*masks) else "mask; give them the same"


def problem_signature(named: dict[str, Manifold]) -> list[tuple[object, ...]]:
    """Plain values that two processes can compare, to see whether they hold the same problem."""
    return [
        (name, model_of(m).space.shape, m.dtype, m.domain.bounds, repr(m.domain))
        for name, m in named.items()
    ]


def _describe_features(space: SignalSpace) -> str:
    if space.metric.features is None:
        return "none"
    return f"{'complex' if space.metric.is_complex else 'real'} ones of shape {space.shape}"


@torch.no_grad()
def _same_features(one: Manifold, other: Manifold) -> bool:
    """Whether they use one function, or copies of it, as the manifolds of a learned bank do."""
    first, second = (model_of(manifold).metric.features for manifold in (one, other))
    if first is None or second is None or first.function is second.function:
        return True
    signals = one(one.domain.quasi_random(2))
    expected = one.prepare(signals)
    return bool((other.prepare(signals) - expected).norm() <= 1e-3 * expected.norm())
