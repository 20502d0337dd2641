"""Training signals beside their projections: what the registration error is measured on."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch import runtime
from manitorch.manifolds.base import Manifold
from manitorch.sampling.fit import Fit
from manitorch.sampling.placement import index_of
from manitorch.search.grid import CoarseGrid
from manitorch.search.projection import locate

_SMOOTHED_SIZE = 2048
_SMOOTHED_VALUES = 2**26
_NEIGHBOURS = 8
_BANDWIDTH = 0.5


@dataclass(frozen=True)
class Pool:
    """One rank's signals in random order.

    Attributes:
        rows, points: ``(B, n)`` signals and their projections.
        params: ``(B, d)`` parameters of the projections, or ``None`` for uniform draws.
    """

    manifold: Manifold
    rows: Tensor
    points: Tensor
    params: Tensor | None

    @classmethod
    def of(cls, manifold: Manifold, rows: Tensor, on_manifold: bool, limit: int, fit: Fit) -> Pool:
        """Project up to ``limit`` of the rows, over all ranks."""
        order = fit.local().order(len(rows))[: -(-limit // fit.team.size)]
        rows = rows[order.to(rows.device)]
        if on_manifold:
            return cls(manifold, rows, rows, None)
        with fit.team.together():
            parts = runtime.chunks(*rows.shape, rows.device, runtime.BATCH_VALUES)
            found = [locate(manifold, rows[part]).params for part in parts if len(rows)]
            params = torch.cat([rows.new_empty(0, len(manifold.domain)), *found])
            return cls(manifold, rows, manifold._points(params), params)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> Pool:
        params = None if self.params is None else self.params[part]
        return Pool(self.manifold, self.rows[part], self.points[part], params)

    def errors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """Each signal's registration error with samples at ``params``, and its nearest sample."""
        samples = self.manifold._points(params)
        squared, nearest = (
            found[:, 0] for found in index_of(self.manifold, samples).search(self.rows)
        )
        if self.params is None:
            return squared.sqrt(), nearest
        parts = runtime.chunks(*self.rows.shape, samples.device)
        gaps = [samples[nearest[part]].sub_(self.points[part]).norm(dim=1) for part in parts]
        return runtime.joined(gaps), nearest

    def places(self, count: int, fit: Fit) -> Tensor:
        """``count`` parameters where signals project, the same on all ranks."""
        anywhere = self.manifold.domain.sample(count, fit.generator)
        if self.params is None:
            return anywhere
        seen = fit.team.gather(self.params[:count])
        return torch.cat([seen[fit.order(len(seen)).to(seen.device)], anywhere])[:count]

    def smoothed(self, fit: Fit) -> Pool:
        """A small pool, filled up with copies of its signals that are moved along the manifold.

        Samples fitted to a few signals sit on those very signals. Each copy is displaced by a
        random mix of the steps to its neighbours, so it goes where unseen signals are likely.
        """
        if self.params is None:
            return self
        known, local = fit.team.gather(self.params), fit.local()
        copies = min(_SMOOTHED_SIZE, _SMOOTHED_VALUES // self.rows.shape[1]) // len(known)
        if copies < 2 or len(known) < 2 or not len(self):
            return self
        domain = self.manifold.domain
        steps = domain.difference(known[None], self.params[:, None])
        lengths = (steps / CoarseGrid.of(self.manifold).reach).norm(dim=2)
        near = lengths.topk(min(_NEIGHBOURS + 1, len(known)), largest=False).indices[:, 1:]
        steps = steps.gather(1, near[..., None].expand(-1, -1, len(domain)))
        mixes = local.normal(copies - 1, *near.shape, 1, like=steps) / near.shape[1] ** 0.5
        params = domain.wrap(self.params + _BANDWIDTH * (mixes * steps).sum(2)).flatten(0, 1)
        params = torch.cat([self.params, params])
        points = self.manifold._points(params)
        rows = points + (self.rows - self.points).repeat(copies, 1)
        return Pool(self.manifold, rows, points, params)
