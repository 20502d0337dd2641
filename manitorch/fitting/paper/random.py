"""Random placement: the paper's first baseline, and the start of REMD."""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.context import FitContext
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index

_PROPOSALS = 256  # random points in a round; all their pairwise distances are measured
_MAX_FAILED_ROUNDS = 8  # after this many, only about 0.1% of the domain can still be free


def random_params(
    manifold: ManifoldModel, count: int, context: FitContext, min_spacing: float | None = None
) -> Tensor:
    """Uniform draws, whose signals lie at least ``min_spacing`` apart if that is given."""
    if min_spacing is None:
        return manifold.domain.sample(count, context.generator)
    params = manifold.domain.sample(1, context.generator)
    points = manifold.points(params)
    failed_rounds = 0
    while len(params) < count and failed_rounds < _MAX_FAILED_ROUNDS:
        proposals = manifold.domain.sample(_PROPOSALS, context.generator)
        new = manifold.points(proposals)
        free = build_index(manifold, points).nearest(new)[0] >= min_spacing**2
        too_close = _pairwise_distances(manifold, new) < min_spacing
        # Each proposal also yields to the free ones before it.
        kept = context.ranks.broadcast(free & ~(too_close & free).tril(-1).any(1))
        failed_rounds = 0 if kept.any() else failed_rounds + 1
        params = torch.cat([params, proposals[kept]])
        points = torch.cat([points, new[kept]])
    if len(params) < count:
        raise ValueError(
            f"min_spacing={min_spacing} leaves room for about {len(params)} of {count} templates; "
            "lower it"
        )
    return params[:count]


def _pairwise_distances(manifold: ManifoldModel, points: Tensor) -> Tensor:
    parts = chunking.chunks(len(points), points.numel(), points.device)
    return chunking.concat_stream(manifold.metric.distance(points[p, None], points) for p in parts)
