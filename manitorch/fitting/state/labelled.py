"""Labelled signals, held so that their distances from manifold points come cheaply."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import matmul
from manitorch.fitting.state.ranks import Ranks
from manitorch.manifolds.embedding import Embedding
from manitorch.search.descent import descend
from manitorch.search.grid import CoarseGrid

_ROUGH_ITERATIONS = 3


class LabelledSignals:
    """Labelled rows, held so that their squared distances from manifold points come cheaply."""

    def __init__(
        self, manifolds: Sequence[Embedding], rows: Tensor, labels: Tensor, ranks: Ranks
    ) -> None:
        self.manifolds, self.labels, self.ranks = manifolds, labels, ranks
        self.count = ranks.count(labels)
        # Centring keeps a shared offset from drowning the distances in rounding.
        self.mean = ranks.sum(rows.sum(0)) / max(self.count, 1)
        # Values that never vary, such as a background, add the same to every distance of a point.
        self._varying = ranks.sum((rows != self.mean).any(0).int()).nonzero()[:, 0]
        self._rows = rows[:, self._varying].sub_(self.mean[self._varying])
        self._energies = torch.linalg.vector_norm(self._rows, dim=1).square()
        self._grids: dict[int, CoarseGrid] = {}

    def squared_distances(self, points: Tensor) -> Tensor:
        """``(T, B)`` squared distances of flat manifold points from the signals."""
        centred = points - self.mean
        energies = centred.square().sum(1) + self.manifolds[0].normalizer.handicap(points)
        products = matmul.products(centred[:, self._varying], self._rows)
        return products.mul_(-2).add_(self._energies).add_(energies[:, None]).clamp_min_(0)

    def distances_at(self, label: int, params: Tensor) -> Tensor:
        """The same for the points of one manifold at ``(T, d)`` parameters."""
        return self.squared_distances(self.manifolds[label].points(params))

    def weighted_sums(self, weights: Tensor) -> Tensor:
        """``weights @ rows`` for ``(T, B)`` weights, on this rank."""
        sums = weights.sum(1, keepdim=True) * self.mean
        return sums.index_add_(1, self._varying, weights @ self._rows)

    def projected_centroid(self, label: int, members: Tensor) -> Tensor | None:
        """The ``(d,)`` parameters nearest to the centroid of some signals, if there are any."""
        rows = self._rows[members]
        total = self.ranks.sum(F.pad(rows.sum(0), (0, 1), value=len(rows)))
        if not total[-1]:
            return None
        centroid = self.mean.index_add(0, self._varying, total[:-1] / total[-1])[None]
        start = self.grid(label).nearest(centroid)
        # A line search follows, so a few steps are as good as full convergence.
        owner = self.labels.new_zeros(1)
        found = descend(self.manifolds[label], centroid, start, owner, iterations=_ROUGH_ITERATIONS)
        return self.ranks.share(found.params[0])

    def grid(self, label: int) -> CoarseGrid:
        """The coarse grid of one manifold."""
        if label not in self._grids:
            self._grids[label] = CoarseGrid.of(self.manifolds[label])
        return self._grids[label]
