"""Registration-Efficient Manifold Discretization: Algorithm 1 of the paper.

Minimizes the mean squared distance from the signals to their nearest samples (the paper's E), by
moving each sample to the projection of its cell's centroid (G).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.training import Training
from manitorch.manifolds.embedding import Embedding
from manitorch.search.nearest import TemplateIndex, index_of
from manitorch.search.projection import locate

MEASURE = "mean squared distance"
_ITERATIONS = 200
_SETTLED = 1e-5  # relative fall of the error
_SPARE_SEEDS = 8


class Cells(NamedTuple):
    """The partition of the signals by their nearest sample."""

    samples: TemplateIndex
    centroids: Tensor
    counts: Tensor
    error: float


def remd(manifold: Embedding, params: Tensor, training: Training, run: Run) -> Outcome:
    """Improve ``params`` until the error settles. It never rises."""
    cells = _partition(manifold, params, training, run)
    errors, reason, stale = [cells.error], ITERATION_LIMIT, cells.counts > 0
    for _ in run.iterations("remd", _ITERATIONS):
        moved = params.clone()
        if len(chosen := stale.nonzero()[:, 0]):
            moved[chosen] = locate(manifold, cells.centroids[chosen], params[chosen]).params
        if len(empty := (cells.counts == 0).nonzero()[:, 0]):
            seeds = _seeds(manifold, cells, len(empty), training.rows, run)
            moved[empty[: len(seeds)]] = seeds
        moved = run.ranks.share(moved)

        new = _partition(manifold, moved, training, run)
        if new.error < cells.error:
            # A cell that kept its signals has its sample in place already.
            stale = (new.centroids != cells.centroids).any(1) & (new.counts > 0)
            params, cells = moved, new
        errors.append(cells.error)
        if errors[-2] - errors[-1] <= _SETTLED * errors[-2]:
            reason = CONVERGED
            break
    return Outcome([params], errors, MEASURE, reason, training.counts[0])


def _partition(manifold: Embedding, params: Tensor, training: Training, run: Run) -> Cells:
    with run.ranks.together():
        samples = manifold.points(params)
        index, sums = index_of(manifold, samples), torch.zeros_like(samples)
        counts = samples.new_zeros(len(samples), dtype=torch.long)
        total = samples.new_zeros((), dtype=torch.float64)
        for rows, _ in training.batches():
            squared, nearest = index.nearest(rows)
            sums.index_add_(0, nearest, rows)
            counts.index_add_(0, nearest, torch.ones_like(nearest))
            total += squared.sum(dtype=torch.float64)
    sums, counts, total = (run.ranks.sum(part) for part in (sums, counts, total))
    centroids = sums.div_(counts.clamp_min(1)[:, None])
    return Cells(index, centroids, counts, float(total) / training.counts[0])


def _seeds(manifold: Embedding, cells: Cells, count: int, rows: Tensor, run: Run) -> Tensor:
    """Up to ``count`` places for empty cells: projections of the worst-served signals."""
    squared, nearest = cells.samples.nearest(rows)
    # A signal alone in its cell is about to be served, however far away it is.
    need = squared * (cells.counts[nearest] > 1)
    wanted = 2 * count + _SPARE_SEEDS
    worst = need.topk(min(wanted, len(rows))).indices
    need, rows = run.ranks.gather(need[worst]), run.ranks.gather(rows[worst])
    worst = need.argsort(descending=True, stable=True)[:wanted]
    found = locate(manifold, rows[worst])
    gains = run.ranks.share(need[worst] - found.cost)
    best = gains.argsort(descending=True, stable=True)[:count]
    return found.params[best[gains[best] > 0]]
