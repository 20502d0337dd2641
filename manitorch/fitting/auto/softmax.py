"""A smooth stand-in for the classification error.

The class probabilities are a soft-max of minus the squared distance to each class's nearest
sample, over a temperature. The loss is ``-log(p + floor)`` of the true class: the floor keeps
signals that no sample can win from dragging the samples after them.
"""

from torch import Tensor

from manitorch.fitting.state.table import Table

FLOOR = 0.4


def soft_loss(table: Table, temperature: float) -> float:
    """The mean loss of all ranks' signals."""
    return table.ranks.mean(_losses(table.nearest, table.labels, temperature))


def _losses(nearest: Tensor, labels: Tensor, temperature: float) -> Tensor:
    return -((nearest / -temperature).softmax(0).gather(0, labels[None])[0] + FLOOR).log()
