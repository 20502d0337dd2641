"""More training signals from few: each one shown near its own pose, and in those of the others.

A re-posed signal is the manifold's point at the new pose, plus what the signal has beyond its own
point. For a pattern that rest is moved along, so the result is the image itself, moved.
"""

from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.learning.patterns import unexplained
from manitorch.fitting.state.run import Run
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold
from manitorch.render.moving import moved, whole_poses
from manitorch.search.grid import CoarseGrid
from manitorch.search.refinement import refine_params

_STEPS = 4  # of a registration; the rest of a signal makes up for a rough one
_NEAR = 0.15  # of the change of a parameter that moves a signal as far as signals lie apart
_ROLL, _ROLL_SHARE = 0.25, 1 / 6  # of a view: at most these radians, and this share of the range
_UNSURE = 6  # poses; the estimate from so few is twice as wide, since they leave gaps
_FEW = 3  # poses; fewer say nothing of how they are spread


class Reposer:
    """The prepared rows of one class, ready to be shown in other poses."""

    def __init__(self, manifold: Manifold, rows: Tensor, run: Run) -> None:
        self._module, self._manifold = manifold, model_of(manifold)
        self._rows, self._run = rows, run
        self._domain, self._grid = manifold.domain, CoarseGrid.of(self._manifold)
        self._params = self._grid.nearest(rows)
        # Views are slow to render, and those of another mesh have no exact pose on this one.
        if type(manifold) is not ObjectManifold:
            self._params = refine_params(
                self._manifold, rows, self._params, iterations=_STEPS
            ).params

    def near(self, sources: Tensor) -> Tensor:
        """The rows ``sources``, each a little way from its own pose."""
        if type(self._module) is ObjectManifold and "angle_z" in self._domain.names:
            return self._rolled(sources)
        steps = self._normal(len(sources), len(self._domain)) * (_NEAR * self._grid.length_scale)
        return self._shown(sources, self._domain.apply_step(self._params[sources], steps))

    def far(self, sources: Tensor) -> Tensor:
        """The rows ``sources``, at poses drawn from a kernel estimate of the class's own."""
        count, known = len(sources), len(self._params)
        if known < _FEW:
            return self._shown(sources, self._domain.sample(count, self._run.generator))
        # The median gap between two poses is their deviation, also on a circle.
        pairs = self._params[(self._run.uniform(2, count) * known).long().to(sources.device)]
        spread = self._domain.difference(pairs[0], pairs[1]).abs().quantile(0.5, dim=0)
        bandwidth = spread * known**-0.2 * (1 + _UNSURE / known)  # Scott's rule, widened
        steps = self._normal(count, len(self._domain)) * bandwidth
        return self._shown(sources, self._domain.apply_step(pairs[0], steps))

    def _shown(self, sources: Tensor, params: Tensor) -> Tensor:
        manifold, module, parts = self._manifold, self._module, []
        for part in chunking.chunks(len(sources), manifold.length, manifold.device):
            rows, own = self._rows[sources[part]], self._params[sources[part]]
            if type(module) is PatternManifold:
                rest = unexplained(module, rows, manifold.points(own))
                start, end = (whole_poses(p, self._domain.names) for p in (own, params[part]))
                rest = moved(rest.unflatten(1, manifold.space.shape), start, end, mode="bicubic")
            else:
                rest = rows - manifold.points(own)
            parts.append(self._prepared(manifold.points(params[part]) + rest.flatten(1)))
        return chunking.concat(parts)

    def _rolled(self, sources: Tensor) -> Tensor:
        """The last turn of a view is one of its image, whichever mesh it shows."""
        low, high = self._domain.bounds["angle_z"]
        turns = self._normal(len(sources), 1) * min(_ROLL, _ROLL_SHARE * (high - low))
        views = self._rows[sources].unflatten(1, self._manifold.space.shape)
        ground = views[:, :1, :1]  # not zero under "zncc"
        poses = whole_poses(turns, ["angle"])
        return self._prepared((moved(views - ground, poses, mode="bicubic") + ground).flatten(1))

    def _prepared(self, rows: Tensor) -> Tensor:
        metric, shape = self._manifold.metric, self._manifold.space.shape
        return metric.normalize_masked(metric.apply_mask(rows.unflatten(1, shape)))

    def _normal(self, *shape: int) -> Tensor:
        return self._run.normal(*shape).to(self._rows)
