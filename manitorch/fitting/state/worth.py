"""Which samples a class can best do without: the order in which MDPA and DMD give them up.

The paper takes the sample with the smallest Theta. Most samples of a dense set have no Theta at
all, so ties go to the one whose loss adds the fewest mistakes, and then to the one that serves the
fewest signals of its class.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.table import Table


class Worth:
    """Those three counts as the digits of one whole number for each sample."""

    def __init__(self, signals: LabelledSignals) -> None:
        self._ranks, self._served = signals.ranks, signals.members.long()
        # Exact up to a million signals. Beyond, a tie-break may carry into the next digit.
        base = min(signals.count + 1, 2**20)
        self._theta_per_miss = min(2 * base, 2**62 // (base * (signals.count + 1)))
        # What a signal adds if each class's nearest sample wins it, and then each runner-up.
        self._misses = (base * (1 - self._served)).repeat_interleave(2, dim=0)

    def __call__(self, two_least: Tensor, cell: Tensor, width: int) -> Tensor:
        """``(M, width)`` worths, from each class's ``(M, 2, B)`` least distances and its cells."""
        # Were a signal's winner deleted, the second of all these distances would take over.
        podium = two_least.flatten(0, 1).topk(2, dim=0, largest=False).indices
        misses = self._misses.gather(0, podium)
        shares = self._served.addcmul(self._served, misses[0], value=self._theta_per_miss)
        shares.scatter_add_(0, podium[:1] >> 1, misses[1:] - misses[:1])
        return self._ranks.sum(shares.new_zeros(len(cell), width).scatter_add_(1, cell, shares))


def best_represented(table: Table, floors: Sequence[int]) -> list[int]:
    """The positions of the samples whose classes are above their ``floors``, least worth first."""
    two_least = torch.stack([table.nearest, table.runner_up], dim=1)
    worths = Worth(table.signals)(two_least, table.cell, max(map(len, table.params))).tolist()
    spare = {
        position: worths[label][place]
        for position, (label, place) in enumerate(table.samples())
        if len(table.params[label]) > floors[label]
    }
    return sorted(spare, key=spare.__getitem__)
