"""A smooth stand-in for the classification error, and the optimizer that lowers it.

Scores are minus the squared distances over a temperature, and ``p`` is the soft-max probability
of a signal's true class. The loss is ``-log(p + floor)``. The floor keeps a signal that is far on
the wrong side, such as one with a wrong label, from dragging the templates after it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam

_MIN_LOG_PROBABILITY = -30  # subnormal numbers are slow on a CPU
_SQUARE_DECAY = 0.99  # Adam's second beta


def softmax_loss(scores: Tensor, is_true: Tensor, floor: float, dim: int) -> tuple[Tensor, Tensor]:
    """Each signal's loss, and minus its derivative by each score.

    ``is_true`` marks the scores along ``dim`` that belong to the signal's class.
    """
    probabilities = scores.log_softmax(dim).clamp_min_(_MIN_LOG_PROBABILITY).exp_()
    true = probabilities * is_true
    false = probabilities.sub_(true)
    # The two sides are summed apart, since ``1 - p`` would be mostly rounding near ``p = 1``.
    right = true.sum(dim, keepdim=True)
    wrong = false.sum(dim, keepdim=True)
    floored = right + floor
    negative_gradients = true.mul_(wrong / floored).addcmul_(false, right / floored, value=-1)
    return floored.log_().neg_(), negative_gradients


class Adam:
    """Turns gradients into Adam's steps at a rate of 1, which a caller scales and applies.

    It wraps torch's functional form, since ``torch.optim.Adam`` imports the compiler.
    """

    def __init__(self, params: Sequence[Tensor], momentum: float, eps: float) -> None:
        self._means = [torch.zeros_like(values) for values in params]
        self._squares = [torch.zeros_like(values) for values in params]
        self._counts = [torch.zeros((), device="cpu") for _ in params]
        self._momentum = momentum
        self._eps = eps

    def steps(self, gradients: list[Tensor]) -> list[Tensor]:
        """The step for each gradient, which goes against it."""
        steps = [torch.zeros_like(gradient) for gradient in gradients]
        adam(
            steps,
            gradients,
            exp_avgs=self._means,
            exp_avg_sqs=self._squares,
            max_exp_avg_sqs=[],
            state_steps=self._counts,
            amsgrad=False,
            beta1=self._momentum,
            beta2=_SQUARE_DECAY,
            lr=1.0,
            weight_decay=0,
            eps=self._eps,
            maximize=False,
        )
        return steps
