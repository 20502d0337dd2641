"""Restarts across the kinks of a pattern that only shifts.

At a whole-pixel shift, all bilinear samples cross to the next pixel at once, so the cost has a
kink. With sharp detail, a local minimum can lie just on the wrong side of it.
"""

import torch
from torch import Tensor

from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern_model import PatternModel
from manitorch.search.grid import Sensitivity
from manitorch.search.refinement import Refinement, refine_again

_REACH = 0.15  # in pixels; such a minimum is rarely farther from its kink


def cross_kinks(manifold: ManifoldModel, targets: Tensor, found: Refinement) -> None:
    """Improve ``found`` in place, from the middle of the pixel beyond each kink that is near."""
    if not isinstance(manifold, PatternModel) or (kink := manifold.whole_pixel_shift()) is None:
        return
    offsets = (found.params - kink + 0.5) % 1 - 0.5
    is_inexact = found.cost > Sensitivity.of(manifold).negligible_cost
    is_near = (offsets.abs() < _REACH) & is_inexact[:, None]
    steps = -offsets - torch.full_like(offsets, 0.5).copysign(offsets)

    # Which axes to cross: each alone and, for two, both.
    crossings = torch.eye(len(kink), dtype=torch.bool, device=kink.device)
    if manifold.domain.fixed:
        crossings = crossings[manifold.domain.free_axes]
    if len(crossings) == 2:
        crossings = torch.cat([crossings, crossings.any(0, keepdim=True)])
    rows, kinds = (is_near[:, None] | ~crossings).all(2).nonzero().unbind(1)
    starts = manifold.domain.apply_step(found.params[rows], steps[rows] * crossings[kinds])
    refine_again(manifold, targets, found, starts, rows)
