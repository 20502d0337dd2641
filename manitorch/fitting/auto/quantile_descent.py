"""Lowering a quantile of the registration error, by descent on the signals at the rim of each cell.

The rim is the error that a given share of the signals stay within. Only signals near it can be won
or lost, so only they pull. Pulls from opposite sides nearly cancel, which makes plain steps very
short; momentum carries the samples on.
"""

import torch
from torch import Tensor

from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run
from manitorch.search.descent import first_step

# The schedule: the rate falls to zero over the steps, while the rim sharpens.
_STEPS, _MOMENTUM = 40, 0.8
_SOFTNESS = (0.07, 0.04)  # of the rim's radius, at the first step and the last

# Against the noise of few signals at each rim.
_RATE, _AMPLE = 2.0, 128  # the rate with so many signals a sample; fewer give noisier steps
_INERTIA = 0.1  # of the mean pull on a sample; one that few signals pull moves less
_FRESH_PER_SAMPLE, _LEAST_FRESH = 16, 512  # drawn signals replaced at each step


def outside(errors: Tensor, rim: float, softness: float = 0.1) -> Tensor:
    """A smooth step from 0 to 1 as the error passes ``rim``."""
    return ((errors / rim - 1) / softness).sigmoid()


def tightened(signals: ProjectedSignals, params: Tensor, coverage: float, run: Run) -> Tensor:
    """Samples with a lower ``coverage`` quantile of the error, or else ``params``.

    Drawn signals are replaced as it goes, since samples soon learn any set that fits in memory.
    """
    manifold, ranks, local = signals.manifold, run.ranks, run.local()
    steps, (soft, sharp) = run.max_iterations or _STEPS, _SOFTNESS
    count = ranks.count(signals.rows)
    rate = _RATE * min(count / (_AMPLE * len(params)), 1) ** 0.5
    fresh = max(_FRESH_PER_SAMPLE * len(params), _LEAST_FRESH) // ranks.size
    start, velocity = params, torch.zeros_like(params)
    for step in run.iterations(f"{len(params)} templates", _STEPS):
        signals.redraw(step * fresh, fresh, local)
        errors, nearest = signals.errors(params)
        if not (rim := _quantile(errors, coverage, run)):
            return params
        share = outside(errors, rim, soft + (sharp - soft) * step / steps)
        pulls = share * (1 - share) / (errors / rim).clamp_min(0.2)
        inertia = _INERTIA * ranks.mean(pulls) * count / len(params)
        centroids = signals.centroids(params, nearest, pulls, inertia / ranks.size, run)
        velocity = _MOMENTUM * velocity + first_step(manifold, centroids, params)
        params = ranks.share(manifold.domain.moved(params, rate * (1 - step / steps) * velocity))
    return min(start, params, key=lambda own: _quantile(signals.errors(own)[0], coverage, run))


def _quantile(errors: Tensor, share: float, run: Run) -> float:
    return float(run.ranks.gather(errors).quantile(share, interpolation="higher"))
