"""Regular grids: the paper's second baseline, and the start of MDPA."""

import math

from torch import Tensor

from manitorch.fitting.state.run import Run
from manitorch.manifolds.embedding import Embedding
from manitorch.search.grid import Survey


def dense_grid(manifold: Embedding, count: int, run: Run) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    extents = run.ranks.share(manifold.domain.extent / Survey.of(manifold).reach).tolist()
    shape = [1] * len(extents)
    domain = manifold.domain
    while math.prod(shape) * domain.share < count or len(params := domain.grid(shape)) < count:
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return params
