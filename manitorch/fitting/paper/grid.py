"""Regular grids: the paper's second baseline, and the start of MDPA."""

import math

from torch import Tensor

from manitorch.fitting.state.run import Run
from manitorch.manifolds.embedding import Embedding
from manitorch.search.grid import CoarseGrid


def dense_grid(manifold: Embedding, count: int, run: Run) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    extents = run.ranks.share(manifold.domain.width / CoarseGrid.of(manifold).reach).tolist()
    shape = [1] * len(extents)
    while math.prod(shape) < count:
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return manifold.domain.grid(shape)
