"""``"auto"`` for several manifolds: anneal a smooth loss, and let held-out signals stop it.

Each temperature gets a round of swaps, which jump and move templates between classes, and a
round of gradient descent, which fine-tunes. At a low temperature the loss follows the training
error closely but overfits, so the temperature is the one that does best on held-out signals. CMD
is judged on the same signals, and takes over if it is clearly better.
"""

import dataclasses

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import MEASURE, DistanceTable
from manitorch.fitting.classification.gradients import optimize_params
from manitorch.fitting.classification.signals import LabelledSignals
from manitorch.fitting.classification.swaps import swap_templates
from manitorch.fitting.context import FitContext, FitResult
from manitorch.fitting.held_out import held_out
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.training_set import TrainingSet

_TEMPERATURES = (1.0, 0.5, 0.25, 0.12)  # in typical margins between the true class and the next

# The effort, which the time of a fit is proportional to.
_CANDIDATES = 128  # candidate templates of each of three kinds, per class and round
_ADAM_STEPS = 25  # steps per round; the next round carries on from them
_FINAL_ROUNDS = 2  # rounds on all the signals, so that the held-out ones count too
_CMD_ITERATIONS = 2  # CMD converges in three to five, so these show where it is heading


def fit_classification(
    start: DistanceTable, training: TrainingSet, fixed_counts: bool, context: FitContext
) -> FitResult:
    """Improve the templates of all the classes together, from a table of the training signals."""
    ranks = context.ranks
    manifolds = start.signals.manifolds
    params = start.params
    rows = training.rows
    labels = training.labels
    margin = _typical_margin(start)
    errors = [start.error()]
    if not margin:
        return FitResult(params, errors, MEASURE, "classes coincide", start.signals.count)
    signal_params = _signal_params(start.signals, rows, context)

    held = held_out(labels, context.local())
    fitted = LabelledSignals(manifolds, rows[~held], labels[~held], ranks)
    validation = LabelledSignals(manifolds, rows[held], labels[held], ranks)

    table = DistanceTable(fitted, params)
    stages = []
    for stage in context.iterations("auto", len(_TEMPERATURES)):
        temperature = margin * _TEMPERATURES[min(stage, len(_TEMPERATURES) - 1)]
        table = _anneal_round(table, signal_params, temperature, fixed_counts, context)
        soft_errors = _soft_errors(DistanceTable(validation, table.params), margin)
        stages.append((ranks.mean(soft_errors), temperature, table.params, soft_errors))
        errors.append(DistanceTable(start.signals, table.params).error())
    _, temperature, best, soft_errors = min(stages, key=lambda stage: stage[0])

    few_iterations = dataclasses.replace(context, max_iterations=_CMD_ITERATIONS)
    baseline = cmd(DistanceTable(fitted, params), few_iterations)
    excess = soft_errors - _soft_errors(DistanceTable(validation, baseline.params), margin)
    standard_error = (ranks.mean(excess.square()) / max(validation.count, 1)) ** 0.5
    if ranks.mean(excess) > standard_error:
        return cmd(start, context)._replace(reason="CMD did better on held-out signals")

    table = DistanceTable(start.signals, best)
    for _ in range(_FINAL_ROUNDS):
        table = _anneal_round(table, signal_params, temperature, fixed_counts, context)
        errors.append(table.error())
    return FitResult(table.params, errors, MEASURE, "best on held-out signals", start.signals.count)


def _anneal_round(
    table: DistanceTable,
    signal_params: list[Tensor],
    temperature: float,
    fixed_counts: bool,
    context: FitContext,
) -> DistanceTable:
    table = table.copy()
    for label in context.order(len(table.params)).tolist():
        candidates = _candidates(table, label, signal_params[label], context)
        swap_templates(table, label, candidates, temperature, fixed_counts)
    return optimize_params(table, temperature, _ADAM_STEPS)


def _candidates(
    table: DistanceTable, label: int, signal_params: Tensor, context: FitContext
) -> Tensor:
    """Parameters anywhere, near the class's signals, and near its templates."""
    domain = table.signals.manifolds[label].domain
    length_scale = table.signals.grid(label).length_scale
    candidates = [domain.sample(_CANDIDATES, context.generator)]
    for centres, spread in ((signal_params, 0.15), (table.params[label], 0.35)):
        if len(centres):
            picks = context.order(max(len(centres), _CANDIDATES))[:_CANDIDATES] % len(centres)
            steps = (context.normal(_CANDIDATES, len(domain)) * spread).to(centres) * length_scale
            candidates.append(domain.apply_step(centres[picks.to(centres.device)], steps))
    return context.ranks.broadcast(torch.cat(candidates))


def _signal_params(signals: LabelledSignals, rows: Tensor, context: FitContext) -> list[Tensor]:
    """For each class, roughly where its signals project."""
    return [
        context.ranks.all_gather(signals.grid(label).nearest(rows[signals.labels == label]))
        for label in range(len(signals.manifolds))
    ]


def _margins(table: DistanceTable) -> Tensor:
    """How much nearer each signal is to its own class than to any other, in squared distance."""
    competing = table.min_distances.scatter(0, table.labels[None], torch.inf).amin(0)
    return competing - table.min_distances.gather(0, table.labels[None])[0]


def _typical_margin(table: DistanceTable) -> float:
    margins = table.ranks.all_gather(_margins(table)).abs()
    return float(margins.median()) or float(margins.mean())


def _soft_errors(table: DistanceTable, margin: float) -> Tensor:
    """The 0/1 error with its step softened a little, which is steadier on few signals."""
    return (_margins(table) / (-0.05 * margin)).sigmoid()
