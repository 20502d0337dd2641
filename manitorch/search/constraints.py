"""Minimizing a quadratic model of the cost subject to a domain's constraint, by cutting planes.

The constraint is known only by its tangent planes. Each round adds the plane that the last step
crossed, so a step can follow an edge where two parts of the boundary meet.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.domain import BaseDomain

_RIDGE = 32  # in units of eps; it keeps the system solvable when two planes are the same


def constrain_step(
    domain: BaseDomain,
    params: Tensor,
    step: Tensor,
    solve_unconstrained: Callable[[Tensor], tuple[Tensor, Tensor]],
    max_step: Tensor,
) -> Tensor:
    """Replace each row of ``step`` that violates the constraint, in place.

    Given row indices, ``solve_unconstrained`` returns the model's best step and inverse Hessian.
    """
    crossed = domain.constraint_planes(params, step.clamp(-max_step, max_step), from_inside=False)
    if crossed is None:
        return step
    rows, normal, limit = crossed
    params = params[rows]
    free_step, inverse_hessian = solve_unconstrained(rows)
    # The bounds and the longest step give the first planes.
    axes = torch.eye(len(domain), device=step.device, dtype=step.dtype)
    box_normals = torch.cat([axes, -axes]).expand(len(rows), -1, -1)
    box_limits = domain.distances_to_bounds(params).minimum(max_step).flatten(1)
    normals = torch.cat([box_normals, normal[:, None]], dim=1)
    limits = torch.cat([box_limits, limit[:, None]], dim=1)
    for _ in range(len(domain) + 2):
        best_step = _solve_quadratic_program(free_step, inverse_hessian, normals, limits)
        step[rows] = best_step
        crossed = domain.constraint_planes(params, best_step, from_inside=True)
        if crossed is None:
            break
        violating, normal, limit = crossed
        rows, params, free_step, inverse_hessian = (
            values[violating] for values in (rows, params, free_step, inverse_hessian)
        )
        normals = torch.cat([normals[violating], normal[:, None]], dim=1)
        limits = torch.cat([limits[violating], limit[:, None]], dim=1)
    return step


def _solve_quadratic_program(
    free_step: Tensor, inverse_hessian: Tensor, normals: Tensor, limits: Tensor
) -> Tensor:
    """The best step with ``normals @ step <= limits``, by an active-set method on the dual."""
    info = torch.finfo(free_step.dtype)
    corrections = normals @ inverse_hessian  # how each Lagrange multiplier changes the step
    scales = (corrections * normals).sum(2, keepdim=True).clamp_min(info.tiny).sqrt()
    corrections = corrections / scales
    normals = normals / scales
    gram = corrections @ normals.mT
    free_violations = normals @ free_step[..., None] - limits[..., None] / scales
    multipliers = torch.zeros_like(free_violations)
    is_dual_feasible = torch.ones_like(multipliers[:, :1], dtype=torch.bool)
    for _ in range(2 * free_step.shape[1] + 2):
        violations = (free_violations - gram @ multipliers).masked_fill_(multipliers > 0, 0)
        worst, worst_plane = violations.max(1, keepdim=True)
        added = torch.zeros_like(multipliers, dtype=torch.bool)
        added.scatter_(1, worst_plane, (worst > 0) & is_dual_feasible)
        active = (multipliers > 0) | added
        diagonal = torch.diag_embed(~active[..., 0] + _RIDGE * info.eps)
        system = gram * (active & active.mT) + diagonal
        multipliers = torch.linalg.solve_ex(system, free_violations * active).result
        is_dual_feasible = (multipliers >= 0).all(1, keepdim=True)
        multipliers = F.relu(multipliers)
    return (free_step - (multipliers * corrections).sum(1)).nan_to_num_(0, 0, 0)
