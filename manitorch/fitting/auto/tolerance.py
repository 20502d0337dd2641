"""As few samples as bring a share of unseen signals within a registration error.

Rough fits of growing size tell what size to try. Full fits then close in on the least that does.
"""

import math
import warnings

from torch import Tensor

from manitorch.core.limits import require_bank_fits
from manitorch.fitting.auto.covering import Covering
from manitorch.fitting.auto.sizes import Trials
from manitorch.fitting.budget import Target
from manitorch.fitting.large.growth import Aim, Growth
from manitorch.fitting.large.lattice import lattice, lattice_if_flat
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Outcome, Run, merged
from manitorch.fitting.state.training import Training, held_capacity
from manitorch.manifolds.model import ManifoldModel

# The signals that judge a size.
_HELD_OUT = 0.3  # a tail takes more signals to judge than a mean
_MOST_HELD_OUT = 5000  # these give a coverage of 95% a standard error of 0.3 points
_DRAWN_HELD_OUT = 8192  # spread evenly, they halve that
_RELIABLE_FROM = 100  # fewer give one of over 2 points
_LEAST_SIGNALS = 10  # in all, so that three are held out

# Drawn signals beyond so many samples are left to cells that grow, which need a tenth more.
_LARGE = 1024
_TAIL_POWER, _SIGNALS_PER_SAMPLE = 8, 32


def each_to_tolerance(
    named: dict[str, ManifoldModel],
    start: list[Tensor] | None,
    given: Training | None,
    target: Target,
    run: Run,
) -> Outcome:
    """Build each manifold to the target in turn, out of what is left of its size limit."""
    outcomes, room = [], target.max_size
    for label, (name, manifold) in enumerate(named.items()):
        training = None if given is None else given.of_class(label)
        own, left = None if start is None else start[label], len(named) - label
        share = room // left
        if start is not None:
            share = len(start[label]) + (room - sum(map(len, start[label:]))) // left
        outcome = _to_tolerance(manifold, own, training, target._replace(max_size=share), run)
        if outcome.reason == "size limit":
            whose = f"class {name!r}: " * (len(named) > 1)
            warnings.warn(
                f"{whose}{len(outcome.params[0])} templates bring only {outcome.coverage:.1%} of "
                f"held-out signals within tolerance={target.tolerance}, short of "
                f"coverage={target.coverage}; raise max_size or the tolerance",
                stacklevel=3,
            )
        outcomes.append(outcome)
        room -= len(outcome.params[0])
    return merged(outcomes)


def _to_tolerance(
    manifold: ManifoldModel,
    start: Tensor | None,
    training: Training | None,
    target: Target,
    run: Run,
) -> Outcome:
    """Search the size that meets the target."""
    held_out, given = _held_out(manifold, training, run)
    count = least = 1 if start is None else len(start)
    blank = run.ranks.mean(manifold.metric.blank_penalty(held_out.points))
    if blank > 1 - target.coverage and target.tolerance < 1:
        warnings.warn(
            f"{blank:.0%} of the manifold's signals are blank, which no template can cover; leave "
            "them out of the domain, by its bounds or by where",
            stacklevel=4,
        )
        target = target._replace(max_size=min(target.max_size, max(_LARGE, least)))
    trials, most = Trials(held_out, target, run), target.max_size
    largest = most if given is not None else min(most, _LARGE)
    if count <= largest:
        covering = Covering(manifold, given, start, target.coverage, run)
        if (count := trials.estimate(covering.rough, least, most, largest)) <= largest:
            trials.close_in(lambda n: covering.full(n, trials.expected(n)), count, least, largest)
    if largest < most and all(trial.quantile > target.tolerance for trial in trials):
        _large(manifold, trials, start, min(max(count, largest + 1), most), target, run)

    if trials.signals < _RELIABLE_FROM:
        warnings.warn(
            f"the coverage rests on {trials.signals} held-out signals and is only a rough "
            "estimate; pass more signals, or None to draw them from the manifold",
            stacklevel=4,
        )
    enough = [trial for trial in reversed(trials) if trial.quantile <= target.tolerance]
    params, _, reached = min(enough, key=lambda trial: len(trial.params), default=trials[-1])
    reason = "tolerance met" if enough else "size limit"
    measure = f"{target.coverage:g} quantile of the held-out registration error"
    quantiles = [trial.quantile for trial in trials]
    return Outcome([params], quantiles, measure, reason, trials.signals, reached)


def _held_out(
    manifold: ManifoldModel, training: Training | None, run: Run
) -> tuple[ProjectedSignals, ProjectedSignals | None]:
    """The signals that judge, and the rest of any that were given."""
    if training is None:
        count = min(_DRAWN_HELD_OUT // run.ranks.size, held_capacity(manifold))
        params = manifold.domain.quasi_random(count, run.local().seed())
        with run.ranks.together():
            rows = manifold.points(params)
        return ProjectedSignals(manifold, rows, rows, None), None
    if training.counts[0] < _LEAST_SIGNALS:
        raise ValueError(
            f"tolerance needs at least {_LEAST_SIGNALS} signals a class, some to hold out; "
            "pass more, or None to draw them from the manifold"
        )
    signals = ProjectedSignals.of(manifold, training, training.counts[0], run)
    split = min(math.ceil(_HELD_OUT * len(signals)), _MOST_HELD_OUT // run.ranks.size)
    return signals[:split], signals[split:]


def _large(
    manifold: ManifoldModel,
    trials: Trials,
    start: Tensor | None,
    count: int,
    target: Target,
    run: Run,
) -> None:
    """Search from ``count`` on, among lattices if they suit the manifold, or by growing cells."""

    def require_room(size: int) -> None:
        with run.ranks.together():
            require_bank_fits(size, manifold.length, manifold.domain.low)

    def gridded(size: int) -> Tensor:
        require_room(size)
        return lattice(manifold, size, run)[0]

    def grown(size: int) -> Tensor:
        require_room(size)
        with run.ranks.together():
            growth.grow(size)
            params = growth.params()
        return run.ranks.share(params)

    require_room(count)
    if start is None and lattice_if_flat(manifold, count, run) is not None:
        trials.close_in(gridded, count, _LARGE + 1, target.max_size)
    else:
        # Cells only grow in number, and rough fits may have asked for half as many again.
        count = max(count // 2, 1 if start is None else len(start))
        aim = Aim(_TAIL_POWER, target.coverage, _SIGNALS_PER_SAMPLE)
        growth = Growth.towards(manifold, count, start, aim, run)
        trials.approach(grown, count, target.max_size)
