"""Parting samples that a method has left on the same signal."""

import torch
from torch import Tensor

from manitorch.fitting.state.run import Run
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex

_NUDGES = 12  # each is four times the last, so the later ones reach anywhere
_SAME = 1e-5  # of the largest norm; a hundred times the rounding of float32


def separated(manifold: ManifoldModel, params: Tensor, run: Run, reach: float) -> Tensor:
    """Move samples that repeat an earlier one, at first by ``reach`` times the domain's width."""
    domain = manifold.domain
    for nudge in range(_NUDGES if len(params) > 1 else 0):
        points = manifold.points(params)
        squared, nearest = TemplateIndex(points).search(points, 2)
        same = squared <= (_SAME * points.norm(dim=1).max()) ** 2
        earlier = nearest < torch.arange(len(params), device=params.device)[:, None]
        repeats = run.ranks.share((same & earlier).any(1))
        if not repeats.any():
            break
        # Towards a random point, so that the step stays inside the domain.
        towards = domain.difference(domain.sample(len(params), run.generator), params)
        moved = domain.apply_step(params, towards * min(reach * 4**nudge, 1))
        params = torch.where(repeats[:, None], moved, params)
    return params
