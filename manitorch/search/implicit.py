"""Gradients of projected parameters, by the implicit function theorem.

At a minimum the cost's gradient ``g`` is zero, whatever the targets and the manifold's tensors are.
When those change, the parameters therefore move by ``-H^-1 dg``, where ``H`` is the Hessian.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern import WarpedPattern, sample_positions
from manitorch.search.refinement import MIN_CORRELATION

Costs = Callable[[Tensor], Tensor]  # (B,) values, each of its own row of (B, k) unknowns

# The least eigenvalue of a Hessian with a unit diagonal, in eps. A direction of less curvature, as
# along a symmetry, is not determined by the target, and gets no gradient.
_MIN_EIGENVALUE = 64
# The solver leaves an error that finite differences in float64 would show. A last Newton step
# removes it, and is safe where it lowers the cost by less than this fraction of a row's energy.
_MAX_LAST_DECREASE = 1e-10

_MAX_KINK_DISTANCE = 5e-7  # in pixels; in float64, the solver ends this near to a kink
_KINK_STEPS = 4  # Newton steps along a kink, where the solver stalls


def differentiable_params(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """The minima ``params`` of the rows, with gradients to the rows and the manifold's tensors."""
    parts = manifold.chunks(len(params), len(manifold.domain))
    return chunking.concat([_of_chunk(manifold, rows[part], params[part]) for part in parts])


