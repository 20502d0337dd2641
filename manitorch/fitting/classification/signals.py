"""Labelled signals, held so that their distances from manifold points come cheaply."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from manitorch.fitting.ranks import Ranks
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.coarse_to_fine import CoarseToFine, coarse_search
from manitorch.search.grid import CoarseGrid
from manitorch.search.refinement import refine_params

_ROUGH_ITERATIONS = 3  # a line search follows, so these are as good as full convergence


class LabelledSignals:
    """One rank's rows, centred, with their classes.

    Attributes:
        labels, is_member: each row's class, as ``(B,)`` positions and as an ``(M, B)`` mask.
        classes: the ``(M, 1)`` positions themselves.
        count: the rows of all ranks.
    """

    def __init__(
        self, manifolds: Sequence[ManifoldModel], rows: Tensor, labels: Tensor, ranks: Ranks
    ) -> None:
        self.manifolds = manifolds
        self.labels = labels.to(rows.device)
        self.ranks = ranks
        self.classes = torch.arange(len(manifolds), device=rows.device)[:, None]
        self.is_member = self.labels == self.classes
        self.count = ranks.count(rows)
        # Centring keeps a shared offset from rounding the distances away.
        self._metric = manifolds[0].metric
        self.mean = self._metric.removable_offset(
            ranks.all_reduce(rows.sum(0)) / max(self.count, 1)
        )
        self._rows = rows - self.mean
        self._energies = torch.linalg.vector_norm(self._rows, dim=1).square()

    def squared_distances(self, points: Tensor) -> Tensor:
        """``(T, B)`` squared distances of flat manifold points from the signals."""
        centred = points - self.mean
        energies = centred.square().sum(1) + self.manifolds[0].metric.blank_penalty(points)
        products = self._metric.inner_products(centred, self._rows)
        return products.mul_(-2).add_(self._energies).add_(energies[:, None]).clamp_min_(0)

    def distances_at(self, label: int, params: Tensor) -> Tensor:
        """The same for the points of one manifold at ``(T, d)`` parameters."""
        return self.squared_distances(self.manifolds[label].points(params))

    def weighted_sums(self, weights: Tensor, near: Callable[[], Tensor]) -> Tensor:
        """``weights @ rows`` for ``(T, B)`` weights, on this rank.

        Where the phase is free, the rows take that of the ``(T or 1, n)`` points ``near()``.
        """
        sums = self._metric.weighted_sums(weights, self._rows, near)
        return sums.addcmul_(weights.sum(1, keepdim=True), self.mean)

    def projected_centroids(self, label: int, regions: Tensor, near: Tensor) -> Tensor:
        """The projected centroids of ``(T, B)`` sets of signals, aligned with the pose ``near``."""
        weights = regions.to(self._rows.dtype)
        point = functools.partial(self.manifolds[label].points, near[None])
        sums = self._metric.weighted_sums(weights, self._rows, point)
        means = self.ranks.all_reduce(sums) / self.ranks.all_reduce(weights.sum(1, keepdim=True))
        centroids = means + self.mean
        starts = self.grid(label).nearest(centroids)
        found = refine_params(
            self.manifolds[label], centroids, starts, iterations=_ROUGH_ITERATIONS
        )
        return self.ranks.broadcast(found.params)

    def grid(self, label: int) -> CoarseGrid | CoarseToFine:
        """The coarse grid of one manifold, or the pyramid that takes its place."""
        return coarse_search(self.manifolds[label])
