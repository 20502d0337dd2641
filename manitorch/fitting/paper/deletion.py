"""Which templates a class can best do without: the order in which MDPA and DMD give them up.

The paper takes the template with the smallest Theta: the number of its class's signals in its
Voronoi cell that are misclassified. In a dense set Theta is mostly 0, so ties go to the template
whose deletion adds the fewest mistakes, and then to the one with the smallest cell.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import DistanceTable, TemplateId
from manitorch.fitting.classification.signals import LabelledSignals


class DeletionCosts:
    """The sort key (Theta, added mistakes, cell size) of each template, packed in one int64."""

    def __init__(self, signals: LabelledSignals) -> None:
        self._ranks = signals.ranks
        self._is_member = signals.is_member.long()
        # The key is (2 * base * Theta + added mistakes) * base + cell size. The 2 leaves room for
        # negative added mistakes. Beyond a million signals, a tie-break may carry upwards.
        base = min(signals.count + 1, 2**20)
        self._theta_weight = min(2 * base, 2**62 // (base * (signals.count + 1)))
        # A signal's cost if a template wins it. Row 2c is class c's nearest, and 2c + 1 its second.
        self._mistake_costs = (base * (1 - self._is_member)).repeat_interleave(2, dim=0)

    def __call__(self, two_smallest: Tensor, assignments: Tensor, max_templates: int) -> Tensor:
        """``(M, max_templates)`` keys, from ``M`` classes' two least distances to ``B`` signals."""
        # Were a signal's winner deleted, the second of all these distances would take over.
        best_two = two_smallest.flatten(0, 1).topk(2, dim=0, largest=False).indices
        costs = self._mistake_costs.gather(0, best_two)
        terms = self._is_member.addcmul(self._is_member, costs[0], value=self._theta_weight)
        winning_class = best_two[:1] >> 1
        terms.scatter_add_(0, winning_class, costs[1:] - costs[:1])
        keys = terms.new_zeros(len(assignments), max_templates).scatter_add_(1, assignments, terms)
        return self._ranks.all_reduce(keys)


def deletion_order(table: DistanceTable, min_counts: Sequence[int]) -> list[TemplateId]:
    """The templates of the classes above their ``min_counts``, cheapest to delete first."""
    two_smallest = torch.stack([table.min_distances, table.second_distances], dim=1)
    max_templates = max(map(len, table.params))
    costs = DeletionCosts(table.signals)(two_smallest, table.assignments, max_templates).tolist()
    spare = [t for t in table.templates() if len(table.params[t.label]) > min_counts[t.label]]
    return sorted(spare, key=lambda template: costs[template.label][template.number])
