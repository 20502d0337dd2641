"""The best step of a quadratic model that stays within a constraint.

The constraint is known only by its tangent planes. Each round adds the one that the last step
crossed, so a step can follow the edge where walls meet each other or a bound.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.domain import BaseDomain

_RIDGE = 32  # in units of eps; it lets planes repeat one another


def within_walls(
    domain: BaseDomain,
    params: Tensor,
    step: Tensor,
    unbounded: Callable[[Tensor], tuple[Tensor, Tensor]],
    reach: Tensor,
) -> Tensor:
    """Replace each ``step`` that crosses the constraint, in place.

    For some rows, ``unbounded`` gives the model's best step anywhere and its inverse curvature.
    """
    if not (wall := domain.constraint_planes(params, step.clamp(-reach, reach), from_inside=False)):
        return step
    rows, normals, limits = wall
    params, (free, inverse) = params[rows], unbounded(rows)
    axes = torch.eye(len(domain), device=step.device, dtype=step.dtype)
    planes = torch.cat([torch.cat([axes, -axes]).expand(len(rows), -1, -1), normals[:, None]], 1)
    limits = torch.cat(
        [domain.distances_to_bounds(params).minimum(reach).flatten(1), limits[:, None]], 1
    )
    for _ in range(len(domain) + 2):
        step[rows] = own = _best_step(free, inverse, planes, limits)
        if not (wall := domain.constraint_planes(params, own, from_inside=True)):
            break
        kept, normal, limit = wall
        rows, params, free, inverse = rows[kept], params[kept], free[kept], inverse[kept]
        planes = torch.cat([planes[kept], normal[:, None]], dim=1)
        limits = torch.cat([limits[kept], limit[:, None]], dim=1)
    return step


def _best_step(free: Tensor, inverse: Tensor, planes: Tensor, limits: Tensor) -> Tensor:
    """The best step with ``planes @ step <= limits``, by an active set of Lagrange multipliers."""
    pushes = planes @ inverse
    sizes = (pushes * planes).sum(2, keepdim=True).clamp_min(torch.finfo(free.dtype).tiny).sqrt()
    pushes, planes = pushes / sizes, planes / sizes
    gram, excess = pushes @ planes.mT, planes @ free[..., None] - limits[..., None] / sizes
    forces, ridge = torch.zeros_like(excess), _RIDGE * torch.finfo(free.dtype).eps
    settled = torch.ones_like(excess[:, :1], dtype=torch.bool)
    for _ in range(2 * free.shape[1] + 2):
        crossed = (excess - gram @ forces).masked_fill_(forces > 0, 0)
        worst, which = crossed.max(1, keepdim=True)
        active = (forces > 0) | torch.zeros_like(forces, dtype=torch.bool).scatter_(
            1, which, (worst > 0) & settled
        )
        system = gram * (active & active.mT) + torch.diag_embed(~active[..., 0] + ridge)
        forces = torch.linalg.solve_ex(system, excess * active).result
        settled = (forces >= 0).all(1, keepdim=True)
        forces = F.relu(forces)
    return (free - (forces * pushes).sum(1)).nan_to_num_(0, 0, 0)
