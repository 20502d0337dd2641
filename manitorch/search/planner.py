"""Choosing the cheapest bound for a search, by trying each on a few real queries.

Costs are in multiplications of a dense product. A bound is built only once the queries have cost
as much as building it would.
"""

import functools
from collections.abc import Callable

from torch import Tensor

from manitorch.core import devices, matmul
from manitorch.kernels.dispatch import has_kernels
from manitorch.search import bounds
from manitorch.search.bounds import LowerBound

# What a bound costs.
_RANKS = (16, 32, 64, 96, 128, 192, 256)  # beyond, a subspace saves little over 8 bits
_CHECK_COST = 24  # of measuring one pair, in units of the same pair within a dense product
_BUILD_COST = 2**14  # the fixed cost of a subspace, in templates to be embedded

# What is too little to plan for.
_SMALL_BANK = 2**14  # values; fewer leave nothing to save
_SMALL_PRODUCT = 2**34  # multiplications; on a device, fewer do not repay a bound's launches

# When to try the bounds, in queries.
_PROBES = 32  # the bounds differ severalfold, so a rough count tells them apart
_PLAN_AFTER = 8 * _PROBES  # by then a trial adds little to the work done
_REPLAN_AFTER = 2**15  # queries may change in kind
_REPLAN_SOON = 16 * _PROBES  # after a plan from fewer probes than it should have had

Survivors = Callable[
    [Tensor, list[LowerBound]], Tensor
]  # how many pairs each bound leaves of probes


def probes_of(queries: Tensor) -> Tensor:
    """A few queries from all over a batch."""
    return queries[:: max(1, len(queries) // _PROBES)][:_PROBES].contiguous()


class Planner:
    """The bounds on distances from some templates. ``plans`` has the one in use for each ``k``."""

    def __init__(self, dense: bounds.DenseBound) -> None:
        self.dense = dense
        self.plans: dict[int, LowerBound] = {}
        self._subspaces: list[bounds.SubspaceBound] = []
        self._asked = self._replan_at = 0

    def choose(self, queries: Tensor, k: int, survivors: Survivors) -> LowerBound:
        """The bound for these queries."""
        least = 1 if devices.sync_is_free(queries.device) else _SMALL_PRODUCT
        if self.dense.cost < _SMALL_BANK or len(queries) * self.dense.cost < least:
            return self.dense
        self._asked += len(queries)
        if self._asked < _PLAN_AFTER:
            return self.dense
        ways = self._built()
        if k not in self.plans or self._asked > self._replan_at:
            probes = probes_of(queries)
            left = (survivors(probes, ways).cpu() / len(probes)).tolist() if ways else []
            check = _CHECK_COST * self.dense.templates.shape[1]
            options = zip([self.dense, *ways], [k, *left], strict=True)
            self.plans[k] = min(options, key=lambda way: way[0].cost + way[1] * check)[0]
            lifetime = _REPLAN_AFTER if len(probes) == _PROBES else _REPLAN_SOON
            self._replan_at = self._asked + lifetime
        return self.plans[k]

    def limit(self, bounder: LowerBound) -> int:
        """How many templates to measure for one query before the dense bound is cheaper."""
        count = len(self.dense.templates)
        return count if bounder is self.dense else max(count // _CHECK_COST, 8)

    def note_failures(self, k: int, failed: int, asked: int) -> None:
        """Drop a plan that over a quarter of the queries overran: they have changed in kind."""
        if 4 * failed > max(asked, _PROBES):
            self.plans.pop(k, None)

    @functools.cached_property
    def _quantized(self) -> list[LowerBound]:
        templates = self.dense.templates
        usable = has_kernels(templates.device) and matmul.has_integer_products(templates)
        return [bounds.QuantizedBound(self.dense)] if usable else []

    def _built(self) -> list[LowerBound]:
        """The bounds besides the dense one that the queries so far have paid for."""
        if not self._subspaces:
            count, length = self.dense.templates.shape
            cheapest = min(bounder.cost for bounder in (self.dense, *self._quantized))
            ranks = [rank for rank in _RANKS if 1.5 * rank * (count + length) <= cheapest]
            if ranks and self._asked * cheapest >= ranks[-1] * (count + _BUILD_COST) * length:
                self._subspaces = bounds.subspaces(self.dense, ranks)
                self.plans = {}
        return [*self._quantized, *self._subspaces]
