"""Training signals beside their projections, between which the registration error is measured."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.context import FitContext
from manitorch.fitting.placement.sketch import SketchedModel, sketch_manifold
from manitorch.fitting.training_set import TrainingSet, held_capacity
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index
from manitorch.search.projection import project_rows


@dataclass(frozen=True)
class ProjectedSignals:
    """Signals in random order, so that any slice of them is a fair subsample.

    Attributes:
        manifold: the manifold, or the sketch of it in whose coordinates the signals are.
        rows, points, params: ``(B, n)`` signals, their projections, and the parameters of those.
        on_manifold: whether the signals were drawn, and so are their own projections.
    """

    manifold: ManifoldModel
    rows: Tensor
    points: Tensor
    params: Tensor
    on_manifold: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | Tensor) -> ProjectedSignals:
        fields = (self.rows[part], self.points[part], self.params[part])
        return ProjectedSignals(self.manifold, *fields, self.on_manifold)

    def match(self, templates: Tensor) -> tuple[Tensor, Tensor]:
        """Each signal's registration error and nearest template, by exact search."""
        squared, nearest = build_index(self.manifold, templates).nearest(self.rows)
        return self.errors(templates, nearest, squared.sqrt()), nearest

    def errors(self, templates: Tensor, nearest: Tensor, distances: Tensor) -> Tensor:
        """The registration errors, given each signal's nearest template and distance from it."""
        if self.on_manifold:
            return distances

        def errors_of(part: slice) -> Tensor:
            aligned = self.manifold.metric.align_phase(templates[nearest[part]], self.points[part])
            return aligned.sub_(self.points[part]).norm(dim=1)

        return chunking.concat_stream(map(errors_of, chunking.row_chunks(self.rows)))


def draw_signals(manifold: ManifoldModel, count: int, context: FitContext) -> ProjectedSignals:
    """``count`` points that cover the domain evenly."""
    params = manifold.domain.quasi_random(count, context.seed())
    points = manifold.points(params)
    return ProjectedSignals(manifold, points, points, params, on_manifold=True)


def project_signals(
    manifold: ManifoldModel, training: TrainingSet, count: int, min_count: int, context: FitContext
) -> ProjectedSignals:
    """Up to ``count`` of all ranks' signals, as memory allows. Each rank gets all of them.

    If memory cannot hold ``min_count``, that many are streamed and kept as sketches.
    """
    model = manifold
    local = context.local()
    if min(min_count, training.counts[0]) > held_capacity(manifold):
        model = sketch_manifold(manifold, 1.0, context)
        fraction = min_count / training.counts[0]
        batches = (
            rows[(local.uniform(len(rows)) < fraction).to(rows.device)]
            for rows, _ in training.batches()
        )
    else:
        fraction = min(count, held_capacity(manifold)) / context.ranks.count(training.rows)
        chosen = local.order(len(training.rows))[: math.ceil(fraction * len(training.rows))]
        held = training.rows[chosen.to(manifold.device)]
        batches = (held[part] for part in chunking.row_chunks(held, chunking.BATCH_VALUES))

    def project(rows: Tensor) -> tuple[Tensor, Tensor]:
        params = project_rows(manifold, rows).params
        return model.sketch(rows) if isinstance(model, SketchedModel) else rows, params

    with context.ranks.propagate_errors():
        fields = chunking.concat_fields(project(rows) for rows in batches if len(rows))
    empty = [manifold.domain.low.new_empty(0, n) for n in (model.length, len(manifold.domain))]
    rows, params = map(context.ranks.all_gather, fields or empty)
    order = context.order(len(rows)).to(rows.device)
    points = model.points(params[order])
    rows = model.metric.align_phase(rows[order], points)
    return ProjectedSignals(model, rows, points, params[order])
