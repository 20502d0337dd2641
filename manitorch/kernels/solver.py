"""Damped Gauss-Newton on a pattern, each target from start to end. Twin: ``search.refinement``.

A model is one symmetric matrix: the cost in its corner, the gradient along its first row, and the
curvature in the rest. ``rules`` are the twin's ``search.solver.SolverSettings``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch
from manitorch.kernels.pattern import Pattern, normal_equations, scratch_for

_WORK = 16  # passes over a signal that its refinement is worth, for splitting among threads


class Problem(NamedTuple):
    """The domain, and when to stop."""

    low: ndarray
    high: ndarray
    is_periodic: ndarray
    reach: ndarray  # the longest step along each parameter
    iterations: int
    eps: float


def problem_of(domain: Any, reach: Tensor, iterations: int) -> Problem:
    """What the kernels take in place of a ``LevenbergMarquardt``."""
    low, high, wraps = domain.low.numpy(), domain.high.numpy(), domain.is_periodic.numpy()
    return Problem(low, high, wraps, reach.numpy(), iterations, torch.finfo(reach.dtype).eps)


def best_of_starts(
    manifold: Any,
    targets: Tensor,
    starts: Tensor,
    owners: Tensor,
    method: str,
    iterations: int,
    settings: Any,
    *_: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    domain, count = manifold.domain, len(targets)
    problem = problem_of(domain, settings.longest_step * domain.side_lengths, iterations)
    owners, order = owners.sort(stable=True)
    firsts = torch.searchsorted(owners, torch.arange(count + 1, device=owners.device))
    converged = owners.new_empty(count, dtype=torch.bool)
    found = starts.new_empty(count, len(domain)), starts.new_empty(count), converged
    arguments = (manifold.kernel_pattern, problem, settings, targets, starts[order], firsts)
    launch(descend_rows, count, _WORK * targets.shape[1], *arguments, *found)
    return found


@kernel
def propose(
    problem: Problem,
    rules: Any,
    params: ndarray,
    model: ndarray,
    pace: tuple[float, float],
    system: ndarray,
    step: ndarray,
) -> None:
    """Write the step for a ``pace`` of damping and length. ``system`` is ``(d, d + 1)`` room."""
    d, reach, (damping, length), least = len(params), problem.reach, pace, 0.0
    for a in range(d):
        least += max(model[a + 1, a + 1], 0) * np.float64(reach[a]) ** 2 / d
    for a in range(d):
        scale = max(model[a + 1, a + 1], 0) + rules.least_effect * least / np.float64(reach[a]) ** 2
        pressed = (
            params[a] <= problem.low[a] if model[0, a + 1] > 0 else params[a] >= problem.high[a]
        )
        step[a] = (
            1 / math.sqrt(scale) if scale > 0 and (problem.is_periodic[a] or not pressed) else 0
        )
    for a in range(d):  # in units of each parameter's speed
        for b in range(d):
            system[a, b] = model[a + 1, b + 1] * step[a] * step[b] + damping * (a == b)
        system[a, d] = -model[0, a + 1] * step[a]
    for a in range(d):  # Gauss-Jordan; a positive definite matrix needs no pivoting
        for b in range(d):
            factor = system[b, a] / system[a, a] * (a != b)
            for column in range(a + 1, d + 1):
                system[b, column] -= factor * system[a, column]
    for a in range(d):
        step[a] *= length * system[a, d] / system[a, a]


@kernel
def move(problem: Problem, params: ndarray, step: ndarray, trial: ndarray) -> None:
    """Write the end of a step to ``trial``, and cut ``step`` to what was taken."""
    for a in range(len(params)):
        low, high = np.float64(problem.low[a]), np.float64(problem.high[a])
        step[a] = min(max(step[a], -problem.reach[a]), problem.reach[a])
        if problem.is_periodic[a]:
            trial[a] = low + (params[a] + step[a] - low) % (high - low)
            trial[a] = low if trial[a] >= high else trial[a]
        else:
            end = min(max(params[a] + step[a], low), high)
            start, trial[a] = np.float64(params[a]), end
            step[a] = trial[a] - start


@kernel
def slope_along(model: ndarray, step: ndarray) -> float:
    """The rate at which the cost changes along a step."""
    total = 0.0
    for a in range(len(step)):
        total += 2 * model[0, a + 1] * step[a]
    return total


@kernel
def adapted(
    rules: Any, eps: float, pace: tuple[float, float], slope: float, change: float, better: bool
) -> tuple[float, float]:
    """The damping and length after a step of this ``slope``, by the parabola of its ``change``."""
    (damping, length), slope = pace, min(slope, 0.0)
    ideal = -slope / (2 * (change - slope)) if change > slope else math.inf
    if better:
        return damping * rules.easing + 8 * eps, length * min(max(ideal, 0.5), rules.most_factor)
    stiffer = damping * rules.stiffening + rules.first_damping
    return stiffer, length * min(max(ideal, rules.least_factor), 0.5)


@kernel
def descend_rows(
    start: int,
    stop: int,
    source: Pattern,
    problem: Problem,
    rules: Any,
    targets: ndarray,
    starts: ndarray,
    firsts: ndarray,
    ends: ndarray,
    costs: ndarray,
    converged: ndarray,
) -> None:
    """Write each target's best end point. Its starts are the rows from ``firsts[target]`` on."""
    scratch, size = scratch_for(source), starts.shape[1] + 1
    model, tried = np.empty((size, size)), np.empty((size, size))
    system, step = np.empty((size - 1, size)), np.empty(size - 1)
    for r in range(start, stop):
        target, total, energy, lowest = targets[r], 0.0, 0.0, math.inf
        for i in range(len(target)):
            total, energy = total + target[i], energy + np.float64(target[i]) ** 2
        for first in range(firsts[r], firsts[r + 1]):
            params, trial = starts[first].copy(), starts[first].copy()
            normal_equations(source, params, target, total, energy, scratch, model)
            pace, done = (rules.first_damping, 1.0), False
            for iteration in range(problem.iterations):
                propose(problem, rules, params, model, pace, system, step)
                gain, cost = -slope_along(model, step), model[0, 0]
                done = not gain > problem.eps**0.75 * cost + (4 * problem.eps) ** 2 * energy
                if done or (iteration >= rules.patience and cost - rules.hope * gain > lowest):
                    break
                move(problem, params, step, trial)
                normal_equations(source, trial, target, total, energy, scratch, tried)
                change = tried[0, 0] - cost
                slope = slope_along(model, step)
                pace = adapted(rules, problem.eps, pace, slope, change, change < 0)
                if change < 0:
                    params, trial, model, tried = trial, params, tried, model
            if model[0, 0] < lowest or first == firsts[r]:
                lowest = model[0, 0]
                ends[r], costs[r], converged[r] = params, lowest, done
