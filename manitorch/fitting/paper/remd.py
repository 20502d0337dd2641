"""Registration-Efficient Manifold Discretization: Algorithm 1 of the paper.

Minimizes the mean squared distance from the signals to their nearest samples (the paper's E), by
moving each sample to the projection of its cell's centroid (G).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.training import Training
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex, build_index
from manitorch.search.projection import project_rows
from manitorch.search.refinement import refine_params

MEASURE = "mean squared distance"
_ITERATIONS = 200  # a guard; it settles within a few dozen
_SETTLED = 1e-5  # relative fall of the error
# Among many samples, a centroid projects next to its own, and some cell is always still moving.
_MANY, _LOCAL_STEPS, _MANY_SETTLED = 256, 3, 1e-3
_SPARE_SEEDS = 8  # signals tried beyond two for each empty cell, as some gain nothing


class Cells(NamedTuple):
    """The partition of the signals by their nearest sample."""

    samples: TemplateIndex
    centroids: Tensor
    counts: Tensor
    error: float
    stale: int  # how many samples are not yet at their centroid's projection
    empty: int
    order: Tensor  # the stale samples first, and the empty cells last


def remd(manifold: ManifoldModel, params: Tensor, training: Training, run: Run) -> Outcome:
    """Improve ``params`` until the error settles. It never rises."""
    cells = _partition(manifold, params, training, run)
    errors, reason = [cells.error], ITERATION_LIMIT
    small_cells = len(params) > _MANY
    for _ in run.iterations("remd", _ITERATIONS):
        moved = params.clone()
        if cells.stale:
            chosen = cells.order[: cells.stale]
            targets, own = cells.centroids[chosen], params[chosen]
            if small_cells:
                moved[chosen] = refine_params(
                    manifold, targets, own, iterations=_LOCAL_STEPS
                ).params
            else:
                moved[chosen] = project_rows(manifold, targets, own).params
        if cells.empty:
            seeds = _seeds(manifold, cells, training.rows, run)
            moved[cells.order[-cells.empty :][: len(seeds)]] = seeds
        if cells.stale or cells.empty:
            moved = run.ranks.share(moved)
            new = _partition(manifold, moved, training, run, cells)
            params, cells = (moved, new) if new.error < cells.error else (params, cells)
        errors.append(cells.error)
        if errors[-2] - errors[-1] <= (_MANY_SETTLED if small_cells else _SETTLED) * errors[-2]:
            reason = CONVERGED
            break
    return Outcome([params], errors, MEASURE, reason, training.counts[0])


def _partition(
    manifold: ManifoldModel,
    params: Tensor,
    training: Training,
    run: Run,
    before: Cells | None = None,
) -> Cells:
    with run.ranks.together():
        samples = manifold.points(params)
        index, sums = build_index(manifold, samples), torch.zeros_like(samples)
        counts = samples.new_zeros(len(samples), dtype=torch.long)
        total = samples.new_zeros((), dtype=devices.sum_type(samples))
        for rows, _ in training.batches():
            squared, nearest = index.nearest(rows)
            rows = manifold.metric.align_to_templates(rows, samples, nearest)
            sums.index_add_(0, nearest, rows)
            counts.index_add_(0, nearest, torch.ones_like(nearest))
            total += squared.sum(dtype=total.dtype)
    sums, counts, total = (run.ranks.sum(part) for part in (sums, counts, total))
    centroids, empty = sums.div_(counts.clamp_min(1)[:, None]), counts == 0
    # A cell that kept its signals has its sample in place already.
    stale = ~empty if before is None else (centroids != before.centroids).any(1) & ~empty
    order = (empty.int() - stale.int()).argsort(stable=True)
    error, *sizes = torch.stack([total, stale.sum(), empty.sum()]).tolist()
    return Cells(
        index, centroids, counts, error / training.counts[0], int(sizes[0]), int(sizes[1]), order
    )


def _seeds(manifold: ManifoldModel, cells: Cells, rows: Tensor, run: Run) -> Tensor:
    """Places for some or all of the empty cells: projections of the worst-served signals."""
    squared, nearest = cells.samples.nearest(rows)
    # A signal alone in its cell is about to be served, however far away it is.
    need = squared * (cells.counts[nearest] > 1)
    wanted = 2 * cells.empty + _SPARE_SEEDS
    worst = need.topk(min(wanted, len(rows))).indices
    need, rows = run.ranks.gather(need[worst]), run.ranks.gather(rows[worst])
    worst = need.argsort(descending=True, stable=True)[:wanted]
    found = project_rows(manifold, rows[worst])
    gains = run.ranks.share(need[worst] - found.cost)
    best = gains.argsort(descending=True, stable=True)[: cells.empty]
    return found.params[best[gains[best] > 0]]
