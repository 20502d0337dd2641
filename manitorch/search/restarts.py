"""Restarts from a fine grid, on the manifolds where the coarse grid misses the best basin.

A repeating texture has many basins of nearly equal depth. A grid point's distance then says more
about where it lies in its basin than about that depth, so the best few points are not enough.
"""

import itertools
import math
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from manitorch.geometry.domain import PROBES
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid, Sensitivity, max_grid_size
from manitorch.search.known_poses import grid_misses_poses
from manitorch.search.nearest import build_index
from manitorch.search.refinement import Refinement, cost_growth, refine_again

_DENSITY = 16  # fine points for each coarse one
_MAX_POINTS = 2**17  # so that it takes seconds to build
_CELL_RADIUS = 0.75  # in sides of a cell; over a half, since quasi-random points leave gaps
_ROUNDS = (0, 16, 128, 1024)  # how many of the nearest points have been tried after each round

# ``None`` for a coarse grid that passed its test. An entry goes when its grid becomes stale.
_fine_grids: MutableMapping[CoarseGrid, "FineGrid | None"] = weakref.WeakKeyDictionary()


def restart_if_needed(manifold: ManifoldModel, targets: Tensor, found: Refinement) -> None:
    """Improve ``found`` in place. It has not converged where a better basin may remain untried."""
    coarse = CoarseGrid.of(manifold)
    has_passed = coarse in _fine_grids and _fine_grids[coarse] is None
    if has_passed or manifold.roughness:  # ``misses_poses`` cannot judge a mesh
        return
    rows = (found.cost > Sensitivity.of(manifold).negligible_cost).nonzero()[:, 0]
    if len(rows) and coarse not in _fine_grids:
        _fine_grids[coarse] = FineGrid(manifold) if grid_misses_poses(manifold) else None
    if fine := _fine_grids.get(coarse):
        fine.restart(manifold, targets, found, rows)


class FineGrid:
    """Quasi-random manifold points. Unlike a grid's rows, they cannot align with a period."""

    def __init__(self, manifold: ManifoldModel) -> None:
        domain, sensitivity = manifold.domain, Sensitivity.of(manifold)
        size = min(_DENSITY * sensitivity.size, max_grid_size(manifold, _MAX_POINTS))
        self._params = domain.quasi_random(size, seed=0)
        self._index = build_index(manifold, manifold.points(self._params))

        # The nearest point to a probe may lie in another basin, so the radius is taken by steps.
        coarse_cells = math.prod(sensitivity.counts) * domain.volume_fraction
        cell_sides = sensitivity.spacing * (coarse_cells / size) ** (1 / len(domain))
        centres = self._params[:PROBES]
        signs = domain.difference(centres.roll(1, 0), centres).sign()
        corners = manifold.points(domain.apply_step(centres, _CELL_RADIUS * cell_sides * signs))
        distances = manifold.metric.distance(self._index.templates[:PROBES], corners)
        self._radius = distances.masked_fill_(manifold.metric.is_blank(corners), 0).max()

    def restart(
        self, manifold: ManifoldModel, targets: Tensor, found: Refinement, rows: Tensor
    ) -> None:
        """Refine those ``rows`` from each point whose cell may hold a better fit, nearest first."""
        size = len(self._params)
        for first, last in itertools.pairwise(_ROUNDS):
            if not len(rows) or first >= size:
                return
            squared, indices = self._index.search(targets[rows], min(last, size))
            limits = self._max_start_costs(manifold, found.cost[rows])
            owners, ranks = (squared[:, first:] < limits[:, None]).nonzero().unbind(1)
            starts = self._params[indices[owners, first + ranks]]
            refine_again(manifold, targets, found, starts, rows[owners])
            rows = rows[squared[:, -1] < self._max_start_costs(manifold, found.cost[rows])]
        found.converged[rows] = False

    def _max_start_costs(self, manifold: ManifoldModel, costs: Tensor) -> Tensor:
        """The highest cost of a point whose cell may hold one below ``costs``; 0 if none is."""
        noise, correlation = cost_growth(manifold, costs)
        limits = costs + self._radius * (noise + correlation * self._radius)
        return limits.masked_fill_(costs <= Sensitivity.of(manifold).negligible_cost, 0)
