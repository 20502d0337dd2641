"""The signals that choose a fit's settings, in place of the user."""

import torch
from torch import Tensor

from manitorch.fitting.state.run import Run

_FOLDS = 5  # one is held out: enough to compare on, and little to lose


def held_out(labels: Tensor, run: Run) -> Tensor:
    """Which signals are set aside: a fifth of each class, rounded down. Both are on the CPU."""
    order = run.order(len(labels))
    order = order[labels[order].argsort(stable=True)]
    places = torch.arange(len(order), device="cpu") - torch.searchsorted(
        labels[order], labels[order]
    )
    return torch.zeros_like(labels, dtype=torch.bool).index_put_(
        (order,), places % _FOLDS == _FOLDS - 1
    )
