"""Projection that starts from a bank's templates, if they are dense enough to replace the grid.

Refinement starts from the nearest template. Another of the nearest few becomes a start too if a
better point could lie near it, and it seems to lie in another basin than the first result does.

The *covering radius* is the largest distance from a point of the manifold to its nearest template.
"""

import math

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import SHORTLIST_LENGTH, Sensitivity
from manitorch.search.kinks import cross_kinks
from manitorch.search.known_poses import misses_poses
from manitorch.search.nearest import TemplateIndex
from manitorch.search.projection import project_with_restarts
from manitorch.search.refinement import Refinement, cost_growth, refine_again, refine_params

# A bank is dense enough if it is not much smaller than the grid, and it recovers known poses.
_MIN_TEMPLATES = 256
_MIN_GRID_FRACTION = 1 / 4
_PROBES = 128  # known poses
_MAX_PROBE_ERROR = 0.3  # as a fraction of the covering radius

_RADIUS_MARGIN = 1.5  # a factor, since the probes only estimate the covering radius


class TemplateStarts:
    """The templates of one class and their ``params``, as starting points within one call."""

    def __init__(
        self, manifold: ManifoldModel, index: TemplateIndex, params: Tensor, on_manifold: bool
    ) -> None:
        self._manifold = manifold
        self._index = index
        self._params = params
        self._covering_radius: float | None = None  # None if the grid is needed
        if on_manifold and len(params) >= _MIN_TEMPLATES:
            sensitivity = Sensitivity.of(manifold)
            if index not in sensitivity.covering_radii:
                sensitivity.covering_radii[index] = self._estimate_covering_radius(sensitivity.size)
            self._covering_radius = sensitivity.covering_radii[index]

    def shortlist(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The result of ``TemplateIndex.search`` that ``project`` needs."""
        return self._index.search(rows, 1 if self._covering_radius is None else SHORTLIST_LENGTH)

    def project(
        self, targets: Tensor, subset: Tensor | slice, squared: Tensor, indices: Tensor
    ) -> Tensor:
        """The parameters of prepared targets, which are a ``subset`` of a shortlist's rows."""
        if self._covering_radius is None:
            nearest = self._params[indices[subset, 0]]
            return project_with_restarts(self._manifold, targets, nearest).params
        return self._refine(targets, squared[subset], indices[subset], self._covering_radius).params

    def _estimate_covering_radius(self, grid_size: int) -> float | None:
        """The radius over random points, or ``None`` if the bank is not dense enough.

        It is infinite if they are recovered only when all of the shortlist are candidates.
        """
        if len(self._params) < _MIN_GRID_FRACTION * grid_size:
            return None
        # An unusual seed, since a fit's random draws might be the templates themselves.
        generator = torch.Generator().manual_seed(2**31 - 1)
        poses = self._manifold.domain.sample(_PROBES, generator)
        probes = self._manifold.points(poses)
        squared, indices = self._index.search(probes, SHORTLIST_LENGTH)
        radius = float(squared[:, 0].max().sqrt())
        found = self._refine(probes, squared, indices, radius)
        if float(found.cost.max()) > (_MAX_PROBE_ERROR * radius) ** 2:
            return None
        # Among look-alike poses, even a wrong basin is that close.
        if not misses_poses(self._manifold, found, poses, probes):
            return radius
        if self._manifold.is_builtin:  # its grid is quick to render
            return None
        found = self._refine(probes, squared, indices, math.inf)
        return None if misses_poses(self._manifold, found, poses, probes) else math.inf

    def _refine(
        self, targets: Tensor, squared: Tensor, indices: Tensor, radius: float
    ) -> Refinement:
        """Each target's best result from its shortlist."""
        manifold = self._manifold
        found = refine_params(manifold, targets, self._params[indices[:, 0]], noisy=True)
        cross_kinks(manifold, targets, found)
        params, costs, _ = found
        rows, ranks = self._find_candidates(params, costs, squared[:, 1:], indices[:, 1:], radius)
        if not len(rows):
            return found

        # Within one basin, the cost halfway from a candidate to the result lies between theirs.
        candidates = self._params[indices[rows, ranks + 1]]
        half_steps = manifold.domain.difference(params[rows], candidates) / 2
        midpoints = manifold.domain.apply_step(candidates, half_steps)
        midpoint_costs = chunking.concat_stream(
            manifold.metric.distance(targets[rows[part]], manifold.points(midpoints[part]))
            for part in manifold.chunks(len(rows))
        ).square()
        is_between = (midpoint_costs <= squared[rows, ranks + 1]) & (midpoint_costs >= costs[rows])
        in_other_basin = (~is_between).nonzero()[:, 0]
        starts = candidates[in_other_basin]
        refine_again(manifold, targets, found, starts, rows[in_other_basin], noisy=True)
        return found

    def _find_candidates(
        self, params: Tensor, costs: Tensor, squared: Tensor, indices: Tensor, radius: float
    ) -> tuple[Tensor, Tensor]:
        """The shortlist's rows and columns of templates near which a point may beat ``params``."""
        if math.isinf(radius):
            rows, ranks = torch.ones_like(indices).nonzero().unbind(1)
            return rows, ranks
        manifold = self._manifold
        noise, correlation = cost_growth(manifold, costs)
        # The template of a near-symmetric pose may lie beyond the estimated radius. The signal
        # spread caps the margin, or else every template would count as close.
        max_radius = Sensitivity.of(manifold).signal_spread.clamp(radius, _RADIUS_MARGIN * radius)
        slack = _RADIUS_MARGIN * radius * max_radius * correlation + radius * noise
        rows, ranks = (squared < (costs + slack)[:, None]).nonzero().unbind(1)

        points = manifold.points(params)
        candidates = indices[rows, ranks]
        separation = chunking.concat_stream(
            manifold.metric.distance(points[rows[part]], self._index.templates[candidates[part]])
            for part in chunking.chunks(len(rows), manifold.length, manifold.device)
        )
        # A distant template is kept only if it fits the target better than its separation predicts.
        predicted_rise = correlation[rows] * separation.square()
        advantage = costs[rows] + predicted_rise - squared[rows, ranks]
        min_advantage = torch.minimum(noise[rows] * separation, predicted_rise / 4)
        kept = ((separation <= max_radius) | (advantage > min_advantage)).nonzero()[:, 0]
        return rows[kept], ranks[kept]
