"""Both stages of projection together: starts from the grid, then the descent."""

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid
from manitorch.search.refinement import Refinement, refine_params


def project_rows(
    manifold: ManifoldModel,
    targets: Tensor,
    also_from: Tensor | None = None,
    method: str = "gauss-newton",
) -> Refinement:
    """Project flat targets as they are, unnormalized ones such as centroids included.

    No result is farther from its target than the extra start ``also_from`` is.
    """
    starts, owners = CoarseGrid.of(manifold).starts(targets)
    if also_from is not None:
        starts = torch.cat([also_from, starts])
        owners = torch.cat([torch.arange(len(targets), device=owners.device), owners])
    return refine_params(manifold, targets, starts, owners, method)
