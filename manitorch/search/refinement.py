"""The local stage of projection: minimize ``|points(params) - target|^2`` within the domain.

Both methods share one loop and differ only in the Hessian. Gauss-Newton takes it from the
Jacobian. Gradient descent takes a fixed diagonal one, which only removes the parameters' units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.geometry.domain import BaseDomain
from manitorch.kernels.dispatch import with_kernel
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern_model import PatternModel
from manitorch.search.grid import probe_speeds
from manitorch.search.solver import SETTINGS, LevenbergMarquardt, SolverSettings, SolverState

Evaluate = Callable[[Tensor, Tensor, Tensor], Tensor]  # as ``ManifoldModel.normal_equations``

MAX_ITERATIONS = {"gauss-newton": 100, "gradient": 500}  # the tolerance usually stops it earlier
_STEPS_PER_SYNC = 2  # on a GPU; an extra step does no harm to a start that has converged
MIN_CORRELATION = 0.2  # scaling the first step for a lower one would make it too long
_NOISE_MARGIN = 3  # standard deviations of white noise

# For gradient descent on a manifold with sampling noise, relative to ``manifold.roughness``.
_GRADIENT_TOLERANCE = 0.1  # in a narrow valley, a step gains only a small part of what remains
_ALLOWED_INCREASE = 12  # short steps are lost in the noise, so at first the distance may rise
_INCREASE_DECAY = 0.9  # the allowed increase of the cost shrinks by this factor in each iteration


class Refinement(NamedTuple):
    """The best result for each target. ``cost`` is its squared distance."""

    params: Tensor
    cost: Tensor
    converged: Tensor


def refine_params(
    manifold: ManifoldModel,
    targets: Tensor,
    starts: Tensor,
    target_indices: Tensor | None = None,
    method: str = "gauss-newton",
    iterations: int | None = None,
    noisy: bool = False,
) -> Refinement:
    """Refine ``starts`` towards ``targets[target_indices]``, and keep each target's best result.

    No result is worse than its start. Every target needs a start; by default, the same row's.
    ``noisy`` says that the targets are prepared signals, which may be mostly noise.
    """
    iterations = iterations or MAX_ITERATIONS[method]
    options = (iterations, SETTINGS, noisy)
    return Refinement(*_multi_start(manifold, method, targets, starts, target_indices, *options))


def refine_again(
    manifold: ManifoldModel,
    targets: Tensor,
    found: Refinement,
    starts: Tensor,
    rows: Tensor,
    noisy: bool = False,
) -> None:
    """Improve ``found`` in place from further ``starts``, for the ascending ``rows`` of targets."""
    if not len(rows):
        return
    # The first result is a start too, so that starts which cannot beat it are dropped early.
    retried, target_indices = rows.unique_consecutive(return_inverse=True)
    starts = torch.cat([found.params[retried], starts])
    target_indices = torch.cat([torch.arange(len(retried), device=rows.device), target_indices])
    found.params[retried], found.cost[retried], found.converged[retried] = refine_params(
        manifold, targets[retried], starts, target_indices, noisy=noisy
    )


def cost_growth(manifold: ManifoldModel, costs: Tensor) -> tuple[Tensor, Tensor]:
    """How ``costs`` grow as points move by ``r``: up to ``noise * r + correlation * r**2``."""
    noise = 2 * _NOISE_MARGIN * (costs.clamp_min(0) / manifold.length).sqrt()
    # Moving along the manifold costs a unit signal in proportion to its correlation with it.
    unit_norm = manifold.metric.unit_norm
    return noise, (1 - costs / 2).clamp_min(0) if unit_norm else torch.ones_like(costs)


def gauss_newton_step(
    domain: BaseDomain, params: Tensor, residuals: Tensor, tangents: Tensor
) -> Tensor:
    """One step for points that lie ``residuals`` from their targets, with no check of its cost."""
    jets = torch.cat([residuals[:, None], tangents], dim=1)
    solver = LevenbergMarquardt(domain)
    return solver.clip_step(solver.compute_step(SolverState.at(params, jets @ jets.mT)))


def _kernel_applies(manifold: ManifoldModel, method: str, *_: Any) -> bool:
    return isinstance(manifold, PatternModel) and method == "gauss-newton"


@with_kernel("solver.multi_start", when=_kernel_applies)
def _multi_start(
    manifold: ManifoldModel,
    method: str,
    targets: Tensor,
    starts: Tensor,
    target_indices: Tensor | None,
    iterations: int,
    settings: SolverSettings,
    noisy: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a ``Refinement``. All starts form one batch, which they leave when finished."""
    domain = manifold.domain
    is_newton = method == "gauss-newton"
    evaluate = manifold.normal_equations if is_newton else _gradient_descent_equations(manifold)
    relative_tolerance, min_half_slopes = _tolerances(manifold, targets, is_newton)
    active = torch.arange(len(starts), device=starts.device)
    active_targets = start_targets = active if target_indices is None else target_indices

    solver = LevenbergMarquardt(domain)
    state = SolverState.at(starts, evaluate(starts, targets, start_targets))
    if noisy and manifold.metric.unit_norm:
        # For unit signals, the true Hessian is about the Gauss-Newton one times the correlation.
        state.step_size.div_((1 - state.cost[:, None] / 2).clamp_min(MIN_CORRELATION))
    converged = torch.empty_like(active, dtype=torch.bool)
    results = Refinement(starts.clone(), state.cost.clone(), converged)

    def record() -> None:
        params, costs = state.params, state.cost
        if not is_newton:  # its cost may have risen
            is_better = costs < results.cost[active]
            params = torch.where(is_better[:, None], params, results.params[active])
            costs = costs.minimum(results.cost[active])
        results.params[active], results.cost[active] = params, costs

    device_syncs = range(settings.min_iterations, iterations, _STEPS_PER_SYNC)
    for iteration in range(iterations):
        step = solver.compute_step(state)
        syncs = devices.sync_is_free(starts.device) or iteration in device_syncs
        if syncs or not is_newton:
            record()
        if syncs or iteration == iterations - 1:
            half_slope = state.half_slope(step)
            padded_slope = half_slope.add(state.cost, alpha=relative_tolerance / 2)
            converged[active] = finished = padded_slope >= min_half_slopes[active_targets]
        if syncs:
            if is_newton and iteration >= settings.min_iterations and len(starts) > len(targets):
                optimistic_cost = state.cost.add(half_slope, alpha=2 * settings.lookahead_steps)
                best_costs = min_per_target(results.cost, start_targets, len(targets))
                finished |= optimistic_cost > best_costs[active_targets]
            kept = (~finished).nonzero()[:, 0]
            if not len(kept):
                break
            if len(kept) < len(active):
                active, active_targets, step = active[kept], active_targets[kept], step[kept]
                state = SolverState(*(field[kept] for field in state))
        trial, step = domain.trial_step(state.params, solver.clip_step(step))
        trial = trial if manifold.is_builtin else domain.wrap(trial)
        allowed_increase = None
        if not is_newton:
            allowed_increase = (_ALLOWED_INCREASE * manifold.roughness) ** 2
            allowed_increase *= _INCREASE_DECAY**iteration
        trial_equations = evaluate(trial, targets, active_targets)
        state = solver.update(state, trial, trial_equations, step, allowed_increase)
    else:
        record()
    if target_indices is not None:
        results = _best_per_target(results, target_indices, len(targets))
    return domain.wrap(results.params), results.cost, results.converged


