"""The checks behind ``Manifold.check``: what the algorithms take for granted."""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.manifolds.embedding import Embedding

_RANDOM = "two calls give different signals; remove randomness, or call .eval()"
_PROBES = 16  # a broken promise shows almost anywhere

# Relative differences. The check looks for mistakes, such as a sign or a unit, not for rounding.
_SAME = 1e-3
_SLOPE_ERROR = 0.5
_ROUGH_SLOPE_ERROR = 0.8  # sampling noise enters the finite differences
_STEPS = (3e-2, 1e-2, 1e-3, 1e-4)  # of each range; rough and fast signals need different ones


def check_contract(manifold: Embedding) -> None:
    """Raise a ``ValueError`` that lists every broken promise."""
    with devices.plain_mode(manifold.device):
        domain = manifold.domain
        middle = (domain.low + domain.high) / 2
        params = middle + 0.85 * (domain.spread(_PROBES + 1)[1:] - middle)
        faults = _value_faults(manifold, params) or [
            *_axis_faults(manifold, params),
            *_autograd_faults(manifold, params),
        ]
    if faults:
        raise ValueError(f"{manifold.name} breaks the contract: {'; '.join(faults)}")


def require_repeatable(manifold: Embedding) -> None:
    """Refuse a manifold that is random, as a network with dropout is until ``.eval()``."""
    params = manifold.domain.spread(2)
    if not manifold.is_builtin and _differ(manifold.points(params), manifold.points(params)):
        raise ValueError(f"{manifold.name} breaks the contract: {_RANDOM}")


def _differ(first: Tensor, second: Tensor, tolerance: float = _SAME) -> bool:
    return bool((first - second).norm() > tolerance * torch.maximum(first.norm(), second.norm()))


def _value_faults(manifold: Embedding, params: Tensor) -> list[str]:
    given = params.clone()
    signals = manifold.rendered(given)
    if not torch.equal(given, params):
        return ["render changes its argument in place"]
    if not signals.any():
        return ["its signals are blank"]
    if _differ(signals, manifold.rendered(params)):
        return [_RANDOM]
    if _differ(signals, torch.cat([manifold.rendered(row[None]) for row in params])):
        return ["a signal depends on the other rows of its batch"]
    if _differ(manifold.definition.render(params), manifold.definition.linearize(params)[0]):
        return ["linearize and render give different signals"]
    return []


def _axis_faults(manifold: Embedding, params: Tensor) -> list[str]:
    domain, faults = manifold.domain, []
    jacobian = manifold.tangents(params)[1]
    allowed = _ROUGH_SLOPE_ERROR if manifold.roughness else _SLOPE_ERROR
    for axis, name in enumerate(domain.names):
        low, high = params.clone(), params.clone()
        low[:, axis], high[:, axis] = domain.low[axis], domain.high[axis]
        if name in domain.periodic and _differ(manifold.rendered(low), manifold.rendered(high)):
            faults.append(f"{name!r} is periodic, but the signals at its two bounds differ")
        spans = [(high - low) * step for step in _STEPS]
        changes = [
            manifold.rendered(params + span) - manifold.rendered(params - span) for span in spans
        ]
        if not _differ(manifold.rendered(params + 2 * spans[0]), manifold.rendered(params), 1e-6):
            faults.append(f"{name!r} has no effect on the normalized signals")
        elif all(
            _differ(change / (2 * span[0, axis]), jacobian[:, axis], allowed)
            for change, span in zip(changes, spans, strict=True)
        ):
            faults.append(f"the derivative along {name!r} disagrees with finite differences")
    return faults


def _autograd_faults(manifold: Embedding, params: Tensor) -> list[str]:
    weights = manifold.rendered(params).roll(1, 0)
    expected = (manifold.tangents(params)[1] * weights[:, None]).sum(2)
    with torch.enable_grad():
        leaf = params.clone().requires_grad_()
        total = (manifold.rendered(leaf) * weights).sum()
        found = torch.autograd.grad(total, leaf, allow_unused=True) if total.requires_grad else ()
    if not found or found[0] is None:
        return ["autograd does not reach the parameters; keep render in torch, without detach"]
    width = manifold.domain.width
    if _differ(found[0] * width, expected * width, _SLOPE_ERROR):
        return ["autograd disagrees with linearize"]
    return []
