"""Random placement: the paper's first baseline, and the start of REMD."""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.state.run import Run
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index

_PROPOSALS = 256  # in a round; all pairs of them are measured
_FRUITLESS_ROUNDS = 8  # after so many, little over a thousandth of the domain can still be free


def random_samples(
    manifold: ManifoldModel, count: int, run: Run, min_spacing: float | None = None
) -> Tensor:
    """Uniform draws, whose signals lie at least ``min_spacing`` apart if that is given."""
    if min_spacing is None:
        return manifold.domain.sample(count, run.generator)
    params = manifold.domain.sample(1, run.generator)
    points, fruitless = manifold.points(params), 0
    while len(params) < count and fruitless < _FRUITLESS_ROUNDS:
        proposals = manifold.domain.sample(_PROPOSALS, run.generator)
        new = manifold.points(proposals)
        free = build_index(manifold, points).nearest(new)[0] >= min_spacing**2
        clashes = _gaps(manifold, new) < min_spacing
        # Each proposal also yields to the free ones before it.
        kept = run.ranks.share(free & ~(clashes & free).tril(-1).any(1))
        fruitless = 0 if kept.any() else fruitless + 1
        params, points = torch.cat([params, proposals[kept]]), torch.cat([points, new[kept]])
    if len(params) < count:
        raise ValueError(
            f"min_spacing={min_spacing} leaves room for about {len(params)} of {count} samples; "
            "lower it"
        )
    return params[:count]


def _gaps(manifold: ManifoldModel, points: Tensor) -> Tensor:
    parts = chunking.chunks(len(points), points.numel(), points.device)
    return chunking.concat_stream(manifold.metric.distance(points[p, None], points) for p in parts)
