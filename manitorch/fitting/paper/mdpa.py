"""Manifold Discretization with Predefined Allocation: thin out a dense grid, then run CMD."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from manitorch.core import devices
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.run import Outcome, Run
from manitorch.fitting.state.table import Table, rerank
from manitorch.fitting.state.worth import Worth
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity

_DENSITY = 4  # grid points for each sample that will be kept
_LEAST_GRID = 256  # so that a small budget still chooses from a dense grid


def mdpa(
    signals: LabelledSignals,
    start: Sequence[Tensor] | None,
    counts: list[int],
    pinned: bool,
    run: Run,
) -> Outcome:
    """Delete samples of a dense grid, and of ``start`` if given, until the budget is met."""
    params = [
        _dense_grid(manifold, max(_DENSITY * count, _LEAST_GRID), run)
        for manifold, count in zip(signals.manifolds, counts, strict=True)
    ]
    if start is not None:
        params = [torch.cat(pair) for pair in zip(start, params, strict=True)]
    floors = counts if pinned else [1] * len(counts)
    return cmd(Table(signals, thinned(signals, params, sum(counts), floors)), run)


def thinned(
    signals: LabelledSignals, params: Sequence[Tensor], size: int, floors: Sequence[int]
) -> list[Tensor]:
    """Delete the sample of least worth until ``size`` are left, no class going below its floor.

    Every tensor keeps its shape, so a device runs all the deletions without a wait.
    """
    table, worth = Table(signals, params), Worth(signals)
    two_least, cell = torch.stack([table.nearest, table.runner_up], dim=1), table.cell
    distances = pad_sequence(table.distances, batch_first=True, padding_value=torch.inf)
    alive = pad_sequence([torch.ones_like(own[:, 0], dtype=torch.long) for own in params], True)
    width, floor = alive.shape[1], alive.new_tensor(floors)[:, None]
    del table
    for _ in range(sum(map(len, params)) - size):
        kept = alive * alive.sum(1, keepdim=True) <= floor  # deleted already, or the class's last
        worths = worth(two_least, cell, width).masked_fill_(kept, torch.iinfo(torch.long).max)
        position = worths.argmin()[None]
        alive.view(-1).index_fill_(0, position, 0)
        if devices.sync_is_free(position.device):
            label, place = divmod(int(position), width)
            gone = distances[label, place].clone()
            distances[label, place] = torch.inf
            rerank(distances[label], gone, *two_least[label], cell[label])
        else:
            distances.flatten(0, 1).index_fill_(0, position, torch.inf)
            two_least, places = distances.topk(2, dim=1, largest=False)
            cell = places[:, 0]
    return [own[left[: len(own)] > 0] for own, left in zip(params, alive, strict=True)]


def _dense_grid(manifold: ManifoldModel, count: int, run: Run) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    extents = run.ranks.share(
        manifold.domain.side_lengths / Sensitivity.of(manifold).length_scale
    ).tolist()
    shape = [1] * len(extents)
    domain = manifold.domain
    while (
        math.prod(shape) * domain.volume_fraction < count
        or len(params := domain.grid(shape)) < count
    ):
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return params
