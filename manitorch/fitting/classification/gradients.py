"""Lowering the soft-max loss by moving all templates along their manifolds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import DistanceTable
from manitorch.fitting.classification.exchange import table_loss
from manitorch.fitting.softmax import Adam

_LEARNING_RATE = 0.06  # of the distance between unrelated signals; exchanges make the long moves
_MOMENTUM = 0.8  # evens out the jumps in the gradient when signals change cells


def optimize_params(table: DistanceTable, temperature: float, iterations: int) -> DistanceTable:
    """The best table that Adam visits. The device keeps track of which that is."""
    signals = table.signals
    best = params = table.params
    lowest = table.nearest.new_full((), torch.inf)
    optimizer = Adam(params, _MOMENTUM, eps=0)  # distances may have any scale
    for iteration in range(iterations + 1):
        jets = [m.tangents(p) for m, p in zip(signals.manifolds, params, strict=True)]
        table = DistanceTable(signals, params, torch.cat([points for points, _ in jets]))
        loss, pulls = table_loss(table, temperature)
        is_lower = loss < lowest
        best = [torch.where(is_lower, *pair) for pair in zip(params, best, strict=True)]
        lowest = loss.minimum(lowest)
        if iteration == iterations:
            break
        rate = _LEARNING_RATE * (1 + math.cos(math.pi * iteration / iterations)) / 2
        params = []
        for label, step in enumerate(optimizer.steps(param_gradients(table, jets, pulls))):
            domain = signals.manifolds[label].domain
            step.nan_to_num_(0, 0, 0).mul_(signals.grid(label).length_scale)
            moved = domain.apply_step(table.params[label], step.mul_(rate / len(domain) ** 0.5))
            params.append(table.ranks.share(moved))
    return DistanceTable(signals, best)


def param_gradients(
    table: DistanceTable, jets: Sequence[tuple[Tensor, Tensor]], pulls: Tensor
) -> list[Tensor]:
    """The gradient of the loss in each class's parameters, up to one positive factor.

    ``jets`` are each class's points and tangents, and ``pulls`` come from ``table_loss``.
    """
    sizes = [len(params) for params in table.params]
    weights = pulls.new_zeros(sum(sizes), pulls.shape[1])
    for class_weights, cell, pull in zip(weights.split(sizes), table.cell, pulls, strict=True):
        class_weights.scatter_(0, cell[None], pull[None])
    totals = table.ranks.sum(weights.sum(1, keepdim=True)).split(sizes)
    sums = table.signals.weighted_sums(weights, lambda: torch.cat([points for points, _ in jets]))
    sums = table.ranks.sum(sums).split(sizes)
    return [
        torch.linalg.vecdot(tangents, (total * points - class_sums)[:, None])
        for (points, tangents), total, class_sums in zip(jets, totals, sums, strict=True)
    ]
