"""A smoothed bootstrap: a small training set is enlarged by jittered copies of its signals.

Templates fitted to a few signals sit on those very signals, and crowd where chance has clustered
them. So isolated signals are drawn more often than clustered ones nearby, and each draw is moved
along the manifold by a random mix of the steps to its neighbours.
"""

import torch

from manitorch.fitting.context import FitContext
from manitorch.fitting.placement.signals import ProjectedSignals
from manitorch.search.grid import Sensitivity

_MAX_DRAWS = 2048  # a training set of this size needs no smoothing
_MAX_VALUES = 2**26
_DENSITY_NEIGHBOURS = 5  # their distances estimate the local density
_STEP_NEIGHBOURS = 10  # enough steps to span the directions in which the signals spread
_BANDWIDTH = 0.5  # fraction of a step to a neighbour; longer moves would blur real clusters


def smooth_signals(
    signals: ProjectedSignals, templates: int, context: FitContext
) -> ProjectedSignals:
    """The signals, resampled if they are too few for this number of ``templates``."""
    manifold = signals.manifold
    known = signals.params
    copies = min(_MAX_DRAWS, _MAX_VALUES // manifold.length) // len(known)
    # With a template to spare for each distinct signal, the templates should be those signals.
    if copies < 2 or len(known.unique(dim=0)) <= templates:
        return signals
    steps = manifold.domain.difference(known[None], known[:, None])
    gaps, neighbours = (steps / Sensitivity.of(manifold).length_scale).norm(dim=2).sort(stable=True)
    spacing = gaps[:, :_DENSITY_NEIGHBOURS].mean(1)
    # Density is evened out over about two cells; changes on a larger scale are taken as real.
    nearby = neighbours[:, : max(2 * len(known) // templates, 3 * _DENSITY_NEIGHBOURS)]
    weights = (spacing / spacing[nearby].mean(1)).nan_to_num(1).clamp(1 / 3, 3)
    cumulative = weights.cpu().cumsum(0)  # CUDA's deterministic mode may refuse it for floats
    draws = copies * len(known)
    quantiles = (context.order(draws).to(cumulative) + 0.5) / draws
    sources = torch.searchsorted(cumulative / cumulative[-1], quantiles).to(known.device)
    steps = steps[sources[:, None], neighbours[sources, 1 : _STEP_NEIGHBOURS + 1]]
    mixes = context.normal(*steps.shape[:2], 1).to(steps) * _BANDWIDTH / steps.shape[1] ** 0.5
    params = manifold.domain.apply_step(known[sources], (mixes * steps).sum(1))
    points = manifold.points(params)
    residuals = signals.rows - signals.points
    return ProjectedSignals(manifold, points + residuals[sources], points, params)
