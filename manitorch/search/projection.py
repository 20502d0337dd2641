"""Projection on a manifold: multi-start refinement from the best points of a coarse search."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.search.coarse_to_fine import CoarseToFine, coarse_search
from manitorch.search.grid import Sensitivity
from manitorch.search.kinks import cross_kinks
from manitorch.search.refinement import Refinement, refine_again, refine_params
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
    starts, target_indices = coarse_search(manifold).starts(targets)
    return _refine_all(manifold, targets, starts, target_indices, extra_starts, method)


def project_with_restarts(
    manifold: ManifoldModel,
    targets: Tensor,
    extra_starts: Tensor | None = None,
    method: str = "gauss-newton",
) -> Refinement:
    """``project_rows`` for results that a user sees. A fit can do with a nearly best basin."""
    search = coarse_search(manifold)
    starts, target_indices = search.starts(targets)
    found = _refine_all(manifold, targets, starts, target_indices, extra_starts, method)
    cross_kinks(manifold, targets, found)
    if isinstance(search, CoarseToFine):
        _restart_ambiguous(manifold, search, targets, found, target_indices)
    else:
        restart_if_needed(manifold, targets, found)
    return found


def nearest_manifold(manifolds: Sequence[ManifoldModel], rows: Tensor) -> Tensor:
    """The index of each row's nearest manifold, on the CPU: the paper's definition of its class."""
    if len(manifolds) == 1:
        return torch.zeros(len(rows), dtype=torch.long, device="cpu")
    return torch.stack([project_rows(m, rows).cost for m in manifolds]).argmin(0).cpu()


def _refine_all(
    manifold: ManifoldModel,
    targets: Tensor,
    starts: Tensor,
    target_indices: Tensor,
    extra_starts: Tensor | None,
    method: str,
) -> Refinement:
    if extra_starts is not None:
        starts = torch.cat([extra_starts, starts])
        one_each = torch.arange(len(targets), device=starts.device)
        target_indices = torch.cat([one_each, target_indices])
    return refine_params(manifold, targets, starts, target_indices, method)


def _restart_ambiguous(
    manifold: ManifoldModel,
    search: CoarseToFine,
    targets: Tensor,
    found: Refinement,
    target_indices: Tensor,
) -> None:
    """Improve ``found`` in place where several starts survived, as a sign that none was right."""
    ambiguous = target_indices[1:][target_indices[1:] == target_indices[:-1]].unique_consecutive()
    rows = ambiguous[found.cost[ambiguous] > Sensitivity.of(manifold).negligible_cost]
    if len(rows):
        starts, owners = search.restarts(targets[rows])
        refine_again(manifold, targets, found, starts, rows[owners])
