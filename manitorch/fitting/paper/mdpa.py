"""Manifold Discretization with Predefined Allocation: prune a dense grid, then run CMD."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from manitorch.core import devices
from manitorch.fitting.classification.distance_table import DistanceTable, update_two_nearest
from manitorch.fitting.classification.signals import LabelledSignals
from manitorch.fitting.context import FitContext, FitResult
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.paper.deletion import DeletionCosts
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity

_DENSITY = 4  # grid points for each template that will be kept
_MIN_GRID_POINTS = 256  # so that a small budget still chooses from a dense grid


def mdpa(
    signals: LabelledSignals,
    start: Sequence[Tensor] | None,
    counts: list[int],
    fixed_counts: bool,
    context: FitContext,
) -> FitResult:
    """Delete templates of a dense grid, and of ``start`` if given, until the budget is met."""
    params = [
        _dense_grid(manifold, max(_DENSITY * count, _MIN_GRID_POINTS), context)
        for manifold, count in zip(signals.manifolds, counts, strict=True)
    ]
    if start is not None:
        params = [torch.cat(pair) for pair in zip(start, params, strict=True)]
    min_counts = counts if fixed_counts else [1] * len(counts)
    params = prune_grid(signals, params, sum(counts), min_counts)
    return cmd(DistanceTable(signals, params), context)


def prune_grid(
    signals: LabelledSignals, params: Sequence[Tensor], size: int, min_counts: Sequence[int]
) -> list[Tensor]:
    """Delete the cheapest template until ``size`` remain, no class going below its minimum.

    Every tensor keeps its shape, so a device runs all the deletions without a host sync.
    """
    table = DistanceTable(signals, params)
    deletion_costs = DeletionCosts(signals)
    two_smallest = torch.stack([table.min_distances, table.second_distances], dim=1)
    cell = table.assignments
    distances = pad_sequence(table.distances, batch_first=True, padding_value=torch.inf)
    ones = [torch.ones_like(values[:, 0], dtype=torch.long) for values in params]
    alive = pad_sequence(ones, batch_first=True)
    width = alive.shape[1]
    min_count = alive.new_tensor(min_counts)[:, None]
    del table
    for _ in range(sum(map(len, params)) - size):
        # Templates that are deleted already, or whose class is at its minimum.
        excluded = alive * alive.sum(1, keepdim=True) <= min_count
        costs = deletion_costs(two_smallest, cell, width)
        position = costs.masked_fill_(excluded, torch.iinfo(torch.long).max).argmin()[None]
        alive.view(-1).index_fill_(0, position, 0)
        if devices.sync_is_free(position.device):
            label, index = divmod(int(position), width)
            deleted = distances[label, index].clone()
            distances[label, index] = torch.inf
            update_two_nearest(distances[label], deleted, *two_smallest[label], cell[label])
        else:
            distances.flatten(0, 1).index_fill_(0, position, torch.inf)
            two_smallest, cells = distances.topk(2, dim=1, largest=False)
            cell = cells[:, 0]
    return [
        values[is_alive[: len(values)] > 0] for values, is_alive in zip(params, alive, strict=True)
    ]


def _dense_grid(manifold: ManifoldModel, count: int, context: FitContext) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    domain = manifold.domain
    if not domain.free_axes:
        return domain.grid(count)
    length_scale = Sensitivity.of(manifold).length_scale
    extents = context.ranks.broadcast(domain.side_lengths / length_scale).tolist()
    shape = [1] * len(extents)
    while (
        math.prod(shape) * domain.volume_fraction < count
        or len(params := domain.grid(shape)) < count
    ):
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return params
