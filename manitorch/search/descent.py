"""The local stage of projection: minimize ``|U(params) - target|^2`` within the domain.

Both methods share one loop and differ in their local model. Gauss-Newton takes the curvature
from the Jacobian; gradient descent takes a fixed diagonal one, which only removes the units.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.domains.box import Domain
from manitorch.manifolds.embedding import Embedding, LocalModel
from manitorch.search.grid import parameter_speeds

Evaluate = Callable[[Tensor, Tensor, Tensor], LocalModel]

ITERATIONS = {"gauss-newton": 100, "gradient": 500}
_FIRST_DAMPING = 1e-3
_LONGEST_STEP = 0.25  # of each parameter's range
_VALLEY = 0.1
_CLIMB, _FADING = 12, 0.9
_KERNEL_WORK = 16  # passes over a signal that its descent is worth
_HOPE = 30  # a start is dropped once this many more steps like its next could not make it the best


class Descent(NamedTuple):
    """The best end point of each target."""

    params: Tensor
    cost: Tensor
    converged: Tensor


def descend(
    manifold: Embedding,
    targets: Tensor,
    starts: Tensor,
    owners: Tensor,
    method: str = "gauss-newton",
    iterations: int | None = None,
) -> Descent:
    """Refine each start towards ``targets[owner]``, and keep each target's best.

    No end point is worse than its start. Every target must own a start.
    """
    domain, iterations = manifold.domain, iterations or ITERATIONS[method]
    if method == "gauss-newton" and (source := manifold.kernel_source) is not None:
        return _by_kernel(source, domain, targets, domain.wrap(starts), owners, iterations)
    evaluate = manifold.local_model if method == "gauss-newton" else _gradient_model(manifold)
    eps = torch.finfo(targets.dtype).eps
    # In a narrow valley a gradient step gains only a small part of what is left to gain.
    roughness = manifold.roughness * (1 if method == "gauss-newton" else _VALLEY)
    floor = (max(4 * eps, roughness) * torch.linalg.vector_norm(targets, dim=1)).square()
    # Its short steps also drown in a rough cost, so at first they may climb a little.
    slack = 0 if method == "gauss-newton" else (_CLIMB * manifold.roughness) ** 2

    params = domain.wrap(starts)
    model = evaluate(params, targets, owners)
    ends, costs = params.clone(), model.cost.clone()
    converged = torch.zeros_like(owners, dtype=torch.bool)
    live = torch.arange(len(starts), device=starts.device)
    damping, length = torch.full_like(costs, _FIRST_DAMPING), torch.ones_like(costs)

    for iteration in range(iterations):
        step = _step(domain, params, model, damping) * length[:, None]
        gain = -2 * (model.gradient * step).sum(1)
        done = gain <= max(eps**0.75, roughness / 4) * model.cost + floor[owners[live]]
        converged[live] = done
        if iteration >= 3 and len(starts) > len(targets) and method == "gauss-newton":
            done |= model.cost - _HOPE * gain > _lowest(costs, owners, len(targets))[owners[live]]
        going = (~done).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(live):
            live, params, step = live[going], params[going], step[going]
            damping, length = damping[going], length[going]
            model = LocalModel(*(part[going] for part in model))

        trial = domain.wrap(params + _limited(domain, step))
        tried = evaluate(trial, targets, owners[live])
        better = tried.cost < model.cost + slack * _FADING**iteration

        # Far from the manifold the model misjudges the curvature, mostly by one factor. A
        # parabola through this step measures that factor for the next.
        taken = domain.difference(trial, params)
        slope = 2 * (model.gradient * taken).sum(1)
        bend = tried.cost - model.cost - slope
        if method == "gradient":  # slopes stay smooth where costs are rough
            bend = ((tried.gradient - model.gradient) * taken).sum(1)
        ideal = torch.where(bend > 0, -slope / (2 * bend), math.inf)
        length = length * torch.where(better, ideal.clamp(0.5, 3), ideal.clamp(0.2, 0.5))
        damping = torch.where(better, damping / 4, (damping * 8).clamp_min(_FIRST_DAMPING))
        damping = damping.clamp(8 * eps, 1e6)

        params = torch.where(better[:, None], trial, params)
        model = LocalModel(
            torch.where(better, tried.cost, model.cost),
            torch.where(better[:, None], tried.gradient, model.gradient),
            torch.where(better[:, None, None], tried.curvature, model.curvature),
        )
        ends[live] = torch.where((model.cost < costs[live])[:, None], params, ends[live])
        costs[live] = model.cost.minimum(costs[live])

    places = torch.arange(len(starts), device=starts.device)
    is_best = costs == _lowest(costs, owners, len(targets))[owners]
    best = _lowest(torch.where(is_best, places, len(starts)), owners, len(targets))
    return Descent(ends[best], costs[best], converged[best])


def _by_kernel(
    source: Any, domain: Domain, targets: Tensor, starts: Tensor, owners: Tensor, iterations: int
) -> Descent:
    from manitorch.kernels.descent import Rules, descend_rows
    from manitorch.kernels.launch import launch

    box = (domain.low.numpy(), domain.high.numpy(), domain.wraps.numpy())
    eps, count = torch.finfo(targets.dtype).eps, len(targets)
    rules = Rules(*box, iterations, eps, _FIRST_DAMPING, _LONGEST_STEP, _HOPE)
    owners, order = owners.sort(stable=True)
    firsts = torch.searchsorted(owners, torch.arange(count + 1, device=owners.device))
    converged = owners.new_empty(count, dtype=torch.bool)
    found = Descent(starts.new_empty(count, len(domain)), starts.new_empty(count), converged)
    work = _KERNEL_WORK * targets.shape[1]
    launch(descend_rows, count, work, source, rules, targets, starts[order], firsts, *found)
    return found


def first_step(manifold: Embedding, targets: Tensor, params: Tensor) -> Tensor:
    """The Gauss-Newton step from each row of ``params`` towards its target, untried."""
    model = manifold.local_model(params, targets, torch.arange(len(params), device=params.device))
    damping = torch.full_like(model.cost, _FIRST_DAMPING)
    return _limited(manifold.domain, _step(manifold.domain, params, model, damping))


def _limited(domain: Domain, step: Tensor) -> Tensor:
    reach = _LONGEST_STEP * domain.width
    return step.clamp(-reach, reach)


def _lowest(values: Tensor, owners: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).scatter_reduce(0, owners, values, "amin", include_self=False)


def _step(domain: Domain, params: Tensor, model: LocalModel, damping: Tensor) -> Tensor:
    """The Levenberg-Marquardt step, holding parameters that press against a bound."""
    diagonal = model.curvature.diagonal(dim1=1, dim2=2).clamp_min(0)
    # A parameter with almost no effect is still damped, in proportion to its range.
    squared_width = domain.width.square()
    least = 1e-6 * (diagonal * squared_width).mean(1, keepdim=True) / squared_width
    scale = diagonal + least
    free = (scale > 0) & ~domain.blocked(params, -model.gradient)
    unit = torch.where(free, scale.rsqrt(), 0)
    matrix = model.curvature * unit[:, :, None] * unit[:, None]
    matrix.diagonal(dim1=1, dim2=2).add_(damping[:, None])
    solution = torch.linalg.solve_ex(matrix, model.gradient * unit).result
    return -solution.nan_to_num(0, 0, 0) * unit


def _gradient_model(manifold: Embedding) -> Evaluate:
    metric = torch.diag(parameter_speeds(manifold).square())

    def by_autograd(params: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = params.detach().clone().requires_grad_()
            points = manifold.rendered(leaf)
            cost = (points - targets).square().sum(1) + manifold.normalizer.handicap(points)
            return cost.detach(), torch.autograd.grad(cost.sum() / 2, leaf)[0].nan_to_num(0, 0, 0)

    def evaluate(params: Tensor, targets: Tensor, owners: Tensor) -> LocalModel:
        try:
            parts = [
                by_autograd(params[p], targets[owners[p]]) for p in manifold.chunks(len(params))
            ]
            cost, gradient = (chunking.joined(list(part)) for part in zip(*parts, strict=True))
        except RuntimeError:
            # Autograd refuses inference tensors, and grid_sample in CUDA's deterministic mode.
            # The Jacobian gives the same gradient, and raises any true fault again.
            cost, gradient, _ = manifold.local_model(params, targets, owners)
        return LocalModel(cost, gradient, metric.expand(len(params), -1, -1))

    return evaluate
