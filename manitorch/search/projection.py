"""Both stages of projection together: starts from the grid, then the descent."""

import torch
from torch import Tensor

from manitorch.manifolds.embedding import Embedding
from manitorch.search.descent import Descent, descend
from manitorch.search.grid import CoarseGrid


def locate(
    manifold: Embedding,
    targets: Tensor,
    also_from: Tensor | None = None,
    method: str = "gauss-newton",
) -> Descent:
    """Project flat targets as they are, unnormalized ones such as centroids included.

    No result is farther from its target than the extra start ``also_from`` is.
    """
    starts, owners = CoarseGrid.of(manifold).starts(targets)
    if also_from is not None:
        starts = torch.cat([also_from, starts])
        owners = torch.cat([torch.arange(len(targets), device=owners.device), owners])
    return descend(manifold, targets, starts, owners, method)
