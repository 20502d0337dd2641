"""Exact nearest-template search.

A matrix product gives a lower bound on every distance. Only the templates that the bound cannot
exclude are measured, by subtraction. The index tries its ways to bound on a few real queries and
takes the cheapest; that choice changes the time, never the answer.
"""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.manifolds.embedding import Embedding
from manitorch.search import bounds
from manitorch.search.bounds import Bounder, Bounds, energies_of
from manitorch.search.verify import Nearest, shortlist, verify

_RANKS = (16, 32, 64, 96, 128, 192, 256)
_TILE = 2**15  # templates in one product
_TILE_VALUES = 2**22
_CHECK_COST = 24  # of measuring one pair, in units of the same pair within a dense product
_BUILD_COST = 2**14  # the fixed cost of a subspace, in templates to be embedded
_SMALL = 2**14  # values; fewer templates than this leave nothing to save
_PROBES = 32
_PLAN_AFTER = 8 * _PROBES  # queries
_REPLAN_AFTER = 2**15
_OFFSET_DOMINATES = 0.9  # share of the energy in the mean from which it is subtracted


class TemplateIndex:
    """Finds the nearest rows of ``(N, n)`` templates; ``handicap`` adds to squared distances."""

    def __init__(self, templates: Tensor, handicap: Tensor) -> None:
        self.templates, self._handicap = templates.detach().contiguous(), handicap
        energies = energies_of(self.templates)
        _require_measurable(self.templates, energies)
        # Rounding grows with the energy, so a shared offset would leave nothing excluded.
        mean = self.templates.mean(0)
        self._offset, self._centred = None, self.templates
        if len(templates) > 1 and mean.square().sum() > _OFFSET_DOMINATES * energies.mean():
            self._offset, self._centred = mean, self.templates - mean
            energies = energies_of(self._centred)
        self._floors = energies + handicap
        self._dense = bounds.dense(self._centred, self._floors)
        self._quantized: list[Bounder] | None = None
        self._subspaces: list[Bounder] | None = None
        self._plans: dict[int, Bounder] = {}  # the way in use for each k
        self._asked = self._replan_at = 0

    def search(self, queries: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """``(B, k)`` squared distances and indices, nearest first, ties to the lower index."""
        with devices.no_autocast(queries.device):
            queries = queries.detach().contiguous()
            bounder = self._plan(queries, k)
            found = [self._search(queries[part], k, bounder) for part in self._chunks(queries)]
        squared, indices, _ = (list(field) for field in zip(*found, strict=True))
        return chunking.joined(squared), chunking.joined(indices)

    def nearest(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(B,)`` squared distance and index of each query's nearest template."""
        squared, indices = self.search(queries)
        return squared[:, 0], indices[:, 0]

    def shortlist(self, queries: Tensor, k: int) -> Tensor:
        """``(B, 1 + k)`` indices: the ``k`` lowest bounds in order, after the nearest of them."""
        with devices.no_autocast(queries.device):
            queries, found = queries.detach().contiguous(), []
            bounder = self._plan(queries, 1)
            for part in self._chunks(queries):
                lower = bounder.bounds(self._shifted(queries[part]), slice(None))
                found.append(shortlist(queries[part], self.templates, self._handicap, lower, k))
        return chunking.joined(found)

    def search_raw(self, queries: Tensor, k: int, settled: float) -> tuple[Tensor, Tensor] | None:
        """``search`` of the queries at unit norm, without storing them so. ``None`` if it cannot.

        With few templates, writing and rereading normalized queries would be half of the work.
        """
        count, known = len(self.templates), self._plans.get(k, self._dense)
        usable = self._offset is None and count <= queries.shape[1]
        if known.unit_bounds is None or not usable or queries.dtype != torch.float32:
            return None
        queries = queries.detach().contiguous()
        if (unit_bounds := self._plan(queries, k, raw=True).unit_bounds) is None:
            return None
        if (lower := unit_bounds(queries, slice(None))).query_floor.isnan().any():
            return None
        best = self._nothing_yet(queries, k)
        verify(queries, self.templates, self._handicap, lower, 0, count, best, settled)
        return best.squared, best.indices

    def _chunks(self, queries: Tensor) -> list[slice]:
        width = min(len(self.templates), _TILE) + queries.shape[1]
        return chunking.chunks(len(queries), width, queries.device, _TILE_VALUES)

    def _shifted(self, queries: Tensor) -> Tensor:
        return queries if self._offset is None else queries - self._offset

    def _nothing_yet(self, queries: Tensor, k: int) -> Nearest:
        return Nearest(
            queries.new_full((len(queries), k), math.inf),
            queries.new_full((len(queries), k), len(self.templates), dtype=torch.long),
            queries.new_zeros(len(queries), dtype=torch.bool),
        )

    def _search(self, queries: Tensor, k: int, bounder: Bounder) -> Nearest:
        count = len(self.templates)
        best = self._nothing_yet(queries, k)
        limit = count if bounder is self._dense else max(count // _CHECK_COST, 8)
        for tile, lower in self._bounds(queries, bounder):
            own = (self.templates[tile], self._handicap[tile])
            verify(queries, *own, lower, tile.start, limit, best)
        if bounder is not self._dense and len(hard := best.gave_up.nonzero()[:, 0]):
            best.squared[hard], best.indices[hard], _ = self._search(queries[hard], k, self._dense)
            if 4 * len(hard) > max(len(queries), _PROBES):  # the queries have changed in kind
                self._plans.pop(k, None)
        return best

    def _bounds(self, queries: Tensor, bounder: Bounder) -> Iterator[tuple[slice, Bounds]]:
        centred = self._shifted(queries)
        for first in range(0, len(self.templates), _TILE):
            tile = slice(first, first + _TILE)
            yield tile, bounder.bounds(centred, tile)

    def _plan(self, queries: Tensor, k: int, raw: bool = False) -> Bounder:
        """The way to bound these queries. Each way is built once queries have paid for it."""
        self._asked += len(queries)
        if self._asked < _PLAN_AFTER or self.templates.numel() < _SMALL or not len(queries):
            return self._dense
        if self._quantized is None:
            self._quantized = bounds.quantized(self._centred, self._floors)
        if self._subspaces is None:
            count, length = self.templates.shape
            cheapest = min(bounder.cost for bounder in (self._dense, *self._quantized))
            ranks = [rank for rank in _RANKS if 1.5 * rank * (count + length) <= cheapest]
            if ranks and self._asked * cheapest >= ranks[-1] * (count + _BUILD_COST) * length:
                self._subspaces = bounds.subspaces(self._centred, self._floors, ranks)
                self._plans = {}
        bounder = self._plans.get(k)
        if bounder is None or self._asked > self._replan_at:
            probes = queries[:: max(1, len(queries) // _PROBES)][:_PROBES]
            probes = F.normalize(probes) if raw else probes
            bounder = self._plans[k] = self._cheapest(probes, k)
            # A plan from very few queries is soon looked at again.
            self._replan_at = self._asked + (
                _REPLAN_AFTER if len(probes) == _PROBES else 16 * _PROBES
            )
        return bounder

    def _cheapest(self, probes: Tensor, k: int) -> Bounder:
        """Count on a few real queries what each way would leave to be measured."""
        ways = [*(self._quantized or ()), *(self._subspaces or ())]
        if not ways:
            return self._dense
        threshold = self._search(probes, k, ways[-1]).squared[:, -1:]
        check = _CHECK_COST * self.templates.shape[1]

        def cost(bounder: Bounder) -> float:
            if bounder is self._dense:
                return bounder.cost + k * check
            within = sum(
                int((b.lower() <= threshold).sum()) for _, b in self._bounds(probes, bounder)
            )
            return bounder.cost + within / len(probes) * check

        return min([self._dense, *ways], key=cost)


def index_of(manifold: Embedding, points: Tensor) -> TemplateIndex:
    """A search index over flat points of the manifold."""
    return TemplateIndex(points, manifold.normalizer.handicap(points))


def _require_measurable(templates: Tensor, energies: Tensor) -> None:
    info = torch.finfo(templates.dtype)
    largest = float(energies.max())
    if largest > info.max / 1e3 or (largest < info.tiny / info.eps and templates.any()):
        raise ValueError(
            f"the templates are too {'large' if largest > 1 else 'small'} for distances in "
            f"{templates.dtype} with normalize='none'; rescale them, normalize them or call "
            ".double() on the manifold"
        )


@torch.library.custom_op("manitorch::nearest_template", mutates_args=())
def nearest_template_op(queries: Tensor, templates: Tensor, handicap: Tensor) -> Tensor:
    """The index of each query's nearest template, as one opaque node of a compiled graph."""
    return TemplateIndex(templates, handicap).nearest(queries)[1]


@nearest_template_op.register_fake
def _shape(queries: Tensor, templates: Tensor, handicap: Tensor) -> Tensor:
    return queries.new_empty(len(queries), dtype=torch.long)
