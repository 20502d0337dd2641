"""Gradients of projected parameters, by the implicit function theorem.

At a minimum the cost's gradient ``g`` is zero, whatever the targets and the manifold's tensors are.
When those change, the parameters therefore move by ``-H^-1 dg``, where ``H`` is the Hessian.
"""

import functools

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.autodiff import (
    attach_derivative,
    gradient_and_hessian,
    gradient_of,
    half_costs,
    times,
)
from manitorch.search.kink_minima import differentiable_on_kinks, is_on_kink
from manitorch.search.refinement import MIN_CORRELATION

# The least eigenvalue of a Hessian with a unit diagonal, in eps. A direction of less curvature, as
# along a symmetry, is not determined by the target, and gets no gradient.
_MIN_EIGENVALUE = 64
# The solver leaves an error that finite differences in float64 would show. A last Newton step
# removes it, and is safe where it lowers the cost by less than this fraction of a row's energy.
_MAX_LAST_DECREASE = 1e-10


def differentiable_params(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """The minima ``params`` of the rows, with gradients to the rows and the manifold's tensors."""
    parts = manifold.chunks(len(params), len(manifold.domain))
    return chunking.concat([_of_chunk(manifold, rows[part], params[part]) for part in parts])


def _of_chunk(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    try:
        gradient, hessian = gradient_and_hessian(
            functools.partial(half_costs, manifold, rows), params
        )
    except RuntimeError:  # autograd cannot differentiate the render or the features twice
        return _by_gauss_newton(manifold, rows, params)
    inverse, is_definite = _inverse_hessian(manifold.domain, params, gradient, hessian)
    step = -times(inverse, gradient)
    tolerance = _MAX_LAST_DECREASE * rows.detach().square().sum(1)
    is_stationary = is_definite & (-(step * gradient).sum(1) <= tolerance)
    params = torch.where(is_stationary[:, None], manifold.domain.wrap(params + step), params)
    on_kink = is_definite & ~is_stationary & is_on_kink(manifold, params)

    # The rows are split, since a NaN would pass through ``where`` in the backward pass.
    results = params.clone()
    if len(smooth := (is_definite & ~on_kink).nonzero()[:, 0]):
        gradient = gradient_of(
            functools.partial(half_costs, manifold, rows[smooth]), params[smooth]
        )
        results[smooth] = attach_derivative(params[smooth], inverse[smooth], gradient)
    for is_chosen, method in ((on_kink, differentiable_on_kinks), (~is_definite, _by_gauss_newton)):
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
    gradient = times(jacobian, weights * points - rows)
    hessian = weights[..., None] * (jacobian @ jacobian.mT)
    inverse = _inverse_hessian(manifold.domain, params, gradient.detach(), hessian)[0]
    return attach_derivative(params, inverse, gradient)


def _inverse_hessian(
    domain: BaseDomain, params: Tensor, gradient: Tensor, hessian: Tensor
) -> tuple[Tensor, Tensor]:
    """The pseudo-inverse within the directions that are free to move, and whether it is definite.

    A parameter that is fixed or rests on a bound cannot move. Against a constraint, the gradient is
    the normal of the boundary, along which the parameters slide.
    """
    is_free = domain.free_to_move(params, gradient)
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
        step = -times(inverse, gradient).nan_to_num(0, 0, 0)
        decrease = -(step * gradient).sum(1)
        is_blocked = domain.on_boundary(params) & (decrease > 0)
        is_blocked &= ~domain.contains((params + step).clamp(domain.low, domain.high))
        along_normal = step[:, :, None] * step[:, None] / decrease[:, None, None]
        inverse = torch.where(is_blocked[:, None, None], inverse - along_normal, inverse)
    return inverse, is_finite & (is_determined.sum(1) == is_free.sum(1))
