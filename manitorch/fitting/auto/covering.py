"""Samples that keep a quantile of the registration error low, for one count after another."""

import functools

import torch
from torch import Tensor

from manitorch.fitting.auto.exchange import placed
from manitorch.fitting.auto.quantile_descent import FEW, STEPS, outside, tightened
from manitorch.fitting.auto.registration import LEAST_SIGNALS
from manitorch.fitting.auto.smoothing import smoothed
from manitorch.fitting.auto.start import spread
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run
from manitorch.fitting.state.sketch import sketched
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import build_index

_SIGNALS_PER_SAMPLE = 256  # only those near a cell's rim count, so it takes many
_LEADING, _MIXED = 256, 64  # coordinates of the sketch of drawn signals
_ROUGH_STEPS = 6
_KEPT = 0.97  # by a round of thinning, so that neighbours seldom go together
_SMALL_CHANGE, _LARGE_CHANGE = 0.06, 0.3  # of the count: half of the steps do, or it starts over


class Covering:
    """Fits to ``given`` signals, or to uniform ones that it draws as they are needed."""

    def __init__(
        self,
        manifold: ManifoldModel,
        given: ProjectedSignals | None,
        start: Tensor | None,
        coverage: float,
        run: Run,
    ) -> None:
        self._given, self._start, self._coverage, self._run = given, start, coverage, run
        self._manifold = sketched(manifold, _LEADING, _MIXED, run) if given is None else manifold
        self._drawn = manifold.domain.low.new_empty(0, self._manifold.length)
        self._seed, self._last = run.local().seed(), manifold.domain.quasi_random(0)

    def rough(self, count: int) -> Tensor:
        """A quick fit, which tells what error a full one would reach."""
        signals = self._signals(count, _SIGNALS_PER_SAMPLE // 4)
        params = spread(signals, self._start, count, self._run)
        return tightened(signals, params, self._coverage, _ROUGH_STEPS, self._run)

    def full(self, count: int, rim: float) -> Tensor:
        """A fit for errors of about ``rim``. It goes on from the last one, if near in size."""
        signals, run = self._signals(count, _SIGNALS_PER_SAMPLE), self._run
        change = abs(len(self._last) / count - 1)
        if change > _LARGE_CHANGE and self._given is None and count >= FEW:
            # For so many among uniform signals, exchanges add nothing to the descent.
            params = spread(signals, self._start, count, run)
        elif change > _LARGE_CHANGE:
            some = signals[: max(64 * count, 2 * LEAST_SIGNALS) // run.ranks.size]
            params = placed(some, self._start, count, functools.partial(outside, rim=rim), run)[0]
        elif count < len(self._last):
            params = _thinned(signals, self._last, count, rim, run)
        else:
            params = spread(signals, self._last, count, run)
        steps = STEPS // 2 if change <= _SMALL_CHANGE and count >= FEW else STEPS
        self._last = tightened(signals, params, self._coverage, steps, run)
        return self._last

    def _signals(self, count: int, per_sample: int) -> ProjectedSignals:
        needed = per_sample * max(count, 64) // self._run.ranks.size
        if self._given is not None:
            return smoothed(self._given[:needed], count, self._run)
        with self._run.ranks.together():
            if needed > len(self._drawn):
                params = self._manifold.domain.quasi_random(needed, self._seed)[len(self._drawn) :]
                self._drawn = torch.cat([self._drawn, self._manifold.points(params)])
        return ProjectedSignals(self._manifold, self._drawn, self._drawn, None)


def _thinned(signals: ProjectedSignals, params: Tensor, count: int, rim: float, run: Run) -> Tensor:
    """The ``count`` samples without which the most signals would fall beyond the ``rim``."""
    points, some = signals.manifold.points(params), signals.points[: 64 * len(params)]
    while len(params) > count:
        squared, nearest = build_index(signals.manifold, points).search(some, 2)
        lost = outside(squared.sqrt(), rim).diff(dim=1)[:, 0]
        worth = run.ranks.sum(torch.zeros_like(params[:, 0]).index_add_(0, nearest[:, 0], lost))
        kept = worth.topk(max(count, int(_KEPT * len(params)))).indices.sort().values
        params, points = params[kept], points[kept]
    return params
