"""Gradients of projected parameters, by the implicit function theorem.

At a minimum the cost's gradient ``g`` is zero, whatever the targets and the manifold's tensors are.
When those change, the parameters therefore move by ``-H^-1 dg``, where ``H`` is the Hessian.
"""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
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
    with torch.no_grad():
        gradient, hessian = _gauss_newton_terms(manifold, rows, params)
        try:
            true_gradient, true_hessian = _true_terms(manifold, rows, params)
        except RuntimeError:  # autograd cannot differentiate the render or the features twice
            true_gradient, true_hessian = gradient, torch.zeros_like(hessian)
        inverse, is_minimum = _inverse_hessian(manifold, params, true_gradient, true_hessian)
        step = -(inverse * true_gradient[:, None]).sum(2)
        tolerance = _MAX_LAST_DECREASE * rows.square().sum(1)
        is_small = is_minimum & (-(step * true_gradient).sum(1) <= tolerance)
        params = torch.where(is_small[:, None], manifold.domain.wrap(params + step), params)
        approximate_inverse = _inverse_hessian(manifold, params, gradient, hessian)[0]
        inverse = torch.where(is_minimum[:, None, None], inverse, approximate_inverse)

    # Rows are split, since a NaN would pass through ``where`` in the backward pass.
    gradient = torch.zeros_like(params)
    exact, others = is_minimum.nonzero()[:, 0], (~is_minimum).nonzero()[:, 0]
    if len(exact):
        gradient[exact] = _true_gradient(manifold, rows[exact], params[exact])
    if len(others):
        gradient[others] = _gauss_newton_terms(manifold, rows[others], params[others])[0]
    return params - (inverse * (gradient - gradient.detach())[:, None]).sum(2)


def _true_gradient(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """The ``(B, d)`` gradient of half the squared distance."""

    def half_cost(params: Tensor) -> Tensor:
        points = manifold.differentiable_points(params)
        return manifold.metric.smooth_cost(rows, points).sum() / 2

    return torch.func.grad(half_cost)(params)


def _true_terms(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
    """``_true_gradient``, and the ``(B, d, d)`` Hessian."""
    gradient, pull_back = torch.func.vjp(lambda at: _true_gradient(manifold, rows, at), params)[:2]
    axes = torch.eye(params.shape[1], device=params.device, dtype=params.dtype)
    return gradient, torch.stack([pull_back(axis.expand_as(params))[0] for axis in axes], dim=1)


def _gauss_newton_terms(
    manifold: ManifoldModel, rows: Tensor, params: Tensor
) -> tuple[Tensor, Tensor]:
    """The same without second derivatives. They are exact for a row that lies on the manifold."""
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
    gradient = (jacobian * (weights * points - rows)[:, None]).sum(2)
    return gradient, weights[..., None] * (jacobian @ jacobian.mT)


def _inverse_hessian(
    manifold: ManifoldModel, params: Tensor, gradient: Tensor, hessian: Tensor
) -> tuple[Tensor, Tensor]:
    """The pseudo-inverse within the directions that are free to move, and whether it is definite.

    A parameter that is fixed or rests on a bound cannot move. Against a constraint, the gradient is
    the normal of the boundary, along which the parameters slide.
    """
    domain = manifold.domain
    is_free = ~domain.active_bounds(params, gradient) & (domain.low < domain.high)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    is_finite = hessian.isfinite().flatten(1).all(1) & gradient.isfinite().all(1)
    is_curved = is_free & (diagonal > 0) & is_finite[:, None]
    scales = torch.where(is_curved, diagonal.rsqrt(), 0)
    scales = scales[:, :, None] * scales[:, None]
    eigenvalues, vectors = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0) * scales)
    is_determined = eigenvalues > _MIN_EIGENVALUE * torch.finfo(params.dtype).eps
    factors = torch.where(is_determined, 1 / eigenvalues, 0)
    inverse = (vectors * factors[:, None]) @ vectors.mT * scales
    if domain.where is not None:
        step = -(inverse * gradient[:, None]).sum(2).nan_to_num(0, 0, 0)
        decrease = -(step * gradient).sum(1)
        is_blocked = domain.on_boundary(params) & (decrease > 0)
        is_blocked &= ~domain.contains((params + step).clamp(domain.low, domain.high))
        along_normal = step[:, :, None] * step[:, None] / decrease[:, None, None]
        inverse = torch.where(is_blocked[:, None, None], inverse - along_normal, inverse)
    return inverse, is_finite & (is_determined.sum(1) == is_free.sum(1))
