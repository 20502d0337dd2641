"""What Lloyd's iteration minimizes: the mean of the registration error, or a quantile of it.

A loss gives its ``value`` for a set of errors, the ``costs`` of single signals, and the
``weights`` for which each cell's weighted mean lies down its gradient. It also sets the step size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_MIN_RELATIVE_ERROR = 0.05  # bounds the weight of a signal that lies on its template
OVER_RELAXATION = 1.6  # neighbours give way, so the mean of a cell moves on with its centre

# The smooth step that stands in for the quantile.
_SOFTNESS = (0.07, 0.04)  # its width over the quantile, at the first iteration and the last
_RATE = 0.75
AMPLE_SIGNALS = 256  # per template; with fewer, the step is wider and the rate lower
_QUANTILE_SIGNALS = 2**15  # enough to estimate the quantile from


@dataclass(frozen=True)
class MeanLoss:
    """The mean error to a ``power``: 2 gives Lloyd's centroids, and 1 Weiszfeld's medians."""

    power: int
    min_improvement: float | None  # the relative fall of the loss that counts as converged
    iterations = 40  # at most; it converges sooner
    free_step_factor = OVER_RELAXATION  # on the way to the mean, for centres off the manifold
    momentum = 0.0
    centre_weight = 0.0

    def value(self, errors: Tensor) -> Tensor:
        return (errors**self.power).mean()

    def costs(self, errors: Tensor, value: Tensor) -> Tensor:
        return errors**self.power

    def weights(self, errors: Tensor, value: Tensor, progress: float) -> Tensor:
        return _relative(errors, value).clamp_min(_MIN_RELATIVE_ERROR) ** (self.power - 2)

    def rate(self, progress: float) -> float:
        return 1.0


@dataclass(frozen=True)
class QuantileLoss:
    """The error that a fraction ``coverage`` of the signals stay within.

    Only signals with about that error can be won or lost, so only they have weight. Those on
    opposite sides of a cell nearly cancel, so steps need momentum. The steps are noisy, so they
    follow a fixed schedule whose rate falls to zero.
    """

    coverage: float
    signals_per_template: float
    iterations: int = 48
    min_improvement = None
    free_step_factor = 1.0
    momentum = 0.8
    centre_weight = 0.1  # a centre's own weight, over the mean weight of a cell

    def value(self, errors: Tensor) -> Tensor:
        return errors[:_QUANTILE_SIGNALS].quantile(self.coverage, interpolation="higher")

    def costs(self, errors: Tensor, value: Tensor, softness: float = 0.1) -> Tensor:
        return ((_relative(errors, value) - 1) / softness).sigmoid()

    def weights(self, errors: Tensor, value: Tensor, progress: float) -> Tensor:
        first, last = _SOFTNESS
        softness = (first + (last - first) * progress) / self._density ** (1 / 3)
        costs = self.costs(errors, value, softness)
        return costs * (1 - costs) / _relative(errors, value).clamp_min(0.2)

    def rate(self, progress: float) -> float:
        return _RATE * self._density**0.5 * (1 - progress)

    @property
    def _density(self) -> float:
        return min(self.signals_per_template / AMPLE_SIGNALS, 1)


Loss = MeanLoss | QuantileLoss


def _relative(errors: Tensor, value: Tensor) -> Tensor:
    return errors / value.clamp_min(torch.finfo(errors.dtype).tiny)
