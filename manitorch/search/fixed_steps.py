"""Projection in a fixed number of steps, which autograd and every tracer can follow.

The other solver works in place, drops the starts that have converged, and calls ``linalg.solve``,
which ONNX lacks. Here the Jacobian comes from central differences, so that a step needs nothing but
renders, and its gradient no second derivative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import MAX_BASINS, NEIGHBOUR_SPACINGS, SHORTLIST_LENGTH
from manitorch.search.refinement import MIN_CORRELATION
from manitorch.search.solver import SETTINGS

_SHARED_STEPS = 2  # that all starts of a target take, before the best goes on alone
# In the grid's length scales. Shorter differences would see the kinks of bilinear interpolation,
# and make the gradient of the result noisy.
_DIFFERENCE_STEP = 0.1

# A step may raise the cost by this fraction. Near the minimum every step is then accepted, so the
# result is a smooth function of the target, whatever the rounding.
_ALLOWED_INCREASE = 1e-3
_STEP_DECREASE = 0.3  # the factor on the step size after a rejected step
_STEP_INCREASE = 2.0  # and after an accepted one, up to a full step


class _Estimate(NamedTuple):
    """A batch of poses, each with the Gauss-Newton model of its cost."""

    params: Tensor  # (B, d)
    equations: Tensor  # (B, 1 + d, 1 + d), as from ``ManifoldModel.normal_equations``
    step_size: Tensor  # (B, 1)

    @property
    def cost(self) -> Tensor:
        return self.equations[:, 0, 0]


def choose_starts(
    manifold: ManifoldModel, targets: Tensor, templates: Tensor, grid: Tensor, spacing: Tensor
) -> Tensor:
    """``(B, MAX_BASINS, d)`` points of a grid: its best local minima, and then their neighbours."""
    count = min(SHORTLIST_LENGTH, grid.shape[0])
    norms = torch.linalg.vector_norm(templates, dim=1)
    energies = norms.square() + manifold.metric.blank_penalty(norms[:, None])
    ranks = torch.arange(count, device=grid.device)

    def of_chunk(rows: Tensor) -> Tensor:
        shortlist = grid[(energies - 2 * rows @ templates.T).topk(count, largest=False).indices]
        offsets = manifold.domain.difference(shortlist[:, :, None], shortlist[:, None])
        is_neighbour = (offsets.abs() / spacing).amax(3) < NEIGHBOUR_SPACINGS
        has_better_neighbour = (is_neighbour & (ranks < ranks[:, None])).any(2)
        order = torch.where(has_better_neighbour, ranks + count, ranks)
        return _take(shortlist, order.topk(min(MAX_BASINS, count), largest=False).indices)

    parts = chunking.chunks(targets.shape[0], grid.shape[0], grid.device, chunking.BATCH_VALUES)
    return chunking.concat([of_chunk(targets[part].detach()) for part in parts])


class FixedSteps:
    """Gauss-Newton steps on a box domain, given the ``length_scale`` of its ``Sensitivity``."""

    def __init__(self, manifold: ManifoldModel, length_scale: Tensor) -> None:
        self._manifold = manifold
        self._difference_steps = _DIFFERENCE_STEP * length_scale

    def run(self, targets: Tensor, starts: Tensor, steps: int) -> Tensor:
        """The ``(B, d)`` parameters after ``steps`` from the best of ``(B, k, d)`` starts."""
        count = starts.shape[1]
        repeated = targets[:, None].expand(-1, count, -1).flatten(0, 1)
        params = starts.flatten(0, 1)
        equations = self._equations(repeated, params)
        estimate = _Estimate(params, equations, torch.ones_like(params[:, :1]))
        for _ in range(min(_SHARED_STEPS, steps - 1)):
            estimate = self._improve(repeated, estimate)
        best = estimate.cost.unflatten(0, (-1, count)).argmin(1, keepdim=True)
        fields = [_take(field.unflatten(0, (-1, count)), best)[:, 0] for field in estimate]
        estimate = _Estimate(*fields)
        for _ in range(steps - 1 - _SHARED_STEPS):
            estimate = self._improve(targets, estimate)
        return self._next_params(estimate)

    def _improve(self, targets: Tensor, estimate: _Estimate) -> _Estimate:
        """One step, which is taken back if it raises the cost."""
        trial = self._next_params(estimate)
        equations = self._equations(targets, trial)
        slack = torch.finfo(targets.dtype).eps * targets.square().sum(1)
        accepted = (equations[:, 0, 0] <= (1 + _ALLOWED_INCREASE) * estimate.cost + slack)[:, None]
        longer = (estimate.step_size * _STEP_INCREASE).clamp_max(1)
        return _Estimate(
            torch.where(accepted, trial, estimate.params),
            torch.where(accepted[..., None], equations, estimate.equations),
            torch.where(accepted, longer, estimate.step_size * _STEP_DECREASE),
        )

    def _next_params(self, estimate: _Estimate) -> Tensor:
        """The parameters after the next step, whose cost is not known."""
        domain = self._manifold.domain
        gradient, hessian = estimate.equations[:, 1:, 0], estimate.equations[:, 1:, 1:]
        free = domain.free_to_move(estimate.params, gradient).to(gradient.dtype)
        identity = torch.eye(len(domain), device=gradient.device, dtype=gradient.dtype)
        # In units of the difference steps, all parameters move the signal about equally.
        curvature = (hessian * identity).sum((1, 2), keepdim=True) / len(domain)
        damping = SETTINGS.initial_damping * curvature + torch.finfo(free.dtype).tiny ** 0.4
        hessian = hessian * free[:, :, None] * free[:, None] + damping * identity
        step = _solve(hessian, gradient * free) * self._difference_steps * estimate.step_size
        if self._manifold.metric.unit_norm:
            # The true Hessian is then about the Gauss-Newton one times the correlation.
            step = step / (1 - estimate.cost[:, None] / 2).clamp_min(MIN_CORRELATION)
        max_step = SETTINGS.max_step_fraction * domain.side_lengths
        return domain.apply_step(estimate.params, -step.minimum(max_step).maximum(-max_step))

    def _equations(self, targets: Tensor, params: Tensor) -> Tensor:
        """The normal equations, in units of the difference steps."""
        count = params.shape[1]
        offsets = (
            torch.eye(count, device=params.device, dtype=params.dtype) * self._difference_steps
        )
        offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets, -offsets])
        points = self._manifold.unchecked_points((params[:, None] + offsets).flatten(0, 1))
        point, ahead, behind = points.unflatten(0, (-1, 1 + 2 * count)).split([1, count, count], 1)
        jets = torch.cat([point - targets[:, None], (ahead - behind) / 2], dim=1)
        # TF32 may round the Hessian, but not the cost and gradient, which decide the result.
        first_column = (jets * jets[:, :1]).sum(2, keepdim=True)
        cost = first_column[:, :1] + self._manifold.metric.blank_penalty(point)[..., None]
        first_column = torch.cat([cost, first_column[:, 1:]], dim=1)
        return torch.cat([first_column, jets @ jets[:, 1:].mT], dim=2)


def _take(values: Tensor, indices: Tensor) -> Tensor:
    """Each row of ``(B, k, ...)`` values at its row of ``(B, m)`` indices."""
    return values[torch.arange(values.shape[0], device=values.device)[:, None], indices]


def _solve(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Gauss-Jordan elimination, which needs no pivoting for positive definite matrices."""
    system = torch.cat([matrices, vectors[..., None]], dim=2)
    identity = torch.eye(vectors.shape[1], device=vectors.device, dtype=vectors.dtype)
    for axis in range(vectors.shape[1]):
        row = system[:, axis : axis + 1]
        column = system[:, :, axis : axis + 1] - identity[:, axis : axis + 1]
        system = system - column * (row / row[:, :, axis : axis + 1])
    return system[..., -1]
