"""Restarts from a fine grid, on the manifolds where the coarse grid misses the best basin.

A repeating texture has many basins of nearly equal depth. A grid point's distance then says more
about where it lies in its basin than about that depth, so the best few points are not enough.
"""

import math
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from manitorch.geometry.domain import PROBES
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid, Sensitivity, max_grid_size
from manitorch.search.known_poses import grid_misses_poses, misses_poses
from manitorch.search.nearest import build_index
from manitorch.search.refinement import Refinement, cost_growth, refine_again, refine_params

_DENSITY = 16  # fine points for each coarse one
_MAX_POINTS = 2**17  # so that it takes seconds to build
_COVERING_RADIUS = 1.3  # of quasi-random points, in sides of a cell that holds one on average
_ROUNDS = ((0, 16), (16, 128), (128, 1024))  # the ranks of the points tried in each, nearest first

# ``None`` for a coarse grid that passed its test. An entry goes when its grid becomes stale.
_fine_grids: MutableMapping[CoarseGrid, "FineGrid | None"] = weakref.WeakKeyDictionary()


def restart_if_needed(manifold: ManifoldModel, targets: Tensor, found: Refinement) -> None:
    """Improve ``found`` in place. It has not converged where a better basin may remain untried."""
    coarse = CoarseGrid.of(manifold)
    has_passed = coarse in _fine_grids and _fine_grids[coarse] is None
    is_mesh = bool(manifold.roughness)  # which ``misses_poses`` cannot judge
    if has_passed or is_mesh or not manifold.domain.free_axes:
        return
    rows = (found.cost > Sensitivity.of(manifold).negligible_cost).nonzero()[:, 0]
    if not len(rows):
        return
    if coarse not in _fine_grids:
        _fine_grids[coarse] = FineGrid(manifold) if grid_misses_poses(manifold) else None
    if fine := _fine_grids[coarse]:
        fine.restart(manifold, targets, found, rows)


class FineGrid:
    """Quasi-random manifold points. Unlike a grid's rows, they cannot align with a period."""

    def __init__(self, manifold: ManifoldModel) -> None:
        domain, sensitivity = manifold.domain, Sensitivity.of(manifold)
        size = min(_DENSITY * sensitivity.size, max_grid_size(manifold, _MAX_POINTS))
        self._params = domain.quasi_random(size, seed=0)
        self._index = build_index(manifold, manifold.points(self._params))

        # The covering radius is measured by steps, since a nearest point may lie in another basin.
        coarse_cells = math.prod(sensitivity.counts) * domain.volume_fraction
        dimensions = len(domain.free_axes)
        cell_sides = sensitivity.spacing * (coarse_cells / size) ** (1 / dimensions)
        probes = self._params[:PROBES]
        diagonals = domain.difference(probes.roll(1, 0), probes).sign() / math.sqrt(dimensions)
        ends = manifold.points(domain.apply_step(probes, _COVERING_RADIUS * cell_sides * diagonals))
        self._radius = manifold.metric.distance(self._index.templates[:PROBES], ends).max()
        self._enough_starts: float | None = None

    def restart(
        self, manifold: ManifoldModel, targets: Tensor, found: Refinement, rows: Tensor
    ) -> None:
        """Refine those ``rows`` from ever more points, until none could lead to a better fit.

        Where that takes too many, the search stops one round after known poses are all recovered.
        """
        for first, last in _ROUNDS:
            rows = self._refine_from(manifold, targets, found, rows, first, last)
            if not len(rows):
                return
            if first:
                self._enough_starts = self._enough_starts or self._count_enough_starts(manifold)
                if first >= self._enough_starts:
                    return
        found.converged[rows] = False

    def _count_enough_starts(self, manifold: ManifoldModel) -> float:
        """How many starts recover known poses; infinite if that leaves no round as a margin."""
        poses = manifold.domain.sample(PROBES, torch.Generator().manual_seed(1))
        points = manifold.points(poses)
        found = refine_params(manifold, points, *CoarseGrid.of(manifold).starts(points))
        rows = torch.arange(PROBES, device=points.device)
        for first, last in _ROUNDS[:-1]:
            rows = self._refine_from(manifold, points, found, rows, first, last)
            if not misses_poses(manifold, found, poses, points):
                return last
        return math.inf

    def _refine_from(
        self,
        manifold: ManifoldModel,
        targets: Tensor,
        found: Refinement,
        rows: Tensor,
        first: int,
        last: int,
    ) -> Tensor:
        """Start from the points of these ranks by distance. Returns the rows that may need more."""
        if not len(rows):
            return rows
        squared, indices = self._index.search(targets[rows], min(last, len(self._params)))
        limits = self._max_start_costs(manifold, found.cost[rows])
        owners, ranks = (squared[:, first:] < limits[:, None]).nonzero().unbind(1)
        starts = self._params[indices[owners, first + ranks]]
        refine_again(manifold, targets, found, starts, rows[owners])
        return rows[squared[:, -1] < self._max_start_costs(manifold, found.cost[rows])]

    def _max_start_costs(self, manifold: ManifoldModel, costs: Tensor) -> Tensor:
        """The highest cost of a point whose cell may hold one below ``costs``; 0 if none is."""
        noise, correlation = cost_growth(manifold, costs)
        limits = costs + self._radius * (noise + correlation * self._radius)
        return limits.masked_fill_(costs <= Sensitivity.of(manifold).negligible_cost, 0)
