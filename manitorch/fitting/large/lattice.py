"""Telling when a domain's own lattice is as good as any fit."""

from torch import Tensor

from manitorch.fitting.state.run import Run
from manitorch.fitting.state.sketch import sketched
from manitorch.geometry.domain import PROBES
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity
from manitorch.search.nearest import build_index

# How much worse than the best cubic cells a lattice may be, in mean distance.
_TIE = 1.03  # grown cells come no nearer to those
_ROUGH_TIE = 1.15  # nor to this, if neighbouring signals look as unlike as any others
_ROUGH_AT, _ROUGH_SIDE = 4096, 2  # so many cells are then wider than so many spreads

_CHECKED, _AROUND, _SAME = 128, 16, 0.01  # a point repeats another at this share of its 16th's gap


def lattice(manifold: ManifoldModel, count: int, run: Run) -> tuple[Tensor, bool]:
    """At most ``count`` points of the most even lattice, and whether that is even enough."""
    domain, dimensions = manifold.domain, len(manifold.domain)
    tangents = manifold.tangents(domain.quasi_random(PROBES))[1]
    metrics = run.ranks.share(tangents @ tangents.mT).cpu().double()
    squared_speeds = metrics.diagonal(dim1=1, dim2=2)
    shape, sides = domain.grid_shape(count, squared_speeds.mean(0).sqrt())
    # Both are sides of cubes in signal space. The best density of cubes is Zador's.
    own = (squared_speeds * sides.square()).mean(1).sqrt().mean()
    volumes = metrics.det().clamp_min(0).sqrt() * domain.side_lengths.cpu().double().prod() / count
    best = (volumes ** (1 / (dimensions + 1))).mean() ** (1 + 1 / dimensions)
    coarse_side = best * max(count / _ROUGH_AT, 1) ** (1 / dimensions)
    rough = coarse_side > _ROUGH_SIDE * float(
        run.ranks.share(Sensitivity.of(manifold).signal_spread)
    )
    return domain.grid(shape), bool(0 < own <= (_ROUGH_TIE if rough else _TIE) * best)


def lattice_if_flat(manifold: ManifoldModel, count: int, run: Run) -> Tensor | None:
    """The ``lattice``, unless a fit may do better."""
    if manifold.domain.where is not None:
        return None
    params, even = lattice(manifold, count, run)
    return (
        params
        if even and not _repeats_itself(sketched(manifold, 0, 64, run), params, run)
        else None
    )


def _repeats_itself(manifold: ManifoldModel, params: Tensor, run: Run) -> bool:
    """Whether a symmetry that the domain does not know puts the points on one another."""
    points = manifold.points(params)
    some = points[run.order(len(points))[:_CHECKED].to(points.device)]
    squared = build_index(manifold, points).search(some, _AROUND)[0]
    return bool(run.ranks.share((squared[:, 1] <= _SAME**2 * squared[:, -1]).any()))
