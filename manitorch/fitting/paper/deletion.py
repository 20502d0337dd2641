"""Which templates a class can best do without: the order in which MDPA and DMD give them up.

The paper takes the template with the smallest Theta. Most templates of a dense set have no Theta,
so ties go to the one whose deletion adds the fewest mistakes, and then to the one that is nearest
to the fewest signals of its class.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import DistanceTable, TemplateId
from manitorch.fitting.classification.signals import LabelledSignals


class DeletionCosts:
    """Those three counts as the digits of one whole number for each template."""

    def __init__(self, signals: LabelledSignals) -> None:
        self._ranks = signals.ranks
        self._served = signals.members.long()
        # Exact up to a million signals. Beyond, a tie-break may carry into the next digit.
        base = min(signals.count + 1, 2**20)
        self._theta_per_miss = min(2 * base, 2**62 // (base * (signals.count + 1)))
        # What a signal adds if each class's nearest template wins it, and then each runner-up.
        self._misses = (base * (1 - self._served)).repeat_interleave(2, dim=0)

    def __call__(self, two_smallest: Tensor, cell: Tensor, width: int) -> Tensor:
        """``(M, width)`` costs, from each class's ``(M, 2, B)`` least distances and its cells."""
        # Were a signal's winner deleted, the second of all these distances would take over.
        best_two = two_smallest.flatten(0, 1).topk(2, dim=0, largest=False).indices
        misses = self._misses.gather(0, best_two)
        contributions = self._served.addcmul(self._served, misses[0], value=self._theta_per_miss)
        contributions.scatter_add_(0, best_two[:1] >> 1, misses[1:] - misses[:1])
        return self._ranks.sum(
            contributions.new_zeros(len(cell), width).scatter_add_(1, cell, contributions)
        )


def deletion_order(table: DistanceTable, min_counts: Sequence[int]) -> list[TemplateId]:
    """The templates of the classes above their ``min_counts``, cheapest to delete first."""
    two_smallest = torch.stack([table.nearest, table.runner_up], dim=1)
    width = max(map(len, table.params))
    costs = DeletionCosts(table.signals)(two_smallest, table.cell, width).tolist()
    spare = [t for t in table.templates() if len(table.params[t.label]) > min_counts[t.label]]
    return sorted(spare, key=lambda template: costs[template.label][template.cell])
