"""Classification-Driven Manifold Discretization: Algorithm 2 of the paper.

Minimizes the number of misclassified signals (epsilon), one sample at a time. A sample is pulled
towards the signals that it loses (Theta), and pushed away from those that it steals (Phi).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.table import MEASURE, Sample, Table

SWEEPS = 30  # a guard; it settles within a handful
# The error is a step function, so each line search tries these shares of the way to the centroid.
_ALPHAS = (0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1.25, 1.6)
_BETAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.42, 0.56, 0.75, 1.0, 1.5, 2.2)
_PULL, _PUSH = 0, 1  # rows of ``Table.regions`` and of ``line_steps``


def cmd(table: Table, run: Run) -> Outcome:
    """Optimize every sample in random order, until a whole sweep gains nothing."""
    errors, reason = [table.error()], ITERATION_LIMIT
    for _ in run.iterations("cmd", SWEEPS):
        sweep(table, run)
        errors.append(table.error())
        if errors[-1] == errors[-2]:
            reason = CONVERGED
            break
    return Outcome(table.params, errors, MEASURE, reason, table.signals.count)


def sweep(table: Table, run: Run) -> set[Sample]:
    """Optimize each sample once, and tell which ones moved."""
    samples, steps = list(table.samples()), line_steps(table)
    shuffled = [samples[position] for position in run.order(len(samples)).tolist()]
    return {sample for sample in shuffled if optimize_sample(table, sample, steps)}


def line_steps(table: Table) -> Tensor:
    """The steps of the pull and of the push, on the table's device."""
    return table.nearest.new_tensor([_ALPHAS, [-beta for beta in _BETAS]])


def optimize_sample(table: Table, sample: Sample, steps: Tensor) -> bool:
    """Alternate the pull and the push until neither helps, and tell whether the sample moved."""
    turns, moved = (_PULL, _PUSH), False
    while (turn := _first_gain(table, sample, turns, steps)) is not None:
        turns, moved = (1 - turn, turn), True
    return moved


def _first_gain(table: Table, sample: Sample, turns: Sequence[int], steps: Tensor) -> int | None:
    """Make the move of the first of ``turns`` that lowers the error, and tell which it was."""
    regions = table.regions(sample)
    sizes = table.ranks.sum(regions.sum(1)).tolist()
    if not (turns := [turn for turn in turns if sizes[turn]]):
        return None
    # A search that fails changes nothing, so the next one runs beside it.
    rows = slice(min(turns), max(turns) + 1)
    trials, distances = _line(table, sample, regions[rows], steps[rows])
    counts = table.mistakes_if_moved(*sample, distances)
    *mistakes, now = torch.cat([counts, table.counted_mistakes()[None]]).tolist()
    for turn in turns:
        first = (turn - rows.start) * steps.shape[1]
        best = min(range(first, first + steps.shape[1]), key=mistakes.__getitem__)
        if mistakes[best] < now:
            table.move(sample, trials[best], distances[best])
            return turn
    return None


def _line(table: Table, sample: Sample, regions: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Steps towards each region's projected centroid (mu or nu), and the distances from there."""
    domain = table.signals.manifolds[sample.label].domain
    here = table.params[sample.label][sample.place]
    centroids = table.signals.projected_centroids(sample.label, regions, here)
    directions = domain.difference(centroids, here)
    trials = domain.apply_step(here, (steps[..., None] * directions[:, None]).flatten(0, 1))
    return trials, table.signals.distances_at(sample.label, trials)
