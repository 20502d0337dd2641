"""Lowering the soft-max loss by moving all templates along their manifolds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import DistanceTable
from manitorch.fitting.classification.swaps import table_loss
from manitorch.fitting.softmax import Adam

# As a fraction of each parameter's correlation length. It is small, as swaps make the long moves.
_LEARNING_RATE = 0.06
_MOMENTUM = 0.8  # evens out the jumps in the gradient when signals change cells


def optimize_params(table: DistanceTable, temperature: float, iterations: int) -> DistanceTable:
    """Run Adam, and return the lowest-loss parameters with their distances. It needs no sync."""
    signals = table.signals
    best = params = table.params
    lowest = table.min_distances.new_full((), torch.inf)
    optimizer = Adam(params, _MOMENTUM, eps=0)  # distances may have any scale
    for iteration in range(iterations + 1):
        jets = [m.points_and_tangents(p) for m, p in zip(signals.manifolds, params, strict=True)]
        table = DistanceTable(signals, params, torch.cat([points for points, _ in jets]))
        loss, negative_gradients = table_loss(table, temperature)
        is_lower = loss < lowest
        best = [torch.where(is_lower, *pair) for pair in zip(params, best, strict=True)]
        lowest = loss.minimum(lowest)
        if iteration == iterations:
            break
        rate = _LEARNING_RATE * (1 + math.cos(math.pi * iteration / iterations)) / 2
        params = []
        for label, step in enumerate(
            optimizer.steps(param_gradients(table, jets, negative_gradients))
        ):
            domain = signals.manifolds[label].domain
            step.nan_to_num_(0, 0, 0).mul_(signals.grid(label).length_scale)
            moved = domain.apply_step(table.params[label], step.mul_(rate / len(domain) ** 0.5))
            params.append(table.ranks.broadcast(moved))
    return DistanceTable(signals, best)


def param_gradients(
    table: DistanceTable, jets: Sequence[tuple[Tensor, Tensor]], negative_gradients: Tensor
) -> list[Tensor]:
    """The gradient of the loss in each class's parameters, up to one positive factor.

    ``jets`` are each class's points and tangents. ``negative_gradients`` are ``(M, B)``, by the
    score of each class's nearest template.
    """
    sizes = [len(params) for params in table.params]
    weights = negative_gradients.new_zeros(sum(sizes), negative_gradients.shape[1])
    for class_weights, cell, row in zip(
        weights.split(sizes), table.assignments, negative_gradients, strict=True
    ):
        class_weights.scatter_(0, cell[None], row[None])
    totals = table.ranks.all_reduce(weights.sum(1, keepdim=True)).split(sizes)
    sums = table.signals.weighted_sums(weights, lambda: torch.cat([points for points, _ in jets]))
    sums = table.ranks.all_reduce(sums).split(sizes)
    return [
        torch.linalg.vecdot(tangents, (total * points - class_sums)[:, None])
        for (points, tangents), total, class_sums in zip(jets, totals, sums, strict=True)
    ]
