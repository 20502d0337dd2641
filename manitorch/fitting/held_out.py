"""The stratified split that sets signals aside, to choose a fit's settings or to judge it."""

import torch
from torch import Tensor

from manitorch.fitting.context import FitContext

_FRACTION = 0.2  # enough to compare on, and little to lose


def held_out(labels: Tensor, context: FitContext, fraction: float = _FRACTION) -> Tensor:
    """A mask of a ``fraction`` of each class, rounded down. It and the labels are on the CPU."""
    positions = positions_in_class(labels, context.order(len(labels))).double()
    return ((positions + 1) * fraction).floor() > (positions * fraction).floor()


def positions_in_class(labels: Tensor, order: Tensor) -> Tensor:
    """How many signals of its class come before each one, when all are taken in ``order``."""
    order = order[labels[order].argsort(stable=True)]
    return order.argsort() - torch.searchsorted(labels[order], labels)
