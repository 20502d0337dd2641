"""Selects the cheapest lower bound for a search, by trying each on a few real queries (probes).

Costs are counted in float32 multiplications. A subspace bound is built only once the queries so far
have cost as much as building it would.
"""

import functools
from collections.abc import Callable

from torch import Tensor

from manitorch.core import devices, matmul
from manitorch.kernels.dispatch import has_kernels
from manitorch.search.bounds import (
    DenseBound,
    LowerBound,
    QuantizedBound,
    SubspaceBound,
    subspace_bounds,
)

_RANKS = (16, 32, 64, 96, 128, 192, 256)  # a larger subspace saves little over the 8-bit bound
_RERANK_COST = 24  # cost of one exact distance, relative to one entry of a dense product
_PCA_COST = 2**14  # the fixed cost of a PCA, as a number of templates to project

# Below these sizes the dense bound is always used.
_MIN_BANK_VALUES = 2**14
_MIN_DEVICE_PRODUCT = 2**34  # multiplications; fewer do not repay another bound's GPU launches

# When to try the bounds, in queries.
_PROBES = 32  # the bounds differ severalfold, so a rough count tells them apart
_SELECT_AFTER = 8 * _PROBES  # queries; by then, trying the bounds adds little to the work done
_RESELECT_AFTER = 2**15  # the distribution of the queries may change
_RESELECT_SOON_AFTER = 16 * _PROBES  # if the last trial had too few probes

# The mean number of candidates that each bound leaves to re-rank for one of the probes.
CountCandidates = Callable[[Tensor, list[LowerBound]], list[float]]


def pick_probes(queries: Tensor) -> Tensor:
    """A few queries, spread evenly over a batch."""
    return queries[:: max(1, len(queries) // _PROBES)][:_PROBES].contiguous()


class BoundSelector:
    """Builds the bounds of one set of templates. ``selected`` has the one in use for each ``k``."""

    def __init__(self, dense: DenseBound) -> None:
        self.dense = dense
        self.selected: dict[int, LowerBound] = {}
        self._subspaces: list[SubspaceBound] = []
        self._query_count = 0
        self._reselect_at = 0

    def select(self, queries: Tensor, k: int, count_candidates: CountCandidates) -> LowerBound:
        """The bound with which to search these queries."""
        min_product = 1 if devices.sync_is_free(queries.device) else _MIN_DEVICE_PRODUCT
        if self.dense.cost < _MIN_BANK_VALUES or len(queries) * self.dense.cost < min_product:
            return self.dense
        self._query_count += len(queries)
        if self._query_count < _SELECT_AFTER:
            return self.dense
        self._build_subspaces_if_due()
        if k not in self.selected or self._query_count > self._reselect_at:
            probes = pick_probes(queries)
            alternatives: list[LowerBound] = [*self._quantized, *self._subspaces]
            candidates: dict[LowerBound, float] = {self.dense: k}
            if alternatives:
                counts = count_candidates(probes, alternatives)
                candidates.update(zip(alternatives, counts, strict=True))
            pair_cost = _RERANK_COST * self.dense.templates.shape[1]
            self.selected[k] = min(
                candidates, key=lambda bound: bound.cost + candidates[bound] * pair_cost
            )
            interval = _RESELECT_AFTER if len(probes) == _PROBES else _RESELECT_SOON_AFTER
            self._reselect_at = self._query_count + interval
        return self.selected[k]

    def max_candidates(self, bound: LowerBound) -> int:
        """How many templates to re-rank for one query before the dense bound would be cheaper."""
        count = len(self.dense.templates)
        return count if bound is self.dense else max(count // _RERANK_COST, 8)

    def record_fallbacks(self, k: int, fallbacks: int, query_count: int) -> None:
        """Select again if over a quarter of the queries had to fall back to the dense bound."""
        if 4 * fallbacks > max(query_count, _PROBES):
            self.selected.pop(k, None)

    @functools.cached_property
    def _quantized(self) -> list[QuantizedBound]:
        """The 8-bit bound, if the processor has instructions for it."""
        templates = self.dense.templates
        is_fast = has_kernels(templates.device) and matmul.has_integer_products(templates)
        return [QuantizedBound(self.dense)] if is_fast else []

    def _build_subspaces_if_due(self) -> None:
        if self._subspaces:
            return
        count, length = self.dense.templates.shape
        query_cost = min([self.dense.cost, *(bound.cost for bound in self._quantized)])
        ranks = [rank for rank in _RANKS if 1.5 * rank * (count + length) <= query_cost]
        if ranks and self._query_count * query_cost >= ranks[-1] * (count + _PCA_COST) * length:
            self._subspaces = subspace_bounds(self.dense, ranks)
            self.selected = {}
