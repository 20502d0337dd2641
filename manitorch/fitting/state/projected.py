"""Training signals beside their projections: what the registration error is measured on."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.state.run import Run
from manitorch.manifolds.embedding import Embedding
from manitorch.search.grid import CoarseGrid
from manitorch.search.nearest import index_of
from manitorch.search.projection import locate

_SMOOTHED_SIZE = 2048
_SMOOTHED_VALUES = 2**26
_NEIGHBOURS = 10
_BANDWIDTH = 0.5
_BUNCH = 5


@dataclass(frozen=True)
class ProjectedSignals:
    """One rank's signals in random order.

    Attributes:
        rows, points: ``(B, n)`` signals and their projections.
        params: ``(B, d)`` parameters of the projections, or ``None`` for uniform draws.
    """

    manifold: Embedding
    rows: Tensor
    points: Tensor
    params: Tensor | None

    @classmethod
    def of(
        cls, manifold: Embedding, rows: Tensor, on_manifold: bool, limit: int, run: Run
    ) -> ProjectedSignals:
        """Project up to ``limit`` of the rows, over all ranks."""
        order = run.local().order(len(rows))[: -(-limit // run.ranks.size)]
        rows = rows[order.to(rows.device)]
        if on_manifold:
            return cls(manifold, rows, rows, None)
        with run.ranks.together():
            parts = chunking.row_chunks(rows, chunking.BATCH_VALUES)
            found = [locate(manifold, rows[part]).params for part in parts if len(rows)]
            params = torch.cat([rows.new_empty(0, len(manifold.domain)), *found])
            return cls(manifold, rows, manifold.points(params), params)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> ProjectedSignals:
        params = None if self.params is None else self.params[part]
        return ProjectedSignals(self.manifold, self.rows[part], self.points[part], params)

    def errors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """Each signal's registration error with samples at ``params``, and its nearest sample."""
        samples = self.manifold.points(params)
        squared, nearest = index_of(self.manifold, samples).nearest(self.rows)
        if self.params is None:
            return squared.sqrt(), nearest
        parts = chunking.row_chunks(self.rows)
        gaps = [samples[nearest[part]].sub_(self.points[part]).norm(dim=1) for part in parts]
        return chunking.joined(gaps), nearest

    def centroids(
        self, params: Tensor, nearest: Tensor, weights: Tensor, inertia: float, run: Run
    ) -> Tensor:
        """The weighted mean of each cell's projections; its own sample weighs ``inertia``."""
        sums = self.manifold.points(params).mul_(inertia)
        totals = torch.full_like(params[:, 0], inertia).index_add_(0, nearest, weights)
        for part in chunking.row_chunks(self.points):
            sums.index_add_(0, nearest[part], self.points[part] * weights[part, None])
        return run.ranks.sum(sums) / run.ranks.sum(totals)[:, None]

    def redraw(self, first: int, count: int, run: Run) -> None:
        """Replace ``count`` uniform draws by new ones, round the signals. Given signals stay."""
        if self.params is not None:
            return
        slots = torch.arange(first, first + min(count, len(self)), device=self.rows.device)
        with run.ranks.together():
            for part in chunking.row_chunks(self.rows[:count], chunking.BATCH_VALUES):
                params = self.manifold.domain.sample(len(slots[part]), run.generator)
                self.rows[slots[part] % len(self)] = self.manifold.points(params)

    def places(self, count: int, run: Run) -> Tensor:
        """``count`` parameters where signals project, the same on all ranks."""
        anywhere = self.manifold.domain.sample(count, run.generator)
        if self.params is None:
            return anywhere
        seen = run.ranks.gather(self.params[:count])
        return torch.cat([seen[run.order(len(seen)).to(seen.device)], anywhere])[:count]

    def smoothed(self, samples: int, run: Run) -> ProjectedSignals:
        """A small signals, redrawn as many signals where unseen ones are likely to fall.

        Samples fitted to a few signals sit on those very signals, and crowd where chance has
        bunched them. So lone signals are drawn more often than bunched ones nearby, and each draw
        is moved along the manifold by a random mix of the steps to its neighbours.
        """
        if self.params is None:
            return self
        known, local = run.ranks.gather(self.params), run.local()
        copies = min(_SMOOTHED_SIZE, _SMOOTHED_VALUES // self.rows.shape[1]) // len(known)
        # With a sample to spare for each distinct signal, the samples should be those signals.
        if copies < 2 or len(known.unique(dim=0)) <= samples:
            return self
        domain = self.manifold.domain
        steps = domain.difference(known[None], self.params[:, None])
        gaps, near = (steps / CoarseGrid.of(self.manifold).reach).norm(dim=2).sort(stable=True)
        room = gaps[:, :_BUNCH].mean(1)
        # Density is evened out over about two cells; changes on a larger scale are taken as real.
        usual = run.ranks.gather(room)[near[:, : max(2 * len(known) // samples, 3 * _BUNCH)]].mean(
            1
        )
        if not len(self):
            return self
        chances = (room / usual).nan_to_num(1).clamp(1 / 3, 3).cumsum(0)
        marks = (torch.arange(copies * len(self), device=room.device) + 0.5) / (copies * len(self))
        sources = torch.searchsorted(chances / chances[-1], marks.to(chances))
        steps = steps[sources[:, None], near[sources, 1 : _NEIGHBOURS + 1]]
        mixes = local.normal(*steps.shape[:2], 1).to(steps) * _BANDWIDTH / steps.shape[1] ** 0.5
        params = domain.wrap(self.params[sources] + (mixes * steps).sum(1))
        points = self.manifold.points(params)
        return ProjectedSignals(
            self.manifold, points + (self.rows - self.points)[sources], points, params
        )
