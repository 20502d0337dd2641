"""The checks behind ``Manifold.check``: what the algorithms take for granted."""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.manifolds.model import ManifoldModel

_RANDOM = "two calls give different signals; remove randomness, or call .eval()"
_PROBES = 16  # a broken promise shows almost anywhere

# Relative differences. The check looks for mistakes, such as a sign or a unit, not for rounding.
_SAME = 1e-3
_SYMMETRIC = 0.1  # sampled data, such as a mesh or a map, keeps a symmetry only roughly
_SLOPE_ERROR = 0.5
_ROUGH_SLOPE_ERROR = 0.8  # sampling noise enters the finite differences
_STEPS = (3e-2, 1e-2, 1e-3, 1e-4)  # of each range; rough and fast signals need different ones


def check_contract(manifold: ManifoldModel) -> None:
    """Raise a ``ValueError`` that lists every broken promise."""
    with devices.no_grad_call(manifold.device):
        domain = manifold.domain
        middle, probes = domain.quasi_random(_PROBES + 1).split([1, _PROBES])
        params = domain.apply_step(middle, 0.85 * domain.difference(probes, middle))
        faults = _value_faults(manifold, params) or [
            *_equivalence_faults(manifold, params),
            *_axis_faults(manifold, params),
            *_autograd_faults(manifold, params),
        ]
    if faults:
        raise ValueError(f"{manifold.name} breaks the contract: {'; '.join(faults)}")


def require_repeatable(manifold: ManifoldModel) -> None:
    """Refuse a manifold that is random, as a network with dropout is until ``.eval()``."""
    params = manifold.domain.quasi_random(2)
    if not manifold.is_builtin and _differ(manifold.points(params), manifold.points(params)):
        raise ValueError(f"{manifold.name} breaks the contract: {_RANDOM}")


def _differ(first: Tensor, second: Tensor, tolerance: float = _SAME) -> bool:
    return bool((first - second).norm() > tolerance * torch.maximum(first.norm(), second.norm()))


def _value_faults(manifold: ManifoldModel, params: Tensor) -> list[str]:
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


def _equivalence_faults(manifold: ManifoldModel, params: Tensor) -> list[str]:
    faults = []
    for first, second, is_exact, fault in manifold.domain.equivalent_params(params):
        tolerance = _SAME if is_exact else _SYMMETRIC
        points = manifold.rendered(first)
        if _differ(
            points, manifold.metric.align_phase(manifold.rendered(second), points), tolerance
        ):
            faults.append(fault)
    return list(dict.fromkeys(faults))


def _axis_faults(manifold: ManifoldModel, params: Tensor) -> list[str]:
    domain, faults = manifold.domain, []
    points, tangents = manifold.tangents(params)
    allowed = _ROUGH_SLOPE_ERROR if manifold.roughness else _SLOPE_ERROR

    def change(step: Tensor) -> tuple[Tensor, Tensor]:
        """What a step does to the signals, and what the tangents say of the step taken."""
        end, taken = domain.trial_step(params, step.expand_as(params))
        moved = manifold.metric.align_phase(manifold.rendered(domain.wrap(end)), points)
        return moved, (tangents * taken[..., None]).sum(1)

    def agrees(step: Tensor) -> bool:
        (ahead, forwards), (behind, backwards) = change(step), change(-step)
        return not _differ(ahead - behind, forwards - backwards, allowed)

    for name, across in zip(domain.names, domain.side_lengths.diag(), strict=True):
        if not _differ(change(2 * _STEPS[0] * across)[0], manifold.rendered(params), 1e-6):
            faults.append(f"{name!r} has no effect on the normalized signals")
        elif not any(agrees(share * across) for share in _STEPS):
            faults.append(f"the derivative along {name!r} disagrees with finite differences")
    return faults


def _autograd_faults(manifold: ManifoldModel, params: Tensor) -> list[str]:
    weights = manifold.rendered(params).roll(1, 0)
    expected = (manifold.derivatives(params) * weights[:, None]).sum(2)
    with torch.enable_grad():
        leaf = params.clone().requires_grad_()
        total = (manifold.rendered(leaf) * weights).sum()
        found = torch.autograd.grad(total, leaf, allow_unused=True) if total.requires_grad else ()
    if not found or found[0] is None:
        return ["autograd does not reach the parameters; keep render in torch, without detach"]
    domain = manifold.domain
    slopes = domain.to_step_derivatives(params, torch.stack([found[0], expected], dim=2))
    if _differ(
        slopes[..., 0] * domain.side_lengths, slopes[..., 1] * domain.side_lengths, _SLOPE_ERROR
    ):
        return ["autograd disagrees with linearize"]
    return []
