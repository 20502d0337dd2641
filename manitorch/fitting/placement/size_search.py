"""Searching for the smallest bank that brings held-out signals within a tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from manitorch.fitting.budget import ToleranceTarget
from manitorch.fitting.placement.signals import ProjectedSignals

_MAX_GROWTH = 4  # factor between trial sizes; a small bank says little about a large one
_QUICK_EXCESS = 1.06  # a quick fit's error, relative to a full fit's
_PRECISION = 1.02  # the ratio of a size that suffices to one that does not, at which to stop

Fit = Callable[[int], Tensor]  # takes a maximum template count; gives the templates' parameters


class Trial(NamedTuple):
    """Templates, the quantile of their held-out errors, and the fraction within the tolerance."""

    params: Tensor
    quantile: float
    coverage: float


class SizeSearch:
    """The ``trials`` so far, each validated on the same held-out signals."""

    def __init__(
        self, held_out: ProjectedSignals, target: ToleranceTarget, min_size: int, max_size: int
    ) -> None:
        self._held_out = held_out
        self._target = target
        self._min_size = min_size
        self._max_size = max_size
        self.trials: list[Trial] = []

    def estimate(self, fit_quickly: Fit) -> int:
        """A rough estimate of the number of templates needed, from quick fits of growing size."""
        count = self._min_size
        error = self._target.tolerance * _QUICK_EXCESS
        while True:
            self._validate(fit_quickly(count))
            # While the error falls slowly, the size needed may be far larger: cap no exponent.
            upper_guess = min(self._size_for(error, max_exponent_ratio=math.inf), self._max_size)
            if upper_guess <= (_MAX_GROWTH if len(self.trials) > 1 else 1) * count:
                return round(min(max(self._size_for(error), self._min_size), self._max_size))
            count = min(_MAX_GROWTH * count, self._max_size)

    def bracket(self, fit: Fit, count: int) -> None:
        """Try sizes from ``count`` on, until the smallest that suffices is known, or none does."""
        limit = self._max_size
        low = self._min_size - 1  # the largest size that is known to fall short
        high = limit + 1  # the smallest that is known to suffice
        last_good_guess = 0.0
        while True:
            suffices = self._validate(fit(count))
            guess = min(self._size_for(self._target.tolerance), _MAX_GROWTH * count)
            if suffices:
                high = count
                last_good_guess = guess
            else:
                low = count
            # Average with the last passing trial's estimate, so that one poor fit counts less.
            guess = (guess + (last_good_guess or guess)) / 2
            if high <= low + 1 or (high <= limit and high <= _PRECISION * max(low, guess - 0.5)):
                return
            margin = max((_PRECISION - 1) * count * 0.75, 1)
            ceiling = limit if high > limit else high - margin
            count = max(round(min(max(guess, low + margin), ceiling)), low + 1)

    def best(self) -> Trial:
        """The smallest trial that meets the target, or else the last one."""
        enough = [t for t in reversed(self.trials) if t.quantile <= self._target.tolerance]
        return min(enough, key=lambda trial: len(trial.params), default=self.trials[-1])

    def _validate(self, params: Tensor) -> bool:
        """Add a trial, and tell whether it meets the target."""
        errors = self._held_out.match(self._held_out.manifold.points(params))[0].sort().values.cpu()
        # The split-conformal rank, which gives the target coverage on unseen signals.
        rank = min(math.ceil(self._target.coverage * (len(errors) + 1)), len(errors))
        coverage = float((errors <= self._target.tolerance).double().mean())
        self.trials.append(Trial(params, float(errors[rank - 1]), coverage))
        return self.trials[-1].quantile <= self._target.tolerance

    def _size_for(self, error: float, max_exponent_ratio: float = 3) -> float:
        """The size at which the last trial's quantile would be ``error``.

        A large bank's size is proportional to ``error ** -d``, for ``d`` parameters. The exponent
        is measured against an earlier trial of at most half the size, if there is one, and is
        capped at ``max_exponent_ratio * d``.
        """
        params, quantile, _ = self.trials[-1]
        exponent = float(params.shape[1])
        for other in reversed(self.trials[:-1]):
            if 2 * len(other.params) <= len(params) and 0 < quantile < other.quantile:
                measured = math.log(len(params) / len(other.params), other.quantile / quantile)
                exponent = min(max(measured, 1), max_exponent_ratio * exponent)
                break
        return len(params) * min(quantile / error, 100) ** min(exponent, 100)
