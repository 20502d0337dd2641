"""Nearest centres by walking a graph of neighbours, at a cost that does not grow with their number.

The answer is nearly always the exact one, which is enough to place samples by.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.search.nearest import TemplateIndex

_ENTRIES = 512  # centres that a newcomer is compared with at least, to start its walk
_CHECKED, _STRAYS, _MUCH = 512, 40, 1.3  # points; those that may miss; by this squared factor
_HOPS = 64  # a guard; a walk takes a few
_INTRODUCERS = 8  # nearest neighbours, whose own nearest are looked at to renew the graph


class Neighbours:
    """``(N, k)`` centres that may move, and a ``graph`` of each one's nearest, itself first."""

    def __init__(self, centres: Tensor, degree: int) -> None:
        self.centres, self._degree = centres, min(degree, len(centres))
        self.rebuild()

    def rebuild(self) -> None:
        """Find the graph by comparing all pairs."""
        self.graph = _index(self.centres).search(self.centres, self._degree)[1]
        self.graph[:, 0] = torch.arange(len(self.centres), device=self.centres.device)

    def entered(self, points: Tensor) -> Tensor:
        """The nearest centre of each new point.

        Far signals all look alike, so a walk must start near enough to tell which way to go.
        """
        stride, some = -(-len(self.centres) // _ENTRIES), points[:_CHECKED]
        while stride > 1 and self.are_astray(some, self._walked(some, stride)):
            stride //= 2
        return self._walked(points, stride)

    def are_astray(self, points: Tensor, owners: Tensor) -> bool:
        """Whether many of the first few points have a much nearer centre than their owners."""
        some = points[:_CHECKED]
        own = (some - self.centres[owners[:_CHECKED]]).square().sum(1)
        return int((own > _MUCH * _index(self.centres).nearest(some)[0]).sum()) > _STRAYS

    def hop(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's distance from the nearest neighbour of its owner, and that neighbour."""
        distances, nearest = points.new_empty(len(points)), torch.empty_like(owners)
        for part in chunking.chunks(
            len(points), self.graph[0].numel() * points.shape[1], points.device
        ):
            candidates = self.graph[owners[part]]
            distances[part], best = self._distances(points[part], candidates).min(1)
            nearest[part] = candidates.gather(1, best[:, None])[:, 0]
        return distances, nearest

    def add(self, centres: Tensor, parents: Tensor) -> None:
        """Take in new centres, each beside an old one. Those of one parent come in a row."""
        count, device = len(self.centres), centres.device
        own = torch.arange(count, count + len(centres), device=device)
        child = torch.arange(count, device=device).scatter_reduce_(0, parents, own, "amax")
        self.centres = torch.cat([self.centres, centres])
        known = torch.cat([self.graph, self.graph[parents]])
        everyone = torch.arange(len(known), device=device)[:, None]
        siblings = torch.cat([everyone, everyone - 1, everyone + 1], dim=1) % len(known)
        self._choose(torch.cat([siblings, known, child[known]], dim=1))
        self.renew()

    def renew(self) -> None:
        """Look for nearer neighbours among those of each centre's neighbours."""
        near = self.graph[:, 1 : 1 + _INTRODUCERS]
        # A centre that nobody lists would never be found, so those that it lists hear of it.
        everyone = self.graph[:, :1].expand_as(near)
        listers = everyone.scatter_reduce(0, near, everyone, "amax", include_self=False)
        self._choose(torch.cat([self.graph, listers, near[near].flatten(1)], dim=1))

    def _walked(self, points: Tensor, stride: int) -> Tensor:
        owners = _index(self.centres[::stride]).nearest(points)[1] * stride
        walking = torch.arange(len(points) * (stride > 1), device=points.device)
        for _ in range(_HOPS):
            if not len(walking):
                break
            before = owners[walking]
            owners[walking] = after = self.hop(points[walking], before)[1]
            walking = walking[after != before]
        return owners

    def _choose(self, candidates: Tensor) -> None:
        graph, centres = self.graph.new_empty(len(candidates), self.graph.shape[1]), self.centres
        everyone = torch.arange(len(centres), device=centres.device)[:, None]
        for part in chunking.chunks(
            len(graph), candidates.shape[1] * centres.shape[1], graph.device
        ):
            own = candidates[part].sort().values
            distances = self._distances(centres[part], own).masked_fill_(own == everyone[part], -1)
            distances[:, 1:].masked_fill_(own[:, 1:] == own[:, :-1], torch.inf)
            graph[part] = own.gather(1, distances.topk(graph.shape[1], largest=False).indices)
        self.graph = graph

    def _distances(self, points: Tensor, candidates: Tensor) -> Tensor:
        gaps = F.embedding(candidates, self.centres).sub_(points[:, None])
        return torch.linalg.vector_norm(gaps, dim=2)


def _index(centres: Tensor) -> TemplateIndex:
    return TemplateIndex(centres)
