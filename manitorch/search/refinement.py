"""The local stage of projection: minimize ``|U(params) - target|^2`` within the domain.

Both methods share one loop and differ in their local model. Gauss-Newton takes the curvature
from the Jacobian; gradient descent takes a fixed diagonal one, which only removes the units.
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

ITERATIONS = {"gauss-newton": 100, "gradient": 500}  # guards; a descent ends by its tolerance
_STEPS_PER_WAIT = 2  # on a device; a finished start takes the extra step without harm
_FAINTEST = 0.2  # a correlation; a step for a lower one would be too long to trust

# Gradient descent on a rough manifold, in units of that roughness.
_VALLEY = 0.1  # in a narrow valley a step gains only this part of what is left to gain
_CLIMB, _FADING = 12, 0.9  # short steps drown in the noise, so at first they may climb this far


class Refinement(NamedTuple):
    """The best end point of each target."""

    params: Tensor
    cost: Tensor
    converged: Tensor


def refine_params(
    manifold: ManifoldModel,
    targets: Tensor,
    starts: Tensor,
    owners: Tensor | None = None,
    method: str = "gauss-newton",
    iterations: int | None = None,
    faint: bool = False,
) -> Refinement:
    """Refine starts within the domain towards ``targets[owner]``, and keep each target's best.

    No end point is worse than its start. Every target must own a start; by default, its own row.
    ``faint`` says that the targets are prepared signals, which may be mostly noise.
    """
    one_each = owners is None
    if owners is None:
        owners = torch.arange(len(starts), device=starts.device)
    arguments = (manifold, targets, starts, owners, method, iterations or ITERATIONS[method])
    return Refinement(*_best_of_starts(*arguments, SETTINGS, faint, one_each))


def _is_gauss_newton_on_a_pattern(manifold: ManifoldModel, *arguments: Any) -> bool:
    return isinstance(manifold, PatternModel) and arguments[3] == "gauss-newton"


@with_kernel("solver.best_of_starts", when=_is_gauss_newton_on_a_pattern)
def _best_of_starts(
    manifold: ManifoldModel,
    targets: Tensor,
    starts: Tensor,
    owners: Tensor,
    method: str,
    iterations: int,
    settings: SolverSettings,
    faint: bool,
    one_each: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    faint = faint and manifold.metric.mode != "none"
    ends, costs, converged = _by_torch(manifold, targets, starts, owners, method, iterations, faint)
    if not one_each:
        beaten = costs > _lowest(costs, owners, len(targets))[owners]
        places = torch.arange(len(starts), device=starts.device).masked_fill_(beaten, len(starts))
        best = _lowest(places, owners, len(targets))
        ends, costs, converged = ends[best], costs[best], converged[best]
    return manifold.domain.wrap(ends), costs, converged


def gauss_newton_step(
    domain: BaseDomain, params: Tensor, residuals: Tensor, tangents: Tensor
) -> Tensor:
    """The Gauss-Newton steps, untried, for points that lie ``residuals`` from their targets."""
    frames, solver = torch.cat([residuals[:, None], tangents], dim=1), LevenbergMarquardt(domain)
    return solver.limited(solver.step(SolverState.at(params, frames @ frames.mT)))


def _by_torch(
    manifold: ManifoldModel,
    targets: Tensor,
    starts: Tensor,
    owners: Tensor,
    method: str,
    iterations: int,
    faint: bool,
) -> Refinement:
    """The end point of every start. Those that have finished drop out of the batch."""
    domain, newton, eps = manifold.domain, method == "gauss-newton", torch.finfo(targets.dtype).eps
    evaluate = manifold.normal_equations if newton else _gradient_model(manifold)
    roughness = manifold.roughness * (1 if newton else _VALLEY)
    # A start has converged when a step would gain less than a share of its cost, plus a floor.
    share = max(eps**0.75, roughness / 4)
    floors = targets.square().sum(1).mul_(-(max(manifold.rounding_eps * eps, roughness) ** 2) / 2)
    solver, state = (
        LevenbergMarquardt(domain),
        SolverState.at(starts, evaluate(starts, targets, owners)),
    )
    if faint:  # the cost curves only by the share of the target that the manifold explains
        state.length.div_((1 - state.cost[:, None] / 2).clamp_min(_FAINTEST))
    live, own = torch.arange(len(starts), device=starts.device), owners
    found = Refinement(starts.clone(), state.cost.clone(), torch.empty_like(live, dtype=torch.bool))

    def record() -> None:
        ends, costs = state.params, state.cost
        if not newton:  # it may have climbed
            ends = torch.where((costs < found.cost[live])[:, None], ends, found.params[live])
            costs = costs.minimum(found.cost[live])
        found.params[live], found.cost[live] = ends, costs

    for iteration in range(iterations):
        step, waits = solver.step(state), _waits_at(iteration, starts.device)
        if waits or not newton:
            record()
        if waits or iteration == iterations - 1:
            slope = state.slope(step)
            found.converged[live] = done = slope.add(state.cost, alpha=share / 2) >= floors[own]
        if waits:
            if newton and iteration >= SETTINGS.patience and len(starts) > len(targets):
                hoped = state.cost.add(slope, alpha=2 * SETTINGS.hope)
                done |= hoped > _lowest(found.cost, owners, len(targets))[own]
            if not len(going := (~done).nonzero()[:, 0]):
                return found
            if len(going) < len(live):
                live, own, step = live[going], own[going], step[going]
                state = SolverState(*(part[going] for part in state))
        trial, taken = domain.trial_step(state.params, solver.limited(step))
        trial = trial if manifold.is_builtin else domain.wrap(trial)
        climb = None if newton else (_CLIMB * manifold.roughness) ** 2 * _FADING**iteration
        state = solver.updated(state, trial, evaluate(trial, targets, own), taken, climb)
    record()
    return found


def _waits_at(iteration: int, device: torch.device) -> bool:
    """Whether the host looks at which starts have finished."""
    late = iteration - SETTINGS.patience
    return devices.sync_is_free(device) or (late >= 0 and late % _STEPS_PER_WAIT == 0)


def _lowest(values: Tensor, owners: Tensor, count: int) -> Tensor:
    return values.new_empty(count).scatter_reduce_(0, owners, values, "amin", include_self=False)


def _gradient_model(manifold: ManifoldModel) -> Evaluate:
    metric = F.pad(torch.diag(probe_speeds(manifold)[1].square()), (0, 0, 1, 0))

    def by_autograd(params: Tensor, targets: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = params.detach().clone().requires_grad_()
            points = manifold.differentiable_points(leaf)
            nearest = manifold.metric.align_phase(targets, points)
            cost = (points - nearest).square().sum(1) + manifold.metric.blank_penalty(points)
            gradient = torch.autograd.grad(cost.sum() / 2, leaf)[0].nan_to_num(0, 0, 0)
        gradient = manifold.domain.to_step_derivatives(params, gradient[..., None])[..., 0]
        return torch.cat([cost.detach()[:, None], gradient], dim=1)

    def evaluate(params: Tensor, targets: Tensor, owners: Tensor) -> Tensor:
        try:
            parts = manifold.chunks(len(params))
            column = chunking.concat_stream(
                by_autograd(params[p], targets[owners[p]]) for p in parts
            )
        except RuntimeError:
            # Autograd refuses inference tensors, and grid_sample in CUDA's deterministic mode.
            # The Jacobian gives the same gradient, and raises any true fault again.
            column = manifold.normal_equations(params, targets, owners)[:, :, 0]
        return torch.cat([column[..., None], metric.expand(len(params), -1, -1)], dim=2)

    return evaluate
