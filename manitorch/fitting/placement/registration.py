"""A given number of templates on one manifold, with a low mean registration error."""

import functools

import torch
from torch import Tensor

from manitorch.fitting.context import FitContext, FitResult
from manitorch.fitting.placement.lattice import lattice, suits_lattice
from manitorch.fitting.placement.lloyd import (
    MIN_SIGNALS,
    SIGNALS_PER_TEMPLATE,
    effort_for,
    place_templates,
)
from manitorch.fitting.placement.losses import MeanLoss
from manitorch.fitting.placement.signals import ProjectedSignals, draw_signals, project_signals
from manitorch.fitting.placement.sketch import sketch_manifold
from manitorch.fitting.placement.smoothing import smooth_signals
from manitorch.fitting.training_set import HELD_SIGNALS, TrainingSet
from manitorch.manifolds.model import ManifoldModel

# Signals per template.
_MIN_GIVEN = 16  # fewer are used only if there are no more
_MIN_DRAWN = 24
_MIN_FOR_MEDIAN = 24  # below this, a cell's mean is steadier than its median

_ZERO_EFFORT_SIZE = 512  # for drawn signals; projecting so many centres gains nothing

# The relative fall of the loss at which to stop.
_MIN_IMPROVEMENT = 3e-4
_MIN_IMPROVEMENT_DRAWN = 3e-3  # later iterations only overfit the signals


def fit_registration(
    manifold: ManifoldModel,
    count: int,
    start: Tensor | None,
    training: TrainingSet | None,
    context: FitContext,
) -> FitResult:
    """Place ``count`` templates for the training signals, or without any for uniform ones."""
    wanted = max(SIGNALS_PER_TEMPLATE * count, MIN_SIGNALS)
    if training is None:
        wanted = max(min(wanted, HELD_SIGNALS), _MIN_DRAWN * count)
        return context.replicate(functools.partial(_fit_drawn, manifold, wanted, count, start))
    signals = project_signals(manifold, training, wanted, _MIN_GIVEN * count, context)
    return context.replicate(functools.partial(_fit_given, signals, count, start))


def _fit_given(
    signals: ProjectedSignals, count: int, start: Tensor | None, context: FitContext
) -> FitResult:
    loss = MeanLoss(2 if len(signals) < _MIN_FOR_MEDIAN * count else 1, _MIN_IMPROVEMENT)
    smoothed = smooth_signals(signals, count, context)
    params, losses, reason = place_templates(smoothed, start, count, loss, 1.0, context)
    measure = "mean registration error" if loss.power == 1 else "mean squared registration error"
    return FitResult([params], losses, measure, reason, len(signals))


def _fit_drawn(
    manifold: ManifoldModel,
    signal_count: int,
    count: int,
    start: Tensor | None,
    context: FitContext,
) -> FitResult:
    effort = effort_for(count, _ZERO_EFFORT_SIZE)
    if start is None and effort < 1 and suits_lattice(manifold, count, context):
        start = lattice(manifold, count)[0]
        if not effort:
            remainder = manifold.domain.sample(count - len(start), context.generator)
            params = torch.cat([start, remainder])
            return FitResult([params], [], "", "an even grid, which no fit would beat", 0)
    signals = draw_signals(sketch_manifold(manifold, effort, context), signal_count, context)
    loss = MeanLoss(
        1 if effort else 2, _MIN_IMPROVEMENT_DRAWN ** (1 - effort) * _MIN_IMPROVEMENT**effort
    )
    params, losses, reason = place_templates(signals, start, count, loss, effort, context)
    if effort:
        return FitResult([params], losses, "mean registration error", reason, signal_count)
    measure = "estimated root mean squared distance from the middle of a cell"
    return FitResult([params], [value**0.5 for value in losses], measure, reason, signal_count)
