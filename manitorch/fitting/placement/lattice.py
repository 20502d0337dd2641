"""Telling when a domain's regular lattice is as good as any fit."""

from torch import Tensor

from manitorch.fitting.context import FitContext
from manitorch.fitting.placement.sketch import sketch_manifold
from manitorch.geometry.domain import PROBES
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity
from manitorch.search.nearest import build_index

# The largest ratio of a lattice's mean error to that of ideal cubic cells. Lloyd's algorithm does
# no better than these ratios, so it is skipped for such a lattice.
_MAX_EXCESS = 1.03
_MAX_EXCESS_ROUGH = 1.15
# A manifold is rough if neighbouring templates are as dissimilar as any others: with
# ``_ROUGH_CELLS`` templates, a cell is wider than ``_ROUGH_WIDTH`` times the spread of all signals.
_ROUGH_CELLS = 4096
_ROUGH_WIDTH = 2

# A point is a duplicate if its nearest neighbour is much nearer than its 16th.
_CHECKED_POINTS = 128
_NEIGHBOURS = 16
_DUPLICATE_RATIO = 0.01


def lattice(manifold: ManifoldModel, count: int) -> tuple[Tensor, bool]:
    """At most ``count`` points of the most even lattice, and whether that is even enough."""
    domain = manifold.domain
    free = domain.free_axes
    if not free:
        return domain.grid(1), False
    dimensions = len(free)
    tangents = manifold.points_and_tangents(domain.quasi_random(PROBES))[1]
    grams = (tangents @ tangents.mT).cpu().double()
    squared_speeds = grams.diagonal(dim1=1, dim2=2)
    shape, steps = domain.grid_shape(count, squared_speeds.mean(0).sqrt())
    # Side lengths of cubic cells in signal space; the best follows from Zador's formula.
    side = (squared_speeds * steps.square())[:, free].mean(1).sqrt().mean()
    grams = grams[:, free][:, :, free]
    volumes = grams.det().clamp_min(0).sqrt() * domain.side_lengths.cpu().double().prod() / count
    best_side = (volumes ** (1 / (dimensions + 1))).mean() ** (1 + 1 / dimensions)
    coarse_side = best_side * max(count / _ROUGH_CELLS, 1) ** (1 / dimensions)
    is_rough = coarse_side > _ROUGH_WIDTH * float(Sensitivity.of(manifold).signal_spread)
    excess = _MAX_EXCESS_ROUGH if is_rough else _MAX_EXCESS
    return domain.grid(shape), bool(0 < side <= excess * best_side)


def suits_lattice(manifold: ManifoldModel, count: int, context: FitContext) -> bool:
    """Whether the ``lattice`` is even enough, and no unknown symmetry makes its points coincide."""
    if manifold.domain.where is not None:
        return False
    params, is_even = lattice(manifold, count)
    if not is_even:
        return False
    sketch = sketch_manifold(manifold, 0, context)
    points = sketch.points(params)
    checked = points[context.order(len(points))[:_CHECKED_POINTS].to(points.device)]
    squared = build_index(sketch, points).search(checked, _NEIGHBOURS)[0]
    return not (squared[:, 1] <= _DUPLICATE_RATIO**2 * squared[:, -1]).any()