def _of_chunk(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    try:
        with torch.no_grad():
            gradient, hessian = _derivatives(functools.partial(_half_costs, manifold, rows), params)
    except RuntimeError:  # autograd cannot differentiate the render or the features twice
        return _by_gauss_newton(manifold, rows, params)
    inverse, is_definite = _inverse_hessian(manifold.domain, params, gradient, hessian)
    step = -_times(inverse, gradient)
    tolerance = _MAX_LAST_DECREASE * rows.detach().square().sum(1)
    is_stationary = is_definite & (-(step * gradient).sum(1) <= tolerance)
    params = torch.where(is_stationary[:, None], manifold.domain.wrap(params + step), params)
    on_kink = torch.zeros_like(is_definite)
    if params.dtype == torch.float64 and isinstance(manifold.definition.module, WarpedPattern):
        distances = _kink_distances(manifold.definition.module, params).flatten(1).amin(1)
        on_kink = is_definite & ~is_stationary & (distances < _MAX_KINK_DISTANCE)

    # The rows are split, since a NaN would pass through ``where`` in the backward pass.
    results = params.clone()
    if len(smooth := (is_definite & ~on_kink).nonzero()[:, 0]):
        gradient = _gradient(functools.partial(_half_costs, manifold, rows[smooth]), params[smooth])
        results[smooth] = _attach(params[smooth], inverse[smooth], gradient)
    for is_chosen, method in ((on_kink, _along_kinks), (~is_definite, _by_gauss_newton)):
        if len(chosen := is_chosen.nonzero()[:, 0]):
            results[chosen] = method(manifold, rows[chosen], params[chosen])
    return results


def _by_gauss_newton(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """Without second derivatives. That is exact for a row that lies on the manifold."""
    metric = manifold.metric
    points = manifold.differentiable_points(params)
    rows = metric.align_phase(rows, points)
    with torch.no_grad():
        jets = torch.cat([points[:, None], manifold.jacobian(params)], dim=1)
        jacobian = metric.remove_phase_component(jets)[:, 1:]
        # Moving along the manifold costs a unit signal in proportion to its correlation with it.
        weights = torch.ones_like(rows[:, :1])
        if metric.unit_norm:
            weights = (rows * points).sum(1, keepdim=True).clamp_min(MIN_CORRELATION)
    gradient = _times(jacobian, weights * points - rows)
    hessian = weights[..., None] * (jacobian @ jacobian.mT)
    inverse = _inverse_hessian(manifold.domain, params, gradient.detach(), hessian)[0]
    return _attach(params, inverse, gradient)


def _along_kinks(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """For minima at which a sample lies on a row or column of the pattern's pixels.

    Bilinear interpolation has a kink there, which holds the minimum as a constraint would. So the
    unknowns gain a Lagrange multiplier for each such sample, and the Lagrangian is stationary.
    """
    pattern = manifold.definition.module
    assert isinstance(pattern, WarpedPattern)
    count = params.shape[1]
    distances, samples = _kink_distances(pattern, params).topk(count, largest=False)
    is_held = (distances < _MAX_KINK_DISTANCE).flatten(1)

    def lagrangian(unknowns: Tensor) -> Tensor:
        params, multipliers = unknowns[:, :count], unknowns[:, count:]
        positions = sample_positions(pattern, params).gather(2, samples).flatten(1)
        offsets = positions - positions.detach().round()
        return _half_costs(manifold, rows, params) + (multipliers * offsets * is_held).sum(1)

    def newton_step(unknowns: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = _derivatives(lagrangian, unknowns)
        inverse = torch.linalg.pinv(hessian * is_free[..., None] * is_free[:, None], hermitian=True)
        return -_times(inverse, gradient), inverse

    with torch.no_grad():
        unknowns = torch.cat([params, torch.zeros_like(distances).flatten(1)], dim=1)
        gradient = _gradient(lagrangian, unknowns)[:, :count]
        is_free = torch.cat([_is_free(manifold.domain, params, gradient), is_held], dim=1)
        for _ in range(_KINK_STEPS):
            unknowns += newton_step(unknowns, is_free)[0]
        ends = manifold.domain.wrap(unknowns[:, :count])
        max_costs = (1 + _MAX_LAST_DECREASE) * _half_costs(manifold, rows, params)
        is_better = _half_costs(manifold, rows, ends) <= max_costs
        unknowns[:, :count] = ends.where(is_better[:, None], params)
        # The multipliers depend on the side of the kink to which the pose was rounded.
        unknowns[:, count:] += newton_step(unknowns, is_free)[0][:, count:]
        inverse = newton_step(unknowns, is_free)[1]
    return _attach(unknowns, inverse, _gradient(lagrangian, unknowns))[:, :count]


def _kink_distances(pattern: WarpedPattern, params: Tensor) -> Tensor:
    """``(B, 2, n)``: how far each sample's x and y lie from a whole number."""
    positions = sample_positions(pattern, params).detach()
    return (positions - positions.round()).abs()


def _half_costs(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    return manifold.metric.smooth_cost(rows, manifold.differentiable_points(params)) / 2


def _gradient(costs: Costs, unknowns: Tensor) -> Tensor:
    return torch.func.grad(lambda at: costs(at).sum())(unknowns)


def _derivatives(costs: Costs, unknowns: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, k)`` gradients and ``(B, k, k)`` Hessians."""
    gradient, pull_back = torch.func.vjp(functools.partial(_gradient, costs), unknowns)[:2]
    axes = torch.eye(unknowns.shape[1], device=unknowns.device, dtype=unknowns.dtype)
    return gradient, torch.stack([pull_back(axis.expand_as(unknowns))[0] for axis in axes], dim=1)


def _attach(solution: Tensor, inverse: Tensor, gradient: Tensor) -> Tensor:
    """The solution, plus a zero that has the derivative ``-H^-1 dg``."""
    return solution - _times(inverse, gradient - gradient.detach())


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)


def _is_free(domain: BaseDomain, params: Tensor, gradient: Tensor) -> Tensor:
    return ~domain.active_bounds(params, gradient) & (domain.low < domain.high)


def _inverse_hessian(
    domain: BaseDomain, params: Tensor, gradient: Tensor, hessian: Tensor
) -> tuple[Tensor, Tensor]:
    """The pseudo-inverse within the directions that are free to move, and whether it is definite.

    A parameter that is fixed or rests on a bound cannot move. Against a constraint, the gradient is
    the normal of the boundary, along which the parameters slide.
    """
    is_free = _is_free(domain, params, gradient)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    is_finite = hessian.isfinite().flatten(1).all(1) & gradient.isfinite().all(1)
    is_curved = is_free & (diagonal > 0) & is_finite[:, None]
    scales = torch.where(is_curved, diagonal.rsqrt(), 0)
    scales = scales[:, :, None] * scales[:, None]
    # On the host, since the matrices are tiny and MPS has no eigh.
    decomposition = torch.linalg.eigh((hessian.nan_to_num(0, 0, 0) * scales).cpu())
    eigenvalues, vectors = (part.to(params.device) for part in decomposition)
    is_determined = eigenvalues > _MIN_EIGENVALUE * torch.finfo(params.dtype).eps
    factors = torch.where(is_determined, 1 / eigenvalues, 0)
    inverse = (vectors * factors[:, None]) @ vectors.mT * scales
    if domain.where is not None:
        step = -_times(inverse, gradient).nan_to_num(0, 0, 0)
        decrease = -(step * gradient).sum(1)
        is_blocked = domain.on_boundary(params) & (decrease > 0)
        is_blocked &= ~domain.contains((params + step).clamp(domain.low, domain.high))
        along_normal = step[:, :, None] * step[:, None] / decrease[:, None, None]
        inverse = torch.where(is_blocked[:, None, None], inverse - along_normal, inverse)
    return inverse, is_finite & (is_determined.sum(1) == is_free.sum(1))
