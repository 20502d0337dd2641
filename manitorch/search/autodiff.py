"""The cost of a projection, and its first two derivatives by ``torch.func``."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel

Costs = Callable[[Tensor], Tensor]  # (B,) values, each of its own row of (B, k) unknowns


def half_costs(manifold: ManifoldModel, rows: Tensor, params: Tensor) -> Tensor:
    """Half the squared distance of each row from the point at its parameters."""
    return manifold.metric.smooth_cost(rows, manifold.differentiable_points(params)) / 2


def gradient_of(costs: Costs, unknowns: Tensor) -> Tensor:
    """The ``(B, k)`` gradients, which autograd can differentiate by whatever else the costs use."""
    return torch.func.grad(lambda at: costs(at).sum())(unknowns)


@torch.no_grad()
def gradient_and_hessian(costs: Costs, unknowns: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, k)`` and ``(B, k, k)``, without a graph."""
    gradient, pull_back = torch.func.vjp(functools.partial(gradient_of, costs), unknowns)[:2]
    axes = torch.eye(unknowns.shape[1], device=unknowns.device, dtype=unknowns.dtype)
    return gradient, torch.stack([pull_back(axis.expand_as(unknowns))[0] for axis in axes], dim=1)


def attach_derivative(solution: Tensor, inverse_hessian: Tensor, gradient: Tensor) -> Tensor:
    """The solution, plus a zero that has the derivative ``-H^-1 dg``."""
    return solution - times(inverse_hessian, gradient - gradient.detach())


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """A batch of matrix-vector products, which TF32 does not round."""
    return (matrices * vectors[:, None]).sum(2)
