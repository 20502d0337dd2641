"""Manifold Discretization with Simulated Annealing, on the same error as CMD."""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.classification.distance_table import MEASURE, DistanceTable
from manitorch.fitting.context import FitContext, FitResult

# The schedule. A temperature is a rise in mistakes that is accepted about one time in three.
_ITERATIONS = 150
_FIRST_TEMPERATURE = 0.02  # as a fraction of the signals for each template
_LAST_TEMPERATURE = 0.15  # in misclassified signals; hardly any rise is accepted
_STEP_RANGE = (0.03, 1.0)  # as a fraction of the distance between unrelated signals

_BLOCK = 32  # proposals that a device scores for each host sync; most are refused


def mdsa(table: DistanceTable, context: FitContext) -> FitResult:
    """Try a random move of each template in turn as the temperature falls; keep the best state."""
    signals = table.signals
    templates = list(table.templates())
    mistakes = fewest = table.mistakes()
    best = [params.clone() for params in table.params]
    errors = [table.error()]
    signals_per_template = signals.count / len(templates)
    first_temperature = max(_FIRST_TEMPERATURE * signals_per_template, 2 * _LAST_TEMPERATURE)
    iterations = context.max_iterations or _ITERATIONS
    ids = table.labels.new_tensor(templates)
    block = 1 if devices.sync_is_free(ids.device) else _BLOCK
    for iteration in context.iterations("mdsa", _ITERATIONS):
        progress = iteration / max(iterations - 1, 1)
        temperature = first_temperature * (_LAST_TEMPERATURE / first_temperature) ** progress
        # A template's proposal does not depend on the others, so all are rendered in one batch.
        trials = _proposals(table, context)
        points = [m.points(params) for m, params in zip(signals.manifolds, trials, strict=True)]
        # Metropolis's rule.
        allowed_rises = (-temperature * context.uniform(len(templates)).log()).tolist()
        order = context.order(len(templates))
        shuffle = order.to(ids.device)
        distances = signals.squared_distances(torch.cat(points)[shuffle])
        shuffled = ids[shuffle]
        scores: list[int] = []
        for order_index, position in enumerate(order.tolist()):
            template = templates[position]
            upcoming = slice(order_index, order_index + block)
            if not scores:
                moved = template if block == 1 else shuffled[upcoming].split(1, dim=1)
                scores = table.mistakes_if_moved(moved[0], moved[1], distances[upcoming]).tolist()
            new_mistakes = scores.pop(0)
            if new_mistakes - mistakes < allowed_rises[position]:
                table.move(
                    template, trials[template.label][template.number], distances[order_index]
                )
                mistakes = new_mistakes
                scores = []
                if mistakes < fewest:
                    fewest = mistakes
                    best = [params.clone() for params in table.params]
        errors.append(fewest / signals.count)
        if not fewest:
            return FitResult(best, errors, MEASURE, "no errors left", signals.count)
    return FitResult(best, errors, MEASURE, "cooled down", signals.count)


def _proposals(table: DistanceTable, context: FitContext) -> list[Tensor]:
    """For each class, Gaussian steps in all parameters, of log-uniform length."""
    short, long = _STEP_RANGE
    draws = []
    for params in table.params:
        lengths = short * (long / short) ** context.uniform(len(params), 1)
        draws.append((context.normal(*params.shape) * lengths).flatten())
    steps = torch.cat(draws).to(table.min_distances).split([len(draw) for draw in draws])
    trials = []
    for label, (params, step) in enumerate(zip(table.params, steps, strict=True)):
        domain = table.signals.manifolds[label].domain
        length_scale = table.signals.grid(label).length_scale
        moved = domain.apply_step(params, step.view_as(params) * length_scale)
        trials.append(context.ranks.broadcast(moved))
    return trials
