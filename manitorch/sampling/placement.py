"""Placing samples without looking at signals: at random, or on a grid."""

import math

import torch
from torch import Tensor

from manitorch.manifolds.base import Manifold
from manitorch.sampling.fit import Fit
from manitorch.search.grid import CoarseGrid
from manitorch.search.nearest import TemplateIndex, index_of

_PROPOSALS = 256
_FRUITLESS_ROUNDS = 8
_NUDGES = 12
_SAME = 1e-5  # of the largest norm


def random_samples(
    manifold: Manifold, count: int, fit: Fit, min_spacing: float | None = None
) -> Tensor:
    """Uniform draws, whose signals lie at least ``min_spacing`` apart if that is given."""
    if min_spacing is None:
        return manifold.domain.sample(count, fit.generator)
    params = manifold.domain.sample(1, fit.generator)
    points, fruitless = manifold._points(params), 0
    while len(params) < count and fruitless < _FRUITLESS_ROUNDS:
        proposals = manifold.domain.sample(_PROPOSALS, fit.generator)
        new = manifold._points(proposals)
        free = index_of(manifold, points).nearest(new)[0] >= min_spacing**2
        clashes = torch.cdist(new, new, compute_mode="donot_use_mm_for_euclid_dist") < min_spacing
        # Each proposal also yields to the free ones before it.
        kept = fit.team.share(free & ~(clashes & free).tril(-1).any(1))
        fruitless = 0 if kept.any() else fruitless + 1
        params, points = torch.cat([params, proposals[kept]]), torch.cat([points, new[kept]])
    if len(params) < count:
        raise ValueError(
            f"min_spacing={min_spacing} leaves room for about {len(params)} of {count} samples; "
            "lower it"
        )
    return params[:count]


def dense_grid(manifold: Manifold, count: int, fit: Fit) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    extents = fit.team.share(manifold.domain.width / CoarseGrid.of(manifold).reach).tolist()
    shape = [1] * len(extents)
    while math.prod(shape) < count:
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return manifold.domain.grid(shape)


def separated(manifold: Manifold, params: Tensor, fit: Fit, reach: float) -> Tensor:
    """Move samples that repeat an earlier one, at first by ``reach`` times the domain's width."""
    domain = manifold.domain
    for nudge in range(_NUDGES if len(params) > 1 else 0):
        points = manifold._points(params)
        squared, nearest = TemplateIndex(points, points.new_zeros(len(points))).search(points, 2)
        same = squared <= (_SAME * points.norm(dim=1).max()) ** 2
        earlier = nearest < torch.arange(len(params), device=params.device)[:, None]
        repeats = fit.team.share((same & earlier).any(1))
        if not repeats.any():
            break
        # Towards a random point, so that the step stays inside the domain.
        towards = domain.difference(domain.sample(len(params), fit.generator), params)
        moved = domain.wrap(params + towards * min(reach * 4**nudge, 1))
        params = torch.where(repeats[:, None], moved, params)
    return params
