"""As few samples as bring a share of unseen signals within a registration error."""

import functools
import math
import warnings

import torch
from torch import Tensor

from manitorch.fitting.auto.exchange import Loss, placed
from manitorch.fitting.auto.quantile_descent import outside, tightened
from manitorch.fitting.auto.registration import LEAST_SIGNALS
from manitorch.fitting.auto.smoothing import smoothed
from manitorch.fitting.budget import Target
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Outcome, Run, merged
from manitorch.fitting.state.training import Training, draw_training, held_capacity
from manitorch.manifolds.embedding import Embedding

# The signals that judge a size.
_HELD_OUT = 0.3  # a tail takes more signals to judge than a mean
_MOST_HELD_OUT = 5000  # these give a coverage of 95% a standard error of 0.3 points
_RELIABLE_FROM = 100  # fewer give one of over 2 points
_LEAST_SIGNALS = 10  # in all, so that three are held out

# The search over sizes.
_MOST_GROWTH = 4  # in one step; the error of a small bank says little about a large one
_CLOSE_ENOUGH = 1.04  # ratio of a size that suffices to one that does not

_SIGNALS_PER_SAMPLE = 256  # only those near a cell's rim count, so it takes many


def each_to_tolerance(
    named: dict[str, Embedding],
    start: list[Tensor] | None,
    given: Training | None,
    target: Target,
    run: Run,
) -> Outcome:
    """Build each manifold to the target in turn, out of what is left of its size limit."""
    outcomes, room = [], target.max_size
    for label, (name, manifold) in enumerate(named.items()):
        if given is None:
            draws = [held_capacity(manifold)]
            training = draw_training([manifold], draws, run.ranks, run.generator)
        else:
            training = given.of_class(label)
        own, left = None if start is None else start[label], len(named) - label
        share = room // left
        if start is not None:
            share = len(start[label]) + (room - sum(map(len, start[label:]))) // left
        outcome = _to_tolerance(manifold, own, training, target._replace(max_size=share), run)
        if outcome.reason == "size limit":
            whose = f"class {name!r}: " * (len(named) > 1)
            warnings.warn(
                f"{whose}{share} templates bring only {outcome.coverage:.1%} of held-out signals "
                f"within tolerance={target.tolerance}, short of coverage={target.coverage}; "
                "raise max_size or the tolerance",
                stacklevel=3,
            )
        outcomes.append(outcome)
        room -= len(outcome.params[0])
    return merged(outcomes)


def _to_tolerance(
    manifold: Embedding,
    start: Tensor | None,
    training: Training,
    target: Target,
    run: Run,
) -> Outcome:
    """Search the size that meets the target."""
    tolerance, coverage, max_size = target
    if training.counts[0] < _LEAST_SIGNALS:
        raise ValueError(
            f"tolerance needs at least {_LEAST_SIGNALS} signals a class, some to hold out; "
            "pass more, or None to draw them from the manifold"
        )
    signals = ProjectedSignals.of(manifold, training, training.counts[0], run)
    split = min(math.ceil(_HELD_OUT * len(signals)), _MOST_HELD_OUT // run.ranks.size)
    held_out, signals = signals[:split], signals[split:]

    count = 1 if start is None else len(start)
    short, enough, quantiles = start, None, []
    loss: Loss = torch.square
    # The search over sizes ends by itself; the iteration limit applies within each size.
    while True:
        params = _fitted(signals, short, count, loss, coverage, run)
        errors = run.ranks.gather(held_out.errors(params)[0]).sort().values.cpu()
        # This rank makes the coverage of a fresh signal, not of these, come out right.
        rank = min(math.ceil(coverage * (len(errors) + 1)), len(errors))
        quantiles.append(float(errors[rank - 1]))
        reached = float((errors <= tolerance).double().mean())
        if quantiles[-1] <= tolerance:
            enough = params, reached
        else:
            short = params
        low = 0 if short is None else len(short)
        high = max_size + 1 if enough is None else len(enough[0])
        if high <= low + 1 or (enough is not None and high <= _CLOSE_ENOUGH * low):
            break
        # The error falls like size ** (-1 / d), which tells where to look next.
        growth = min(quantiles[-1] / tolerance, _MOST_GROWTH) ** len(manifold.domain)
        guess = count * min(growth, _MOST_GROWTH)
        margin = (_CLOSE_ENOUGH - 1) * low if enough is None else (high - low) / 4
        ceiling = max_size if enough is None else high - max(margin, 1)
        count = round(min(max(guess, low + max(margin, 1)), ceiling))
        # A step far below the errors would be flat, so it sits where they are expected.
        expected = quantiles[-1] * (len(params) / count) ** (1 / len(manifold.domain))
        loss = functools.partial(outside, rim=max(expected, tolerance))

    if len(errors) < _RELIABLE_FROM:
        warnings.warn(
            f"the coverage rests on {len(errors)} held-out signals and is only a rough estimate; "
            "pass more signals, or None to draw them from the manifold",
            stacklevel=4,
        )
    params, reached = enough or (params, reached)
    reason = "size limit" if enough is None else "tolerance met"
    measure = f"{coverage:g} quantile of the held-out registration error"
    return Outcome([params], quantiles, measure, reason, len(errors), reached)


def _fitted(
    signals: ProjectedSignals,
    start: Tensor | None,
    count: int,
    loss: Loss,
    coverage: float,
    run: Run,
) -> Tensor:
    signals = signals[: max(_SIGNALS_PER_SAMPLE * count, LEAST_SIGNALS) // run.ranks.size]
    signals = smoothed(signals, count, run)
    return tightened(signals, placed(signals, start, count, loss, run)[0], coverage, run)
