"""Lowering a quantile of the registration error, by descent on the signals at the rim of each cell.

The rim is the error that a given share of the signals stay within. Only signals near it can be won
or lost, so only they pull. Pulls from opposite sides nearly cancel, which makes plain steps very
short; momentum carries the samples on.
"""

import torch
from torch import Tensor

from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run
from manitorch.search.refinement import gauss_newton_step

# The schedule: the rate falls to zero over the steps, while the rim sharpens.
STEPS, _MOMENTUM = 48, 0.8
FEW = 128  # samples; more move so little in a step that their tangents serve for two
_SOFTNESS = (0.07, 0.04)  # of the rim's radius, at the first step and the last

# Against the noise of few signals at each rim.
_RATE, _AMPLE = 0.75, 256  # the rate with so many signals a sample; fewer give noisier steps
_INERTIA = 0.1  # of the mean pull on a sample; one that few signals pull moves less
_BATCH, _LEAST_BATCH = 64, 4096  # signals of a step, for each sample and in all

_PROBES, _MOST_BOOST = 512, 5  # signals that show how curved cells are; of the rate, for that


def outside(errors: Tensor, rim: float, softness: float = 0.1) -> Tensor:
    """A smooth step from 0 to 1 as the error passes ``rim``."""
    return ((errors / rim - 1) / softness).sigmoid()


def tightened(
    signals: ProjectedSignals, params: Tensor, coverage: float, steps: int, run: Run
) -> Tensor:
    """Samples with a lower ``coverage`` quantile of the error, or else ``params``.

    Each step sees one batch of the signals, in turn.
    """
    manifold, ranks, (soft, sharp) = signals.manifold, run.ranks, _SOFTNESS
    steps, total = run.max_iterations or steps, ranks.count(signals.rows)
    batches = max(total // max(_BATCH * len(params), _LEAST_BATCH), 1)
    size, per_sample = -(-len(signals) // batches), total / batches / len(params)
    start, velocity = params, torch.zeros_like(params)
    rate = _RATE * min(total / (_AMPLE * len(params)), 1) ** 0.5
    for step in run.iterations(f"{len(params)} templates", steps):
        batch = signals[step % batches * size :][:size]
        if step % 2 == 0 or len(params) < FEW:
            samples, tangents = manifold.tangents(params)
        else:
            samples = manifold.metric.align_phase(manifold.points(params), samples)
        errors, nearest = batch.errors(params, samples)
        if not (rim := _quantile(errors, coverage, run)):
            return params
        share = outside(errors, rim, soft + (sharp - soft) * step / steps)
        pulls = share * (1 - share) / (errors / rim).clamp_min(0.2)
        if not step:
            rate *= _boost(batch[:_PROBES], params, samples, tangents, nearest, pulls, run)
        inertia = _INERTIA * ranks.mean(pulls) * per_sample
        centroids = batch.centroids(samples, nearest, pulls, inertia / ranks.size, run)
        push = gauss_newton_step(manifold.domain, params, samples - centroids, tangents)
        velocity = _MOMENTUM * velocity + push
        params = ranks.share(
            manifold.domain.apply_step(params, rate * (1 - step / steps) * velocity)
        )
    return min(start, params, key=lambda own: _quantile(batch.errors(own)[0], coverage, run))


def _boost(
    some: ProjectedSignals,
    params: Tensor,
    samples: Tensor,
    tangents: Tensor,
    nearest: Tensor,
    pulls: Tensor,
    run: Run,
) -> float:
    """How much longer steps must be, since tangents see only a part of a curved cell's radius."""
    manifold, nearest, pulls = some.manifold, nearest[: len(some)], pulls[: len(some)]
    gaps = samples[nearest] - manifold.metric.align_phase(some.points, samples[nearest])
    steps = gauss_newton_step(manifold.domain, params[nearest], gaps, tangents[nearest])
    seen = (steps[..., None] * tangents[nearest]).sum(1)
    whole, part = (run.ranks.mean(pulls * own.square().sum(1)) for own in (gaps, seen))
    return min(whole / part, _MOST_BOOST) if part else 1.0


def _quantile(errors: Tensor, share: float, run: Run) -> float:
    return float(run.ranks.gather(errors).quantile(share, interpolation="higher"))
