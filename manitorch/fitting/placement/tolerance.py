"""The fewest templates that bring a fraction of unseen signals within a registration error.

Quick fits of growing size estimate that number. Full fits then bracket it.
"""

import functools
import math
import warnings

import torch
from torch import Tensor

from manitorch.core.limits import require_bank_fits
from manitorch.fitting.budget import ToleranceTarget
from manitorch.fitting.context import FitContext, FitResult, merge_results
from manitorch.fitting.held_out import held_out
from manitorch.fitting.placement.lattice import lattice, suits_lattice
from manitorch.fitting.placement.lloyd import effort_for, place_templates
from manitorch.fitting.placement.losses import AMPLE_SIGNALS, QuantileLoss
from manitorch.fitting.placement.signals import ProjectedSignals, draw_signals, project_signals
from manitorch.fitting.placement.size_search import SizeSearch
from manitorch.fitting.placement.sketch import sketch_manifold
from manitorch.fitting.placement.smoothing import smooth_signals
from manitorch.fitting.training_set import TrainingSet, held_capacity
from manitorch.manifolds.model import ManifoldModel

# The held-out signals that judge a size.
_HELD_OUT_FRACTION = 0.3  # a tail takes more signals to judge than a mean
_MAX_HELD_OUT = 5000  # enough to measure a coverage of 95% with a standard error of 0.3 points
_DRAWN_HELD_OUT = 8192  # evenly spread signals, which halve that standard error
_RELIABLE_HELD_OUT = 100  # with fewer signals, the standard error is over 2 points
_MIN_GIVEN = 10  # signals in all, so that three are held out

# The signals that a size is fitted to. Only those near a cell's border count, so it takes many.
_SIGNAL_RANGE = (2**14, 2**18)
_MIN_SIGNALS_PER_TEMPLATE = 32

_ZERO_EFFORT_SIZE = 4096  # for drawn signals; from here on, centres are projected only once
_QUICK_ITERATIONS = 8
_SMALL_CHANGE = 0.06  # after a smaller relative change of size, half of the iterations are enough
_LARGE_CHANGE = 0.3  # after a larger one, the fit starts over
_MAX_SIZE_IF_BLANK = 1024

# Above this many templates, a fit to drawn signals gets fewer signals and iterations. The full
# budget would take up to five times as long, and save only about 5% of the templates.
_MAX_FULL_BUDGET_SIZE = 1024


