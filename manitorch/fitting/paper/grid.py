"""Regular grids: the paper's second baseline, and the start of MDPA."""

import math

from torch import Tensor

from manitorch.fitting.state.run import Run
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity


def dense_grid(manifold: ManifoldModel, count: int, run: Run) -> Tensor:
    """A grid of at least ``count`` points, finest where the signal changes fastest."""
    extents = run.ranks.share(
        manifold.domain.side_lengths / Sensitivity.of(manifold).length_scale
    ).tolist()
    shape = [1] * len(extents)
    domain = manifold.domain
    while (
        math.prod(shape) * domain.volume_fraction < count
        or len(params := domain.grid(shape)) < count
    ):
        shape[max(range(len(shape)), key=lambda axis: extents[axis] / shape[axis])] += 1
    return params
