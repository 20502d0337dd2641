"""Separating templates that a method has put on the same signal."""

import torch
from torch import Tensor

from manitorch.fitting.context import FitContext
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex

_MAX_ATTEMPTS = 12  # each step is four times the last, so the later ones reach anywhere
_DUPLICATE_DISTANCE = 1e-5  # relative to the largest norm; about 100 times float32's eps


def separate_duplicates(
    manifold: ManifoldModel, params: Tensor, context: FitContext, initial_fraction: float
) -> Tensor:
    """Jitter each duplicate, at first by ``initial_fraction`` of the way to a random point."""
    domain = manifold.domain
    for attempt in range(_MAX_ATTEMPTS if len(params) > 1 else 0):
        points = manifold.points(params)
        squared, nearest = TemplateIndex(points).search(points, 2)
        same = squared <= (_DUPLICATE_DISTANCE * points.norm(dim=1).max()) ** 2
        earlier = nearest < torch.arange(len(params), device=params.device)[:, None]
        is_duplicate = context.ranks.broadcast((same & earlier).any(1))
        if not is_duplicate.any():
            break
        # Towards a random point, so that the step stays inside the domain.
        directions = domain.difference(domain.sample(len(params), context.generator), params)
        moved = domain.apply_step(params, directions * min(initial_fraction * 4**attempt, 1))
        params = torch.where(is_duplicate[:, None], moved, params)
    return params
