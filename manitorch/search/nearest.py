"""Exact nearest-template search.

A matrix product gives a lower bound on every distance, with room for its own rounding. Only the
templates that the bound cannot exclude are measured, by subtraction. The product is either dense
or taken in a subspace; that choice changes the time, never the answer.
"""

import math

import torch
from torch import Tensor

from manitorch import runtime
from manitorch.search.subspace import Subspace
from manitorch.search.verify import Bounds, Nearest, verify

_DENSE = 0
_RANKS = (16, 32, 64, 96, 128, 192, 256)
_TILE = 2**15  # templates in one product
_TILE_VALUES = 2**22
_CHECK_COST = 24  # of measuring one pair, in units of the same pair within a dense product
_BUILD_COST = 2**14  # the fixed cost of a subspace, in templates to be embedded
_PROBES = 32
_REPLAN_AFTER = 2**15  # queries
_OFFSET_DOMINATES = 0.9  # share of the energy in the mean from which it is subtracted


class TemplateIndex:
    """Finds the nearest rows of ``(N, n)`` templates; ``handicap`` adds to squared distances."""

    def __init__(self, templates: Tensor, handicap: Tensor) -> None:
        self.templates, self._handicap = templates.detach().contiguous(), handicap
        self._energies = _energies(self.templates)
        _require_measurable(self.templates, self._energies)
        # Rounding grows with the energy, so a shared offset would leave nothing excluded.
        mean = self.templates.mean(0)
        self._offset, self._centred = None, self.templates
        if len(templates) > 1 and mean.square().sum() > _OFFSET_DOMINATES * self._energies.mean():
            self._offset, self._centred = mean, self.templates - mean
            self._energies = _energies(self._centred)
        count, length = templates.shape
        self._ranks = [rank for rank in _RANKS if 3 * rank * (count + length) <= 2 * count * length]
        self._subspace: Subspace | None = None
        self._plans: dict[int, int] = {}  # the rank in use for each k
        self._unplanned = 0

    def search(self, queries: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """``(B, k)`` squared distances and indices, nearest first, ties to the lower index."""
        with runtime.no_autocast(queries.device):
            queries = queries.detach().contiguous()
            rank = self._rank_for(queries, k)
            width = min(len(self.templates), _TILE) + queries.shape[1]
            parts = runtime.chunks(len(queries), width, queries.device, _TILE_VALUES)
            found = [self._search(queries[part], k, rank) for part in parts]
        return runtime.joined([f.squared for f in found]), runtime.joined(
            [f.indices for f in found]
        )

    def _search(self, queries: Tensor, k: int, rank: int) -> Nearest:
        count = len(self.templates)
        best = Nearest(
            queries.new_full((len(queries), k), math.inf),
            queries.new_full((len(queries), k), count, dtype=torch.long),
            queries.new_zeros(len(queries), dtype=torch.bool),
        )
        limit = count if rank == _DENSE else max(count // _CHECK_COST, 8)
        for first in range(0, count, _TILE):
            tile = slice(first, first + _TILE)
            bounds = self._bounds(queries, rank, tile)
            verify(queries, self.templates[tile], self._handicap[tile], bounds, first, limit, best)
        if rank != _DENSE and len(hard := best.gave_up.nonzero()[:, 0]):
            best.squared[hard], best.indices[hard], _ = self._search(queries[hard], k, _DENSE)
            if 4 * len(hard) > max(len(queries), _PROBES):  # the queries have changed in kind
                self._plans.pop(k, None)
        return best

    def _bounds(self, queries: Tensor, rank: int, tile: slice) -> Bounds:
        rounding = runtime.product_rounding(queries)
        left = queries if self._offset is None else queries - self._offset
        right, energies = self._centred, _energies(left)
        if rank != _DENSE and self._subspace is not None:
            rounding = max(rounding, self._subspace.rounding)
            left = self._subspace.queries(left, energies, rank, rounding)
            right = self._subspace.templates(rank)
        underflow = queries.shape[1] * torch.finfo(queries.dtype).tiny
        return Bounds(
            runtime.products(left, right[tile]),
            energies * (1 - rounding) - underflow,
            (self._energies[tile] + self._handicap[tile]) * (1 - rounding),
        )

    def _rank_for(self, queries: Tensor, k: int) -> int:
        if not self._ranks:
            return _DENSE
        self._unplanned += len(queries)
        if self._subspace is None:
            # Build once dense products have cost as much as building will.
            count, largest = len(self.templates), self._ranks[-1]
            if self._unplanned * count < largest * (count + _BUILD_COST):
                return _DENSE
            self._subspace = Subspace(self._centred, self._energies, largest)
        rank = self._plans.get(k)
        if rank is None or self._unplanned > _REPLAN_AFTER:
            probes = queries[:: max(1, len(queries) // _PROBES)][:_PROBES]
            rank = self._plans[k] = self._cheapest_rank(probes, k)
            # A plan from very few queries is soon looked at again.
            self._unplanned = 0 if len(probes) == _PROBES else _REPLAN_AFTER - 16 * _PROBES
        return rank

    def _cheapest_rank(self, probes: Tensor, k: int) -> int:
        """Count on a few real queries what each rank would leave to be measured."""
        count, length = self.templates.shape
        threshold = self._search(probes, k, self._ranks[-1]).squared[:, -1:]
        costs = {_DENSE: float(count * length + k * _CHECK_COST * length)}
        tiles = [slice(first, first + _TILE) for first in range(0, count, _TILE)]
        for rank in self._ranks:
            within = [(self._bounds(probes, rank, t).lower() <= threshold).sum(1) for t in tiles]
            checks = torch.stack(within).sum(0).float().mean()
            costs[rank] = rank * (count + length) + float(checks) * _CHECK_COST * length
        return min(costs, key=costs.__getitem__)


def _energies(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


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
    return TemplateIndex(templates, handicap).search(queries)[1].flatten()


@nearest_template_op.register_fake
def _shape(queries: Tensor, templates: Tensor, handicap: Tensor) -> Tensor:
    return queries.new_empty(len(queries), dtype=torch.long)
