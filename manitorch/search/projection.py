"""Projection on a manifold: multi-start refinement from the best points of the coarse grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid
from manitorch.search.kinks import cross_kinks
from manitorch.search.refinement import Refinement, refine_params
from manitorch.search.restarts import restart_if_needed


def project_rows(
    manifold: ManifoldModel,
    targets: Tensor,
    extra_starts: Tensor | None = None,
    method: str = "gauss-newton",
) -> Refinement:
    """Project flat targets as they are, including unnormalized ones such as centroids.

    No result is farther from its target than that target's row of ``extra_starts`` is.
    """
    starts, target_indices = CoarseGrid.of(manifold).starts(targets)
    if extra_starts is not None:
        starts = torch.cat([extra_starts, starts])
        one_each = torch.arange(len(targets), device=starts.device)
        target_indices = torch.cat([one_each, target_indices])
    return refine_params(manifold, targets, starts, target_indices, method)


def project_with_restarts(
    manifold: ManifoldModel,
    targets: Tensor,
    extra_starts: Tensor | None = None,
    method: str = "gauss-newton",
) -> Refinement:
    """``project_rows`` for results that a user sees. A fit can do with a nearly best basin."""
    found = project_rows(manifold, targets, extra_starts, method)
    cross_kinks(manifold, targets, found)
    restart_if_needed(manifold, targets, found)
    return found


def nearest_manifold(manifolds: Sequence[ManifoldModel], rows: Tensor) -> Tensor:
    """The index of each row's nearest manifold, on the CPU: the paper's definition of its class."""
    if len(manifolds) == 1:
        return torch.zeros(len(rows), dtype=torch.long, device="cpu")
    return torch.stack([project_rows(m, rows).cost for m in manifolds]).argmin(0).cpu()
