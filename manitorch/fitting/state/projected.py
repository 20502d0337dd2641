"""Training signals beside their projections: what the registration error is measured on."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.state.run import Run
from manitorch.fitting.state.training import Training
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index
from manitorch.search.projection import project_rows


@dataclass(frozen=True)
class ProjectedSignals:
    """One rank's signals in random order.

    Attributes:
        rows, points: ``(B, n)`` signals and their projections.
        params: ``(B, d)`` parameters of the projections, or ``None`` for uniform draws.
    """

    manifold: ManifoldModel
    rows: Tensor
    points: Tensor
    params: Tensor | None

    @classmethod
    def of(
        cls, manifold: ManifoldModel, training: Training, limit: int, run: Run
    ) -> ProjectedSignals:
        """Project up to ``limit`` of the training rows, over all ranks."""
        order = run.local().order(len(training.rows))[: -(-limit // run.ranks.size)]
        rows = training.rows[order.to(training.rows.device)]
        if training.on_manifold:
            return cls(manifold, rows, rows, None)
        with run.ranks.together():
            parts = chunking.row_chunks(rows, chunking.BATCH_VALUES)
            found = [project_rows(manifold, rows[part]).params for part in parts if len(rows)]
            params = torch.cat([rows.new_empty(0, len(manifold.domain)), *found])
            points = manifold.points(params)
            return cls(manifold, manifold.metric.align_phase(rows, points), points, params)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> ProjectedSignals:
        params = None if self.params is None else self.params[part]
        return ProjectedSignals(self.manifold, self.rows[part], self.points[part], params)

    def errors(self, params: Tensor, samples: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each signal's registration error and nearest sample. ``samples`` spare a rendering."""
        samples = self.manifold.points(params) if samples is None else samples
        squared, nearest = build_index(self.manifold, samples).nearest(self.rows)
        if self.params is None:
            return squared.sqrt(), nearest

        def gaps(part: slice) -> Tensor:
            own = self.manifold.metric.align_phase(samples[nearest[part]], self.points[part])
            return own.sub_(self.points[part]).norm(dim=1)

        return chunking.concat_stream(map(gaps, chunking.row_chunks(self.rows))), nearest

    def centroids(
        self, samples: Tensor, nearest: Tensor, weights: Tensor, inertia: float, run: Run
    ) -> Tensor:
        """The weighted mean of each cell's projections; its own sample weighs ``inertia``."""
        sums, metric = samples * inertia, self.manifold.metric
        totals = torch.full_like(samples[:, 0], inertia).index_add_(0, nearest, weights)
        for part in chunking.row_chunks(self.points):
            points = metric.align_to_templates(self.points[part], samples, nearest[part])
            sums.index_add_(0, nearest[part], points * weights[part, None])
        return run.ranks.sum(sums) / run.ranks.sum(totals)[:, None]

    def places(self, count: int, run: Run) -> Tensor:
        """``count`` parameters where signals project, the same on all ranks."""
        anywhere = self.manifold.domain.sample(count, run.generator)
        if self.params is None:
            return anywhere
        seen = run.ranks.gather(self.params[:count])
        return torch.cat([seen[run.order(len(seen)).to(seen.device)], anywhere])[:count]