def fit_tolerance(
    named: dict[str, ManifoldModel],
    starts: list[Tensor] | None,
    training: TrainingSet | None,
    target: ToleranceTarget,
    context: FitContext,
) -> FitResult:
    """Build each manifold to the target in turn, out of what remains of the size limit."""
    results = []
    spare = target.max_size - sum(map(len, starts or []))
    for label, (name, manifold) in enumerate(named.items()):
        start = None if starts is None else starts[label]
        reserved = 0 if start is None else len(start)
        class_target = target._replace(max_size=reserved + spare // (len(named) - label))
        given = None
        if training is not None:
            if training.counts[label] < _MIN_GIVEN:
                raise ValueError(
                    f"tolerance needs at least {_MIN_GIVEN} signals a class, some to hold out; "
                    "give more, or none to draw them from the manifold"
                )
            of_class = training.of_class(label)
            given = project_signals(manifold, of_class, training.counts[label], 0, context)
        fit = functools.partial(_fit_class, manifold, start, given, class_target)
        result = context.replicate(fit)
        if result.signals < _RELIABLE_HELD_OUT:
            warnings.warn(
                f"the coverage rests on {result.signals} held-out signals and is only a rough "
                "estimate; give more signals, or none to draw them from the manifold",
                stacklevel=3,
            )
        if result.reason == "size limit":
            prefix = f"class {name!r}: " if len(named) > 1 else ""
            warnings.warn(
                f"{prefix}{len(result.params[0])} templates bring only {result.coverage:.1%} of "
                f"held-out signals within tolerance={target.tolerance}, short of "
                f"coverage={target.coverage}; raise max_size or the tolerance",
                stacklevel=3,
            )
        results.append(result)
        spare -= len(result.params[0]) - reserved
    return merge_results(results)


def _fit_class(
    manifold: ManifoldModel,
    start: Tensor | None,
    given: ProjectedSignals | None,
    target: ToleranceTarget,
    context: FitContext,
) -> FitResult:
    """Search the size that meets the target."""
    if given is None:
        validation = draw_signals(manifold, min(_DRAWN_HELD_OUT, held_capacity(manifold)), context)
    else:
        fraction = min(_HELD_OUT_FRACTION, _MAX_HELD_OUT / len(given))
        held = held_out(torch.zeros(len(given), dtype=torch.long, device="cpu"), context, fraction)
        validation, given = given[held], given[~held]
    min_size = 1 if start is None else len(start)
    max_size = target.max_size
    blank = float(manifold.metric.blank_penalty(validation.points).mean())
    if blank > 1 - target.coverage and target.tolerance < 1:
        warnings.warn(
            f"{blank:.0%} of the manifold's signals are blank, which no template can cover; leave "
            "them out of the domain, by its bounds or by where",
            stacklevel=5,
        )
        max_size = min(max_size, max(_MAX_SIZE_IF_BLANK, min_size))

    fitter = _QuantileFitter(manifold, given, start, target.coverage, context)
    search = SizeSearch(validation, target, min_size, max_size)
    search.bracket(fitter.fit, search.estimate(fitter.fit_quickly))
    best = search.best()
    reason = "tolerance met" if best.quantile <= target.tolerance else "size limit"
    measure = f"{target.coverage:g} quantile of the held-out registration error"
    quantiles = [trial.quantile for trial in search.trials]
    return FitResult([best.params], quantiles, measure, reason, len(validation), best.coverage)


class _QuantileFitter:
    """Fits one size after another, to ``given`` signals or else to uniform ones."""

    def __init__(
        self,
        manifold: ManifoldModel,
        given: ProjectedSignals | None,
        start: Tensor | None,
        coverage: float,
        context: FitContext,
    ) -> None:
        self._manifold = manifold
        self._given = given
        self._start = start
        self._coverage = coverage
        self._context = context
        self._last: tuple[Tensor, ProjectedSignals] | None = None

    def fit_quickly(self, count: int) -> Tensor:
        """A fit that only tells what error a full one would reach."""
        signals = self._signals(max(_MIN_SIGNALS_PER_TEMPLATE * count, 1024), count, 0)
        loss = QuantileLoss(self._coverage, len(signals) / count, _QUICK_ITERATIONS)
        return place_templates(signals, self._start, count, loss, 0, self._context)[0]

    def fit(self, count: int) -> Tensor:
        """A full fit. It continues from the last one, if that is of a similar size."""
        remedy = "raise the tolerance or lower max_size"
        require_bank_fits(count, self._manifold.length, self._manifold.domain.low, remedy=remedy)
        effort = effort_for(count, _ZERO_EFFORT_SIZE) if self._given is None else 1.0
        change = math.inf if self._last is None else abs(len(self._last[0]) / count - 1)
        start = self._start
        if start is None and effort < 1 and suits_lattice(self._manifold, count, self._context):
            start = lattice(self._manifold, count)[0]
            if not effort:
                return start
        budget_factor = min(_MAX_FULL_BUDGET_SIZE / count, 1) if self._given is None else 1
        if self._last is None or change > _LARGE_CHANGE:
            fewest, most = _SIGNAL_RANGE
            wanted = min(max(AMPLE_SIGNALS * count, fewest), round(budget_factor * most))
            signals = self._signals(max(wanted, _MIN_SIGNALS_PER_TEMPLATE * count), count, effort)
        else:
            start, signals = self._last
            start = _prune(signals, start, count)
        iterations = max(round(budget_factor**2 * QuantileLoss.iterations), _QUICK_ITERATIONS)
        if change <= _SMALL_CHANGE:
            iterations //= 2
        loss = QuantileLoss(self._coverage, len(signals) / count, iterations)
        try_swaps = change > _LARGE_CHANGE
        params = place_templates(signals, start, count, loss, effort, self._context, try_swaps)[0]
        self._last = (params, signals)
        return params

    def _signals(self, wanted: int, count: int, effort: float) -> ProjectedSignals:
        if self._given is not None:
            return smooth_signals(self._given[:wanted], count, self._context)
        sketch = sketch_manifold(self._manifold, effort, self._context)
        return draw_signals(sketch, wanted, self._context)


def _prune(signals: ProjectedSignals, params: Tensor, count: int) -> Tensor:
    """At most ``count`` of the templates: those with the most signals in their cells."""
    if len(params) <= count:
        return params
    nearest = signals[: 2**16].match(signals.manifold.points(params))[1]
    return params[nearest.bincount(minlength=len(params)).topk(count).indices]
