"""Levenberg-Marquardt refinement of a pattern's pose, one target after another.

The reference implementations are ``search.refinement._multi_start`` and ``search.solver``, which
also defines the ``settings``. ``equations`` is one symmetric matrix: the cost in its corner, half
the gradient along its first row, and the Gauss-Newton Hessian in the remaining block.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import inner_kernel, kernel, launch, strict_kernel
from manitorch.kernels.pattern import Pattern, normal_equations, scratch_for

StepControl = tuple[float, float]  # the damping and the step size

_TYPICAL_PASSES = 16  # over one signal while it is refined, for splitting the work among threads


class Problem(NamedTuple):
    """The domain, and when to stop."""

    low: ndarray
    high: ndarray
    is_periodic: ndarray
    max_step: ndarray  # along each parameter
    iterations: int
    eps: float


def problem_of(domain: Any, max_step: Tensor, iterations: int) -> Problem:
    """What the kernels take in place of a ``LevenbergMarquardt``."""
    arrays = [values.numpy() for values in (domain.low, domain.high, domain.is_periodic, max_step)]
    return Problem._make([*arrays, iterations, torch.finfo(max_step.dtype).eps])


def multi_start(
    manifold: Any,
    method: str,
    targets: Tensor,
    starts: Tensor,
    target_indices: Tensor | None,
    iterations: int,
    settings: Any,
    noisy: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Always Gauss-Newton. ``noisy`` only saves iterations in the reference, and is ignored."""
    domain = manifold.domain
    problem = problem_of(domain, settings.max_step_fraction * domain.side_lengths, iterations)
    count = len(targets)
    offsets = torch.arange(count + 1, device=targets.device)
    if target_indices is not None:
        target_indices, order = target_indices.sort(stable=True)
        starts = starts[order]
        offsets = torch.searchsorted(target_indices, offsets)
    params = starts.new_empty(count, len(domain))
    results = params, starts.new_empty(count), starts.new_empty(count, dtype=torch.bool)
    arguments = (manifold.kernel_pattern, problem, settings, targets, starts, offsets)
    launch(multi_start_rows, count, _TYPICAL_PASSES * targets.shape[1], *arguments, *results)
    return results


@strict_kernel  # vectorizing loops this short would slow them
def compute_step(
    problem: Problem,
    settings: Any,
    params: ndarray,
    equations: ndarray,
    control: StepControl,
    system: ndarray,
    step: ndarray,
) -> None:
    """Write the damped ``step``. ``system`` is ``(d, d + 1)`` scratch."""
    d = len(params)
    damping, step_size = control
    mean_curvature = 0.0  # in units of ``max_step``
    for a in range(d):
        mean_curvature += max(equations[a + 1, a + 1], 0) * np.float64(problem.max_step[a]) ** 2 / d
    scales = step  # the inverse of each parameter's speed, or 0 to keep it fixed
    for a in range(d):
        added = settings.min_curvature * mean_curvature / np.float64(problem.max_step[a]) ** 2
        curvature = max(equations[a + 1, a + 1], 0) + added
        moves_down = equations[0, a + 1] > 0
        at_bound = params[a] <= problem.low[a] if moves_down else params[a] >= problem.high[a]
        is_free = problem.is_periodic[a] or not at_bound
        scales[a] = 1 / math.sqrt(curvature) if curvature > 0 and is_free else 0
    for a in range(d):
        for b in range(d):
            system[a, b] = equations[a + 1, b + 1] * scales[a] * scales[b]
        system[a, a] += damping
        system[a, d] = -equations[0, a + 1] * scales[a]
    for a in range(d):  # Gauss-Jordan; a positive definite matrix needs no pivoting
        for b in range(d):
            factor = 0.0 if a == b else system[b, a] / system[a, a]
            for column in range(a + 1, d + 1):
                system[b, column] -= factor * system[a, column]
    for a in range(d):
        step[a] = scales[a] * step_size * system[a, d] / system[a, a]


@inner_kernel
def apply_step(problem: Problem, params: ndarray, step: ndarray, trial: ndarray) -> None:
    """Write the end of a step to ``trial``, and shorten ``step`` to what the limits allowed."""
    for a in range(len(params)):
        low, high = np.float64(problem.low[a]), np.float64(problem.high[a])
        step[a] = min(max(step[a], -problem.max_step[a]), problem.max_step[a])
        if problem.is_periodic[a]:
            trial[a] = low + (params[a] + step[a] - low) % (high - low)
            trial[a] = low if trial[a] >= high else trial[a]
        else:
            start = np.float64(params[a])
            trial[a] = min(max(params[a] + step[a], low), high)
            step[a] = trial[a] - start


@kernel
def slope_along(equations: ndarray, step: ndarray) -> float:
    """The directional derivative of the cost along a step."""
    total = 0.0
    for a in range(len(step)):
        total += 2 * equations[0, a + 1] * step[a]
    return total


@kernel
def update_control(
    settings: Any, eps: float, control: StepControl, slope: float, change: float, accepted: bool
) -> StepControl:
    """The next damping and step size, from a parabola of this ``slope`` and ``change`` in cost."""
    damping, step_size = control
    slope = min(slope, 0.0)
    factor = -slope / (2 * (change - slope)) if change > slope else math.inf
    if accepted:
        damping = damping * settings.damping_decrease + 8 * eps
        return damping, step_size * min(max(factor, 0.5), settings.max_step_factor)
    damping = damping * settings.damping_increase + settings.initial_damping
    return damping, step_size * min(max(factor, settings.min_step_factor), 0.5)


@kernel
def multi_start_rows(
    start: int,
    stop: int,
    pattern: Pattern,
    problem: Problem,
    settings: Any,
    targets: ndarray,
    starts: ndarray,
    offsets: ndarray,
    best_params: ndarray,
    costs: ndarray,
    converged: ndarray,
) -> None:
    """Write each target's best result. Target ``r`` has ``starts[offsets[r] : offsets[r + 1]]``."""
    d = starts.shape[1]
    scratch = scratch_for(pattern)
    equations, trial_equations = np.empty((d + 1, d + 1)), np.empty((d + 1, d + 1))
    system = np.empty((d, d + 1))
    step = np.empty(d)
    for r in range(start, stop):
        target = targets[r]
        total = energy = 0.0
        for i in range(len(target)):
            total += target[i]
            energy += np.float64(target[i]) ** 2
        absolute_tolerance = (4 * problem.eps) ** 2 * energy
        best_cost = math.inf
        for s in range(offsets[r], offsets[r + 1]):
            params, trial = starts[s].copy(), starts[s].copy()
            normal_equations(pattern, params, target, total, energy, scratch, equations)
            control = (settings.initial_damping, 1.0)
            done = False
            for iteration in range(problem.iterations):
                compute_step(problem, settings, params, equations, control, system, step)
                cost = equations[0, 0]
                decrease = -slope_along(equations, step)
                done = not decrease > problem.eps**0.75 * cost + absolute_tolerance
                cannot_win = cost - settings.lookahead_steps * decrease > best_cost
                if done or (cannot_win and iteration >= settings.min_iterations):
                    break
                apply_step(problem, params, step, trial)
                normal_equations(pattern, trial, target, total, energy, scratch, trial_equations)
                change = trial_equations[0, 0] - cost
                slope = slope_along(equations, step)
                control = update_control(settings, problem.eps, control, slope, change, change < 0)
                if change < 0:
                    params, trial = trial, params
                    equations, trial_equations = trial_equations, equations
            if equations[0, 0] < best_cost or s == offsets[r]:
                best_cost = equations[0, 0]
                best_params[r], costs[r], converged[r] = params, best_cost, done
