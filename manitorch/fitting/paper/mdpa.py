"""Manifold Discretization with Predefined Allocation: thin out a dense grid, then run CMD."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.paper.grid import dense_grid
from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.run import Outcome, Run
from manitorch.fitting.state.table import Table

_DENSITY = 4  # grid points for each sample that will be kept
_LEAST_GRID = 256


def mdpa(
    signals: LabelledSignals,
    start: Sequence[Tensor] | None,
    counts: list[int],
    pinned: bool,
    run: Run,
) -> Outcome:
    """Delete samples of a dense grid, and of ``start`` if given, until the budget is met."""
    params = [
        dense_grid(manifold, max(_DENSITY * count, _LEAST_GRID), run)
        for manifold, count in zip(signals.manifolds, counts, strict=True)
    ]
    if start is not None:
        params = [torch.cat(pair) for pair in zip(start, params, strict=True)]
    table = Table(signals, params)
    floors = counts if pinned else [1] * len(counts)
    for _ in range(sum(map(len, params)) - sum(counts)):
        table.delete(table.sample_at(int(best_represented(table, floors)[0])))
    return cmd(table, run)


def best_represented(table: Table, floors: Sequence[int]) -> Tensor:
    """The positions of the samples that their classes can spare, smallest Theta first.

    Most samples of a dense set have no Theta at all. Ties go to the one whose loss adds the fewest
    mistakes, and then to the one that serves the fewest signals of its class.
    """
    served = table.per_sample(table.labels, torch.ones_like(table.labels))
    sizes = served.new_tensor([len(own) for own in table.params])
    order = (sizes > sizes.new_tensor(floors)).repeat_interleave(sizes).nonzero()[:, 0]
    for key in (served, table.deletion_costs(), table.theta_sizes()):
        order = order[key[order].argsort(stable=True)]
    return order
