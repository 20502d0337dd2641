"""A smooth stand-in for the classification error.

The class probabilities are a soft-max of minus the squared distance to each class's nearest
sample, over a temperature. The loss is ``-log(p + floor)`` of the true class: the floor keeps
signals that no sample can win from dragging the samples after them.
"""

from torch import Tensor

from manitorch.fitting.state.table import Table

FLOOR = 0.4  # a lost signal then costs about four times what a doubtful one does


def soft_loss(table: Table, temperature: float) -> Tensor:
    """The summed loss of all ranks' signals, left on the device."""
    return summed_loss(table, class_chances(table, temperature)[1])


def class_chances(table: Table, temperature: float) -> tuple[Tensor, Tensor]:
    """The ``(M, B)`` probability of each class, and the ``(1, B)`` one of the true class."""
    chances = (table.nearest / -temperature).softmax(0)
    return chances, chances.gather(0, table.labels[None])


def summed_loss(table: Table, right: Tensor) -> Tensor:
    """``soft_loss``, given the probabilities of the true classes."""
    return -table.ranks.total((right + FLOOR).log())
