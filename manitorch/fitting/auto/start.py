"""A well-spread start for one manifold."""

import torch
from torch import Tensor

from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run
from manitorch.search.nearest import build_index

_LEAST_PLACES = 1024  # to choose from, so that a few samples still find the far corners


def spread(signals: ProjectedSignals, start: Tensor | None, count: int, run: Run) -> Tensor:
    """Fill up to ``count`` with places that are far from those chosen, as k-means++ does."""
    places = signals.places(max(2 * count, _LEAST_PLACES), run)
    points = signals.manifold.points(places)
    params = new = places[:1] if start is None else start
    gaps = torch.full_like(places[:, 0], torch.inf)
    while len(params) < count:
        latest = build_index(signals.manifold, signals.manifold.points(new))
        gaps = gaps.minimum(latest.nearest(points)[0])
        race = run.ranks.share(gaps / -run.uniform(len(gaps)).log().to(gaps))
        new = places[race.topk(min(len(params) // 8 + 1, count - len(params))).indices]
        params = torch.cat([params, new])
    return params
