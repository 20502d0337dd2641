"""Choosing how many templates tell classes apart, by a short trial of each size.

More templates hardly ever classify worse, and few held-out signals are a noisy judge. So the
largest size stays, unless those signals show that a smaller one is as good.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.matmul import products
from manitorch.fitting.context import FitContext
from manitorch.fitting.held_out import held_out, positions_in_class
from manitorch.fitting.learning.examples import make_examples
from manitorch.fitting.learning.templates import trial_margins
from manitorch.fitting.ranks import Ranks
from manitorch.manifolds.base import Manifold, model_of

_MAX_PER_CLASS = 500  # signals in the trial; the hundred held out of them are enough
_MAX_LOSS = 0.005  # of accuracy, that a smaller size may cost
_STANDARD_ERRORS = 2  # by which its loss must stay below that
_MIN_HELD_OUT = 20  # fewer may all be easy by chance, and so hide what a smaller size loses


class SizeChoice(NamedTuple):
    """The size, and the accuracy of each that was tried on so many held-out signals."""

    size: int
    accuracies: dict[int, float]
    held_out: int


def choose_size(
    manifolds: Sequence[Manifold], signals: Tensor, labels: Tensor, sizes: Sequence[int], seed: int
) -> SizeChoice:
    """One of the rising ``sizes``, for ``learn`` on these signals. ``labels`` are on the CPU."""
    context = FitContext(Ranks(), torch.Generator().manual_seed(seed))
    is_used = positions_in_class(labels, context.order(len(labels))) < _MAX_PER_CLASS
    signals, labels = signals[is_used.to(signals.device)], labels[is_used]
    held = held_out(labels, context)
    count = int(held.sum())
    if count < _MIN_HELD_OUT:
        return SizeChoice(sizes[-1], {}, count)

    space = model_of(manifolds[0]).space
    with devices.no_grad_call(space.device):
        rows = space.prepare(signals)
        is_held = held.to(rows.device)
        examples = make_examples(manifolds, rows[~is_held], labels[~held], sizes[-1], context)
        points = products(rows[is_held] - examples.origin, examples.axes)
        validation = (points, labels[held].to(rows.device))
        counts = ([size // len(manifolds)] * len(manifolds) for size in sizes)
        trial = (validation, space.metric.unit_norm, context)
        margins = torch.stack([trial_margins(examples, each, *trial) for each in counts]).cpu()
    accuracies = (margins > 0).double().mean(1).tolist()
    return SizeChoice(
        sizes[first_as_good_as_last(margins)], dict(zip(sizes, accuracies, strict=True)), count
    )


def first_as_good_as_last(margins: Tensor) -> int:
    """The first row of ``(sizes, signals)`` margins that is clearly no worse than the last.

    Errors are smoothed by Scott's rule. So a few signals that are all right prove nothing, unless
    they also lie far from the other classes.
    """
    count = margins.shape[1]
    bandwidths = margins.std(1, keepdim=True) * count**-0.2
    errors = torch.special.ndtr((-margins / bandwidths).nan_to_num(0))
    losses = errors - errors[-1]
    bounds = losses.mean(1) + _STANDARD_ERRORS * losses.std(1) / count**0.5
    return int((bounds <= _MAX_LOSS).nonzero()[0])