def _tolerances(manifold: ManifoldModel, targets: Tensor, is_newton: bool) -> tuple[float, Tensor]:
    """The relative tolerance on the cost, and each target's absolute one as a negative half slope.

    A start has converged when its next step would lower the cost by less than both together.
    """
    eps = torch.finfo(targets.dtype).eps
    roughness = manifold.roughness * (1 if is_newton else _GRADIENT_TOLERANCE)
    noise = max(manifold.rounding_eps * eps, roughness)
    return max(eps**0.75, roughness / 4), targets.square().sum(1).mul_(-(noise**2) / 2)


def _best_per_target(results: Refinement, target_indices: Tensor, count: int) -> Refinement:
    """Each target's result of the lowest cost. Ties go to the earlier start."""
    is_worse = results.cost > min_per_target(results.cost, target_indices, count)[target_indices]
    rows = torch.arange(len(is_worse), device=is_worse.device).masked_fill_(is_worse, len(is_worse))
    best = min_per_target(rows, target_indices, count)
    return Refinement(*(field[best] for field in results))


def min_per_target(values: Tensor, target_indices: Tensor, count: int) -> Tensor:
    """The least of the values that belong to each of ``count`` targets."""
    minima = values.new_empty(count)
    return minima.scatter_reduce_(0, target_indices, values, "amin", include_self=False)


def _gradient_descent_equations(manifold: ManifoldModel) -> Evaluate:
    """A replacement for ``normal_equations`` that has a fixed diagonal Hessian."""
    hessian = F.pad(torch.diag(probe_speeds(manifold)[1].square()), (0, 0, 1, 0))

    def cost_and_gradient(params: Tensor, targets: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = params.detach().clone().requires_grad_()
            points = manifold.differentiable_points(leaf)
            aligned = manifold.metric.align_phase(targets, points)
            cost = (points - aligned).square().sum(1) + manifold.metric.blank_penalty(points)
            gradient = torch.autograd.grad(cost.sum() / 2, leaf)[0].nan_to_num(0, 0, 0)
        gradient = manifold.domain.to_step_derivatives(params, gradient[..., None])[..., 0]
        return torch.cat([cost.detach()[:, None], gradient], dim=1)

    def evaluate(params: Tensor, targets: Tensor, target_indices: Tensor) -> Tensor:
        try:
            column = chunking.concat_stream(
                cost_and_gradient(params[part], targets[target_indices[part]])
                for part in manifold.chunks(len(params))
            )
        except RuntimeError:
            # Autograd refuses inference tensors, and grid_sample in CUDA's deterministic mode.
            # The Jacobian gives the same gradient, and raises any other error again.
            column = manifold.normal_equations(params, targets, target_indices)[:, :, 0]
        return torch.cat([column[..., None], hessian.expand(len(params), -1, -1)], dim=2)

    return evaluate
