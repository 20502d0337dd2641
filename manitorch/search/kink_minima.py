"""Differentiating a minimum at which samples lie on rows or columns of the pattern's pixels.

Bilinear interpolation has a kink there, which holds the minimum as a constraint would. So each such
sample gets a Lagrange multiplier. The solver stalls at the first kink, and an active-set Newton
method goes on from there. Only float64 can tell such a minimum from one nearby.
"""

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern import WarpedPattern, sample_positions
from manitorch.search import autodiff

_MAX_DISTANCE = 5e-7  # from a kink, in pixels; the solver ends nearer than this
_MAX_STEPS = 10
_MIN_STEP = 1e-11  # a shorter one has converged
_ALLOWED_INCREASE = 1e-10  # of the cost, relatively; a step along a curved kink leaves it a little


def is_on_kink(manifold: ManifoldModel, params: Tensor) -> Tensor:
    """Which ``(B, d)`` poses lie on a kink."""
    if params.dtype != torch.float64 or not isinstance(manifold.definition.module, WarpedPattern):
        return torch.zeros_like(params[:, 0], dtype=torch.bool)
    return _offsets(manifold, params).abs().flatten(1).amin(1) < _MAX_DISTANCE


def differentiable_on_kinks(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """The minima near ``params``, with gradients."""
    count = params.shape[1]
    with torch.no_grad():
        for _ in range(_MAX_STEPS):
            step = _Lagrangian(manifold, rows, params).newton_step(params)[:, :count]
            previous, params = params, _line_search(manifold, rows, params, step)
            if manifold.domain.difference(params, previous).abs().max() < _MIN_STEP:
                break
        lagrangian = _Lagrangian(manifold, rows, params)
        unknowns = torch.cat([params, lagrangian.newton_step(params)[:, count:]], dim=1)
        inverse = lagrangian.gradient_and_inverse_hessian(unknowns)[1]
    gradient = autodiff.gradient_of(lagrangian, unknowns)
    return autodiff.attach_derivative(unknowns, inverse, gradient)[:, :count]


class _Lagrangian:
    """A function of the pose, followed by a multiplier for each of the nearest kinks in x and y."""

    def __init__(self, manifold: ManifoldModel, rows: Tensor, params: Tensor) -> None:
        self._manifold = manifold
        self._rows = rows
        self._count = params.shape[1]
        distances, self._samples = _offsets(manifold, params).abs().topk(self._count, largest=False)
        self._is_active = distances.flatten(1) < _MAX_DISTANCE

    def __call__(self, unknowns: Tensor) -> Tensor:
        params, multipliers = unknowns[:, : self._count], unknowns[:, self._count :]
        offsets = _offsets(self._manifold, params).gather(2, self._samples).flatten(1)
        penalties = (multipliers * offsets * self._is_active).sum(1)
        return autodiff.half_costs(self._manifold, self._rows, params) + penalties

    def newton_step(self, params: Tensor) -> Tensor:
        """The step of all unknowns, from multipliers of zero."""
        unknowns = torch.cat([params, params.new_zeros(self._is_active.shape)], dim=1)
        gradient, inverse = self.gradient_and_inverse_hessian(unknowns)
        return -autodiff.times(inverse, gradient)

    def gradient_and_inverse_hessian(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = autodiff.gradient_and_hessian(self, unknowns)
        pose = slice(self._count)
        is_free = self._manifold.domain.free_to_move(unknowns[:, pose], gradient[:, pose])
        is_used = torch.cat([is_free, self._is_active], dim=1)
        hessian = hessian * is_used[:, :, None] * is_used[:, None]
        return gradient, torch.linalg.pinv(hessian, hermitian=True)


def _line_search(manifold: ManifoldModel, rows: Tensor, params: Tensor, step: Tensor) -> Tensor:
    """The end of the step if that is no worse, or else the first new kink on the way."""
    domain = manifold.domain
    offsets = _offsets(manifold, params)
    motions = _positions(manifold, params + step) - _positions(manifold, params)
    fractions = -offsets / motions
    is_crossed = (offsets.abs() >= _MAX_DISTANCE) & (fractions > 0) & (fractions < 1)
    first = fractions.where(is_crossed, 1).flatten(1).amin(1, keepdim=True)
    max_costs = (1 + _ALLOWED_INCREASE) * autodiff.half_costs(manifold, rows, params)
    best = params
    for trial in (domain.wrap(params + first * step), domain.wrap(params + step)):
        best = trial.where((autodiff.half_costs(manifold, rows, trial) <= max_costs)[:, None], best)
    return best


def _positions(manifold: ManifoldModel, params: Tensor) -> Tensor:
    assert isinstance(manifold.definition.module, WarpedPattern)
    return sample_positions(manifold.definition.module, params)


def _offsets(manifold: ManifoldModel, params: Tensor) -> Tensor:
    """``(B, 2, n)``: each sample's x and y, less the nearest whole number."""
    positions = _positions(manifold, params)
    return positions - positions.detach().round()
