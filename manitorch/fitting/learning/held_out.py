"""The signals that choose a fit's settings, in place of the user."""

from torch import Tensor

from manitorch.fitting.state.run import Run

_FOLDS = 5  # one is held out: enough to compare on, and little to lose


def held_out(labels: Tensor, run: Run) -> Tensor:
    """Which signals are set aside: a fifth of each class, rounded down. Both are on the CPU."""
    return run.places(labels) % _FOLDS == _FOLDS - 1
