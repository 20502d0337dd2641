"""Nearest centres by walking a k-nearest-neighbour graph, at a cost independent of their number.

The answer is nearly always the exact one, which is enough to place templates by.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index

_MAX_DEGREE = 40
_MIN_ENTRIES = 512  # centres that a new point is compared with, to start its walk
_MAX_HOPS = 64  # a guard; a walk takes a few
_EXPLORED = 8  # nearest neighbours, whose own nearest are tried as neighbours (NN-descent)

# Checking the walks against exact search.
PROBES = 512
_MAX_MISSES = 40
_MISS_RATIO = 1.3  # a search missed if its squared distance is this many times the exact one


class NeighbourGraph:
    """The nearest neighbours of each of ``(N, n)`` ``centres``, which the caller may replace."""

    def __init__(self, manifold: ManifoldModel, centres: Tensor) -> None:
        self._manifold = manifold
        self.centres = centres
        degree = min(6 * len(manifold.domain) + 2, _MAX_DEGREE)
        self._neighbours = build_index(manifold, centres).search(centres, degree)[1]
        self._neighbours[:, 0] = torch.arange(len(centres), device=centres.device)

    def search(self, points: Tensor) -> Tensor:
        """The nearest centre of each point.

        Far signals are all about equally far, so a walk must start near enough to find its way.
        """
        stride = -(-len(self.centres) // _MIN_ENTRIES)
        probes = points[:PROBES]
        while stride > 1 and self.misses_many(probes, self._walk(probes, stride)):
            stride //= 2
        return self._walk(points, stride)

    def misses_many(self, points: Tensor, nearest: Tensor) -> bool:
        """Whether many points have a much nearer centre than the one found."""
        found = self._distances(points, nearest[:, None])[:, 0].square()
        exact = build_index(self._manifold, self.centres).nearest(points)[0]
        return int((found > _MISS_RATIO * exact).sum()) > _MAX_MISSES

    def hop(self, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The distance and index of each point's nearest centre among its start's neighbours."""
        distances = points.new_empty(len(points))
        nearest = torch.empty_like(starts)
        row_values = self._neighbours.shape[1] * points.shape[1]
        for part in chunking.chunks(len(points), row_values, points.device):
            candidates = self._neighbours[starts[part]]
            distances[part], best = self._distances(points[part], candidates).min(1)
            nearest[part] = candidates.gather(1, best[:, None])[:, 0]
        return distances, nearest

    def add_children(self, centres: Tensor, parents: Tensor) -> None:
        """Link centres that were appended, each beside its parent. Siblings are consecutive."""
        self.centres = centres
        old_count = len(self._neighbours)
        indices = torch.arange(len(self.centres), device=parents.device)
        child = indices[:old_count].scatter_reduce(0, parents, indices[old_count:], "amax")
        inherited = torch.cat([self._neighbours, self._neighbours[parents]])
        siblings = torch.stack([indices, indices - 1, indices + 1], dim=1) % len(indices)
        self._keep_nearest(torch.cat([siblings, inherited, child[inherited]], dim=1))
        self.improve()

    def improve(self) -> None:
        """Look for nearer neighbours among the neighbours of each centre's neighbours."""
        near = self._neighbours[:, 1 : 1 + _EXPLORED]
        # A centre that no other lists would never be found, so reverse edges are tried too.
        sources = self._neighbours[:, :1].expand_as(near)
        reverse = sources.scatter_reduce(0, near, sources, "amax", include_self=False)
        self._keep_nearest(torch.cat([self._neighbours, reverse, near[near].flatten(1)], dim=1))

    def _walk(self, points: Tensor, stride: int) -> Tensor:
        nearest = build_index(self._manifold, self.centres[::stride]).nearest(points)[1] * stride
        walking = torch.arange(len(points), device=points.device)
        for _ in range(_MAX_HOPS if stride > 1 else 0):
            before = nearest[walking]
            after = self.hop(points[walking], before)[1]
            nearest[walking] = after
            walking = walking[after != before]
            if not len(walking):
                break
        return nearest

    def _keep_nearest(self, candidates: Tensor) -> None:
        """Make each centre's nearest distinct candidates its neighbours, with itself first."""
        centres = self.centres
        degree = self._neighbours.shape[1]
        self._neighbours = candidates.new_empty(len(centres), degree)
        indices = torch.arange(len(centres), device=centres.device)[:, None]
        row_values = candidates.shape[1] * centres.shape[1]
        for part in chunking.chunks(len(centres), row_values, centres.device):
            ordered = candidates[part].sort().values
            distances = self._distances(centres[part], ordered)
            distances.masked_fill_(ordered == indices[part], -1)
            distances[:, 1:].masked_fill_(ordered[:, 1:] == ordered[:, :-1], torch.inf)
            self._neighbours[part] = ordered.gather(
                1, distances.topk(degree, largest=False).indices
            )

    def _distances(self, points: Tensor, candidates: Tensor) -> Tensor:
        centres = self._manifold.metric.align_phase(
            F.embedding(candidates, self.centres), points[:, None]
        )
        return torch.linalg.vector_norm(centres.sub_(points[:, None]), dim=2)
