"""The checks behind ``Manifold.check``: what the algorithms take for granted."""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.manifolds.model import ManifoldModel

_IS_RANDOM = "two calls give different signals; remove randomness, or call .eval()"
_MIXES_ROWS = "a signal depends on the other rows of its batch; for batch norm, call .eval()"
_PROBES = 16  # a violation shows almost anywhere

# Relative tolerances. The check looks for mistakes, such as a sign or a unit, not for rounding.
_TOLERANCE = 1e-3
_SYMMETRY_TOLERANCE = 0.1  # sampled data, such as a mesh or a map, keeps a symmetry only roughly
_JACOBIAN_TOLERANCE = 0.5
_NOISY_JACOBIAN_TOLERANCE = 0.8  # rasterization noise enters the finite differences
# Fractions of each parameter's range; noisy and rapidly varying signals need different steps.
_STEPS = (3e-2, 1e-2, 1e-3, 1e-4)


def check_contract(manifold: ManifoldModel) -> None:
    """Raise a ``ValueError`` that lists every violation."""
    with devices.no_grad_call(manifold.device):
        domain = manifold.domain
        middle, probes = domain.quasi_random(_PROBES + 1).split([1, _PROBES])
        params = domain.apply_step(middle, 0.85 * domain.difference(probes, middle))
        violations = _value_violations(manifold, params) or [
            *_equivalence_violations(manifold, params),
            *_parameter_violations(manifold, params),
            *_autograd_violations(manifold, params),
        ]
    if violations:
        raise _contract_error(manifold, "; ".join(violations))


def require_repeatable(manifold: ManifoldModel) -> None:
    """Refuse a network that is still in training mode, with dropout or batch statistics."""
    if manifold.is_builtin:
        return
    params = manifold.domain.quasi_random(2)
    points = manifold.points(params)
    if _differ(points, manifold.points(params)):
        raise _contract_error(manifold, _IS_RANDOM)
    if manifold.metric.features is not None:
        in_other_batch = manifold.points(params[:1].repeat(2, 1))
        if _differ(points[0], in_other_batch[0]):
            raise _contract_error(manifold, _MIXES_ROWS)


def _contract_error(manifold: ManifoldModel, violation: str) -> ValueError:
    return ValueError(f"{manifold.name} breaks the contract: {violation}")


def _differ(first: Tensor, second: Tensor, tolerance: float = _TOLERANCE) -> bool:
    return bool((first - second).norm() > tolerance * torch.maximum(first.norm(), second.norm()))


def _value_violations(manifold: ManifoldModel, params: Tensor) -> list[str]:
    render = manifold.differentiable_points
    argument = params.clone()
    points = render(argument)
    if not torch.equal(argument, params):
        return ["render changes its argument in place"]
    if not points.any():
        return ["its signals are blank"]
    if _differ(points, render(params)):
        return [_IS_RANDOM]
    if _differ(points, torch.cat([render(row[None]) for row in params])):
        return [_MIXES_ROWS]
    if _differ(manifold.definition.render(params), manifold.definition.linearize(params)[0]):
        return ["linearize and render give different signals"]
    return []


def _equivalence_violations(manifold: ManifoldModel, params: Tensor) -> list[str]:
    violations = []
    for first, second, is_exact, message in manifold.domain.equivalent_params(params):
        points = manifold.differentiable_points(first)
        equivalents = manifold.metric.align_phase(manifold.differentiable_points(second), points)
        if _differ(points, equivalents, _TOLERANCE if is_exact else _SYMMETRY_TOLERANCE):
            violations.append(message)
    return list(dict.fromkeys(violations))


def _parameter_violations(manifold: ManifoldModel, params: Tensor) -> list[str]:
    domain = manifold.domain
    render = manifold.differentiable_points
    points, tangents = manifold.points_and_tangents(params)
    tolerance = _NOISY_JACOBIAN_TOLERANCE if manifold.roughness else _JACOBIAN_TOLERANCE

    def after(step: Tensor) -> tuple[Tensor, Tensor]:
        """The points after a step, and the change that the tangents predict."""
        end, taken = domain.trial_step(params, step.expand_as(params))
        moved = manifold.metric.align_phase(render(domain.wrap(end)), points)
        return moved, (tangents * taken[..., None]).sum(1)

    def tangents_agree(step: Tensor) -> bool:
        ahead, predicted_ahead = after(step)
        behind, predicted_behind = after(-step)
        return not _differ(ahead - behind, predicted_ahead - predicted_behind, tolerance)

    violations = []
    for name, side in zip(domain.names, domain.side_lengths.diag(), strict=True):
        if name in domain.fixed:
            continue
        if not _differ(after(2 * _STEPS[0] * side)[0], render(params), 1e-6):
            violations.append(f"{name!r} has no effect on the normalized signals")
        elif not any(tangents_agree(fraction * side) for fraction in _STEPS):
            violations.append(f"the derivative along {name!r} disagrees with finite differences")
    return violations


def _autograd_violations(manifold: ManifoldModel, params: Tensor) -> list[str]:
    weights = manifold.differentiable_points(params).roll(1, 0)
    expected = (manifold.jacobian(params) * weights[:, None]).sum(2)
    gradient = None
    with torch.enable_grad():
        leaf = params.clone().requires_grad_()
        total = (manifold.differentiable_points(leaf) * weights).sum()
        if total.requires_grad:
            (gradient,) = torch.autograd.grad(total, leaf, allow_unused=True)
    if gradient is None:
        return ["autograd does not reach the parameters; keep render in torch, without detach"]
    both = manifold.domain.to_step_derivatives(params, torch.stack([gradient, expected], dim=2))
    both = both * manifold.domain.side_lengths[:, None]
    if _differ(both[..., 0], both[..., 1], _JACOBIAN_TOLERANCE):
        return ["autograd disagrees with linearize"]
    return []
