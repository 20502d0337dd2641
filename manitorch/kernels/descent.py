"""Damped Gauss-Newton on a pattern, each target from start to end. Twin: ``search.descent``.

A model is one symmetric matrix: the cost in its corner, the gradient along its first row, and the
curvature in the rest. ``rules`` are the twin's ``search.steps.Rules``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import kernel
from manitorch.kernels.warp import Source, local_model, scratch_for


class Problem(NamedTuple):
    """The domain, and when to stop."""

    low: ndarray
    high: ndarray
    wraps: ndarray
    iterations: int
    eps: float


@kernel
def _step(problem: Problem, rules: Any, params: ndarray, model: ndarray, damping: float) -> ndarray:
    d, width = len(params), problem.high - problem.low
    least = sum([max(model[a + 1, a + 1], 0) * np.float64(width[a]) ** 2 for a in range(d)]) / d
    unit, system = np.zeros(d), np.empty((d, d + 1))
    for a in range(d):
        scale = max(model[a + 1, a + 1], 0) + rules.least_effect * least / np.float64(width[a]) ** 2
        pressed = (
            params[a] <= problem.low[a] if model[0, a + 1] > 0 else params[a] >= problem.high[a]
        )
        if scale > 0 and (problem.wraps[a] or not pressed):
            unit[a] = 1 / math.sqrt(scale)
    for a in range(d):
        for b in range(d):
            system[a, b] = model[a + 1, b + 1] * unit[a] * unit[b] + damping * (a == b)
        system[a, d] = -model[0, a + 1] * unit[a]
    for a in range(d):  # Gauss-Jordan; a positive definite matrix needs no pivoting
        for b in range(d):
            factor = system[b, a] / system[a, a] * (a != b)
            for column in range(d + 1):
                system[b, column] -= factor * system[a, column]
    for a in range(d):
        unit[a] *= system[a, d] / system[a, a]
    return unit


@kernel
def _move(problem: Problem, rules: Any, params: ndarray, step: ndarray, trial: ndarray) -> None:
    """Write the end of a step to ``trial``, and cut ``step`` to what was taken."""
    for a in range(len(params)):
        low, high = np.float64(problem.low[a]), np.float64(problem.high[a])
        reach = rules.longest_step * (high - low)
        step[a] = min(max(step[a], -reach), reach)
        if problem.wraps[a]:
            trial[a] = low + (params[a] + step[a] - low) % (high - low)
            trial[a] = low if trial[a] >= high else trial[a]
        else:
            trial[a] = min(max(params[a] + step[a], low), high)
            step[a] = np.float64(trial[a]) - params[a]


@kernel
def _slope(model: ndarray, step: ndarray) -> float:
    return 2 * sum([model[0, a + 1] * step[a] for a in range(len(step))])


@kernel
def descend_rows(
    start: int,
    stop: int,
    source: Source,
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
    for r in range(start, stop):
        target, total, energy, lowest = targets[r], 0.0, 0.0, math.inf
        for i in range(len(target)):
            total, energy = total + target[i], energy + np.float64(target[i]) ** 2
        for first in range(firsts[r], firsts[r + 1]):
            params, trial = starts[first].copy(), starts[first].copy()
            local_model(source, params, target, total, energy, scratch, model)
            damping, length, done = rules.first_damping, 1.0, False
            for iteration in range(problem.iterations):
                step = _step(problem, rules, params, model, damping) * length
                gain, cost = -_slope(model, step), model[0, 0]
                done = not gain > problem.eps**0.75 * cost + (4 * problem.eps) ** 2 * energy
                if done or (iteration >= rules.patience and cost - rules.hope * gain > lowest):
                    break
                _move(problem, rules, params, step, trial)
                local_model(source, trial, target, total, energy, scratch, tried)
                slope = min(_slope(model, step), 0.0)
                bend = tried[0, 0] - cost - slope
                ideal = -slope / (2 * bend) if bend > 0 else math.inf
                if tried[0, 0] < cost:
                    params, trial, model, tried = trial, params, tried, model
                    length *= min(max(ideal, 0.5), rules.most_factor)
                    damping = damping * rules.easing + 8 * problem.eps
                else:
                    length *= min(max(ideal, rules.least_factor), 0.5)
                    damping = damping * rules.stiffening + rules.first_damping
            if model[0, 0] < lowest or first == firsts[r]:
                lowest = model[0, 0]
                ends[r], costs[r], converged[r] = params, lowest, done
