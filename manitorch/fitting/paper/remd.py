"""Registration-Efficient Manifold Discretization: Algorithm 1 of the paper.

Minimizes the mean squared distance from the signals to their nearest templates (the paper's E),
by moving each template to the projection of its Voronoi cell's centroid (G).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.cell_means import CellMeans
from manitorch.fitting.context import CONVERGED, ITERATION_LIMIT, FitContext, FitResult
from manitorch.fitting.training_set import TrainingSet
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex, build_index
from manitorch.search.projection import project_rows
from manitorch.search.refinement import refine_params

MEASURE = "mean squared distance"
_MAX_ITERATIONS = 200  # a guard; it converges within a few dozen
_SPARE_SEEDS = 8  # added to two candidates per empty cell, as some do not lower the error

# The relative fall of the error that counts as converged. It grows cubically beyond
# ``_FEW_TEMPLATES``, since among many templates some cell is always still moving.
_MIN_IMPROVEMENT_RANGE = (1e-5, 1e-3)
_FEW_TEMPLATES = 64

# Only the centroids farthest from their templates are projected by a global search. Any others
# belong to small cells, and project next to their templates.
_MAX_GLOBAL_PROJECTIONS = 256
_LOCAL_ITERATIONS = 3


class Partition(NamedTuple):
    """The signals, grouped by their nearest template."""

    templates: TemplateIndex
    centroids: Tensor
    counts: Tensor
    error: float
    stale: Tensor  # the templates that are not yet at their centroid's projection, farthest first
    empty: Tensor  # the templates without signals


def remd(
    manifold: ManifoldModel, params: Tensor, training: TrainingSet, context: FitContext
) -> FitResult:
    """Improve ``params`` until the error converges. It never rises."""
    low, high = _MIN_IMPROVEMENT_RANGE
    min_improvement = min(low * max(len(params) / _FEW_TEMPLATES, 1) ** 3, high)
    cells = _partition(manifold, params, training, context)
    errors = [cells.error]
    reason = ITERATION_LIMIT
    for _ in context.iterations("remd", _MAX_ITERATIONS):
        moved = params.clone()
        far, near = cells.stale.tensor_split([_MAX_GLOBAL_PROJECTIONS])
        if len(far):
            moved[far] = project_rows(manifold, cells.centroids[far], params[far]).params
        if len(near):
            moved[near] = refine_params(
                manifold, cells.centroids[near], params[near], iterations=_LOCAL_ITERATIONS
            ).params
        if len(cells.empty):
            seeds = _reseed(manifold, cells, training.rows, context)
            moved[cells.empty[: len(seeds)]] = seeds
        if len(cells.stale) or len(cells.empty):
            moved = context.ranks.broadcast(moved)
            new_cells = _partition(manifold, moved, training, context, cells)
            if new_cells.error < cells.error:
                params, cells = moved, new_cells
        errors.append(cells.error)
        if errors[-2] - errors[-1] <= min_improvement * errors[-2]:
            reason = CONVERGED
            break
    return FitResult([params], errors, MEASURE, reason, training.counts[0])


def _partition(
    manifold: ManifoldModel,
    params: Tensor,
    training: TrainingSet,
    context: FitContext,
    previous: Partition | None = None,
) -> Partition:
    with context.ranks.propagate_errors():
        templates = manifold.points(params)
        index = build_index(manifold, templates)
        cell_means = CellMeans(templates, manifold.metric)
        total = templates.new_zeros((), dtype=devices.sum_type(templates))
        for rows, _ in training.batches():
            squared, nearest = index.nearest(rows)
            cell_means.add(rows, nearest)
            total += squared.sum(dtype=total.dtype)
    cell_means.sums, cell_means.weights, total = map(
        context.ranks.all_reduce, (cell_means.sums, cell_means.weights, total)
    )
    centroids = cell_means.means()
    is_empty = cell_means.weights == 0
    is_stale = ~is_empty
    if previous is not None:  # a cell that kept its signals has its template in place already
        is_stale &= (centroids != previous.centroids).any(1)
    # Stale templates come first, by distance; then unchanged ones (-1); then empty ones (-2).
    sort_keys = torch.where(is_stale, (centroids - templates).norm(dim=1), -1 - is_empty.int())
    order = context.ranks.broadcast(sort_keys.argsort(descending=True, stable=True))
    error, stale_count, empty_count = torch.stack([total, is_stale.sum(), is_empty.sum()]).tolist()
    stale = order[: int(stale_count)]
    empty = order[len(order) - int(empty_count) :]
    return Partition(index, centroids, cell_means.weights, error / training.counts[0], stale, empty)


def _reseed(manifold: ManifoldModel, cells: Partition, rows: Tensor, context: FitContext) -> Tensor:
    """Parameters for some or all of the empty cells: projections of the farthest signals."""
    squared, nearest = cells.templates.nearest(rows)
    # Skip a signal that is alone in its cell: its template is about to move to its projection.
    costs = squared * (cells.counts[nearest] > 1)
    wanted = 2 * len(cells.empty) + _SPARE_SEEDS
    worst = costs.topk(min(wanted, len(rows))).indices
    costs, rows = context.ranks.all_gather(costs[worst]), context.ranks.all_gather(rows[worst])
    worst = costs.argsort(descending=True, stable=True)[:wanted]
    found = project_rows(manifold, rows[worst])
    improvements = context.ranks.broadcast(costs[worst] - found.cost)
    best = improvements.argsort(descending=True, stable=True)[: len(cells.empty)]
    return found.params[best[improvements[best] > 0]]
