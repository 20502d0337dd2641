"""Searching for the least size at which held-out signals meet a tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from manitorch.fitting.budget import Target
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run

_MOST_GROWTH = 4  # in one step; the error of a small bank says little about a large one
_ROUGH_EXCESS = 1.04  # of a rough fit's error over a full one's
_CLOSE_ENOUGH = 1.02  # ratio of a size that suffices to one that does not

Fit = Callable[[int], Tensor]  # the parameters of so many samples


class Trial(NamedTuple):
    """Samples, the quantile of their held-out errors, and the share of those within tolerance."""

    params: Tensor
    quantile: float
    reached: float


class Trials(list[Trial]):
    """The samples tried so far, each judged on the same held-out signals."""

    def __init__(self, held_out: ProjectedSignals, target: Target, run: Run) -> None:
        self._held_out, self._target, self._ranks = held_out, target, run.ranks
        self.signals, self.tolerance = run.ranks.count(held_out.rows), target.tolerance

    def judge(self, params: Tensor) -> bool:
        """Add a trial, and tell whether it meets the target."""
        errors = self._ranks.gather(self._held_out.errors(params)[0]).sort().values.cpu()
        # This rank makes the coverage of a fresh signal, not of these, come out right.
        rank = min(math.ceil(self._target.coverage * (len(errors) + 1)), len(errors))
        reached = float((errors <= self.tolerance).double().mean())
        self.append(Trial(params, float(errors[rank - 1]), reached))
        return self[-1].quantile <= self.tolerance

    def size_for(self, error: float, steepest: float = 3) -> float:
        """The size at which the last trial's quantile would be ``error``.

        Size goes like ``error ** -d`` among small cells. The power is taken from an earlier trial
        of quite another size, up to ``steepest`` times ``d``.
        """
        (params, quantile, _), power = self[-1], float(self[-1].params.shape[1])
        for other in reversed(self[:-1]):
            if 2 * len(other.params) <= len(params) and 0 < quantile < other.quantile:
                measured = math.log(len(params) / len(other.params), other.quantile / quantile)
                power = min(max(measured, 1), steepest * power)
                break
        return len(params) * min(quantile / error, 100) ** min(power, 100)

    def estimate(self, rough: Fit, least: int, most: int, largest: int) -> int:
        """A size that is about right, or the first on the way to it that is above ``largest``."""
        count = least
        while True:
            self.judge(rough(count))
            guess = round(min(max(self.size_for(self.tolerance * _ROUGH_EXCESS), least), most))
            # Errors that hardly fall yet will not be halved by a few more samples.
            wary = self.size_for(self.tolerance * _ROUGH_EXCESS, steepest=math.inf)
            if min(wary, most) <= (_MOST_GROWTH if len(self) > 1 else 1) * count:
                return guess
            if (count := _MOST_GROWTH * count) > largest:
                return count

    def close_in(self, fit: Fit, count: int, least: int, most: int) -> None:
        """Try sizes from ``count`` on, until the least that suffices is known or ``most`` fails."""
        low, high, hope = least - 1, most + 1, 0.0
        while True:
            suffices = self.judge(fit(count))
            guess = min(self.size_for(self.tolerance), _MOST_GROWTH * count)
            low, high, hope = (low, count, guess) if suffices else (count, high, hope)
            # One poor fit must not outweigh what the last good one promised.
            guess = (guess + (hope or guess)) / 2
            if high <= low + 1 or (high <= most and high <= _CLOSE_ENOUGH * max(low, guess - 0.5)):
                return
            margin = max((_CLOSE_ENOUGH - 1) * count * 0.75, 1)
            ceiling = most if high > most else high - margin
            count = max(round(min(max(guess, low + margin), ceiling)), low + 1)

    def approach(self, fit: Fit, count: int, most: int) -> None:
        """The same from below, for a fit that can only grow."""
        while not self.judge(fit(count)) and count < most:
            guess = min(self.size_for(self.tolerance, steepest=1), _MOST_GROWTH * count)
            count = min(math.ceil(max(guess, _CLOSE_ENOUGH * count)), most)

    def expected(self, count: int) -> float:
        """About the quantile that so many samples would reach, but no less than the tolerance."""
        params, quantile, _ = self[-1]
        return max(quantile * (len(params) / count) ** (1 / params.shape[1]), self.tolerance)
