"""A few signals, redrawn as many where unseen ones are likely to fall.

Samples fitted to a few signals sit on those very signals, and crowd where chance has bunched them.
So lone signals are drawn more often than bunched ones nearby, and each draw is moved along the
manifold by a random mix of the steps to its neighbours.
"""

import torch

from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run
from manitorch.search.grid import Sensitivity

_MOST_DRAWS, _MOST_VALUES = 2048, 2**26  # as many given signals are smooth enough by themselves
_BUNCH = 5  # nearest signals, whose distances tell how crowded a place is
_NEIGHBOURS = 10  # enough steps to span the directions in which the signals spread
_BANDWIDTH = 0.5  # of such a step; longer moves would blur real clusters


def smoothed(signals: ProjectedSignals, samples: int, run: Run) -> ProjectedSignals:
    """The signals to fit so many ``samples`` to: redrawn if they are few, or else as they are."""
    manifold, own = signals.manifold, signals.params
    if own is None:
        return signals
    known, local = run.ranks.gather(own), run.local()
    copies = min(_MOST_DRAWS, _MOST_VALUES // signals.rows.shape[1]) // len(known)
    # With a sample to spare for each distinct signal, the samples should be those signals.
    if copies < 2 or len(known.unique(dim=0)) <= samples:
        return signals
    steps = manifold.domain.difference(known[None], own[:, None])
    gaps, near = (steps / Sensitivity.of(manifold).length_scale).norm(dim=2).sort(stable=True)
    room = gaps[:, :_BUNCH].mean(1)
    # Density is evened out over about two cells; changes on a larger scale are taken as real.
    around = near[:, : max(2 * len(known) // samples, 3 * _BUNCH)]
    usual = run.ranks.gather(room)[around].mean(1)
    if not (draws := copies * len(own)):
        return signals
    chances = (room / usual).nan_to_num(1).clamp(1 / 3, 3).cumsum(0)
    marks = (torch.arange(draws, device=room.device) + 0.5) / draws
    sources = torch.searchsorted(chances / chances[-1], marks.to(chances))
    steps = steps[sources[:, None], near[sources, 1 : _NEIGHBOURS + 1]]
    mixes = local.normal(*steps.shape[:2], 1).to(steps) * _BANDWIDTH / steps.shape[1] ** 0.5
    params = manifold.domain.apply_step(own[sources], (mixes * steps).sum(1))
    points, residuals = manifold.points(params), signals.rows - signals.points
    return ProjectedSignals(manifold, points + residuals[sources], points, params)
