"""The table of signal-to-template distances that the classification methods share.

A template is named by its class and its number within the class, which is also that of its Voronoi
cell. Moving, adding or deleting one changes only its own distances and the ranking of its class.
There are ``M`` classes and ``B`` signals. Counts are over all ranks.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.limits import require_table_fits
from manitorch.fitting.classification.signals import LabelledSignals

MEASURE = "share misclassified"


class TemplateId(NamedTuple):
    """The paper's ``S_i^m``."""

    label: int
    number: int  # within its class


class DistanceTable:
    """Templates of several manifolds, and which of them each signal is nearest to.

    Attributes:
        params, distances: by class, ``(N_m, d)`` parameters and ``(N_m, B)`` squared distances.
        min_distances, second_distances: ``(M, B)`` least and second least within each class.
        assignments: ``(M, B)`` number of each class's nearest template (the paper's ``R_i^m``).
    """

    def __init__(
        self, signals: LabelledSignals, params: Sequence[Tensor], points: Tensor | None = None
    ) -> None:
        """``points`` are those of all the templates, if they are known."""
        require_table_fits(sum(map(len, params)), -(-signals.count // signals.ranks.size))
        self.signals = signals
        self.labels = signals.labels
        self.ranks = signals.ranks
        self.params = [values.clone() for values in params]
        if points is None:
            points = torch.cat(
                [m.points(values) for m, values in zip(signals.manifolds, params, strict=True)]
            )
        distances = signals.squared_distances(points)
        self.distances = list(distances.split([len(values) for values in params]))
        ranked = [two_nearest(distances) for distances in self.distances]
        self.min_distances, self.second_distances, self.assignments = map(
            torch.stack, zip(*ranked, strict=True)
        )

    def templates(self) -> Iterator[TemplateId]:
        """All the templates, in the order of the per-template counts below."""
        for label, params in enumerate(self.params):
            yield from (TemplateId(label, cell) for cell in range(len(params)))

    def copy(self) -> "DistanceTable":
        """An independent table over the same signals."""
        duplicate = copy.copy(self)
        duplicate.params = [values.clone() for values in self.params]
        duplicate.distances = [values.clone() for values in self.distances]
        duplicate.min_distances = self.min_distances.clone()
        duplicate.second_distances = self.second_distances.clone()
        duplicate.assignments = self.assignments.clone()
        return duplicate

    def predicted(self) -> Tensor:
        """Each signal's estimated class. Ties go to the lower one, as in a bank."""
        return self.min_distances.min(0).indices

    def count_mistakes(self) -> Tensor:
        """How many signals are misclassified (the paper's epsilon), as a tensor on the device."""
        return self.ranks.all_reduce((self.predicted() != self.labels).sum())

    def mistakes(self) -> int:
        """The same as a number."""
        return int(self.count_mistakes())

    def error(self) -> float:
        """The fraction of signals misclassified."""
        return self.mistakes() / self.signals.count

    def regions(self, template: TemplateId) -> Tensor:
        """The paper's Theta and Phi, as a ``(2, B)`` mask.

        Theta holds the signals of the template's class, in its cell, that another class wins.
        Phi holds the signals of other classes that the template wins.
        """
        members = self.signals.is_member[template.label]
        won = self.predicted() == template.label
        return torch.stack([members > won, won > members]) & (
            self.assignments[template.label] == template.number
        )

    def theta_sizes(self) -> Tensor:
        """The size of Theta for every template."""
        lost = (self.signals.is_member & (self.predicted() != self.labels)).long()
        sizes = [
            lost.new_zeros(len(values)).index_add_(0, cell, row)
            for values, cell, row in zip(self.params, self.assignments, lost, strict=True)
        ]
        return self.ranks.all_reduce(torch.cat(sizes))

    def mistakes_if_moved(
        self, label: int | Tensor, cell: int | Tensor, distances: Tensor
    ) -> Tensor:
        """The number of mistakes with each of ``(T, B)`` distances in place of a template's.

        The template is the same for all, or else ``label`` and ``cell`` are ``(T, 1)`` each.
        """
        row = label if isinstance(label, int) else label[:, 0]
        others = torch.where(
            self.assignments[row] == cell, self.second_distances[row], self.min_distances[row]
        )
        moved = self.signals.classes.T.eq(label)[..., None]
        competing, competing_label = self.min_distances.masked_fill(moved, torch.inf).min(1)
        threshold = torch.where(
            competing_label > label, competing.nextafter(competing + torch.inf), competing
        )
        wins = distances.minimum(others) < threshold
        wrong = torch.where(wins, self.labels != label, self.labels != competing_label)
        return self.ranks.all_reduce(wrong.sum(1))

    def move(self, template: TemplateId, params: Tensor, distances: Tensor) -> None:
        """Put the template at ``(d,)`` parameters, whose ``(B,)`` distances are known."""
        changed = distances.minimum(self.distances[template.label][template.number])
        self.params[template.label][template.number] = params
        self.distances[template.label][template.number] = distances
        self._update_ranking(template.label, changed)

    def add(self, label: int, params: Tensor, distances: Tensor) -> TemplateId:
        """Append a template to a class."""
        self.params[label] = torch.cat([self.params[label], params[None]])
        self.distances[label] = torch.cat([self.distances[label], distances[None]])
        self._update_ranking(label, distances)
        return TemplateId(label, len(self.params[label]) - 1)

    def delete(self, template: TemplateId) -> None:
        """Remove a template. The last of its class takes its index."""
        label, cell = template
        changed = self.distances[label][cell].minimum(self.distances[label][-1])
        for store in (self.params, self.distances):
            store[label][cell] = store[label][-1]
            store[label] = store[label][:-1]
        self._update_ranking(label, changed)

    def _update_ranking(self, label: int, changed: Tensor) -> None:
        ranking = (self.min_distances[label], self.second_distances[label], self.assignments[label])
        update_two_nearest(self.distances[label], changed, *ranking)


def two_nearest(distances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and second least of ``(..., N, B)`` distances, and the index of the least."""
    nearest, cell = distances.min(-2)
    return nearest, distances.scatter(-2, cell[..., None, :], torch.inf).amin(-2), cell


def update_two_nearest(distances: Tensor, changed: Tensor, *ranking: Tensor) -> None:
    """Bring one class's ``two_nearest`` up to date, given the least of its ``changed`` distances.

    Finding the few signals that this touches would cost a host sync on a device.
    """
    touched: Tensor | slice = slice(None)
    if devices.sync_is_free(distances.device):
        touched = (changed <= ranking[1]).nonzero()[:, 0]
        distances = distances.index_select(1, touched)
    for store, values in zip(ranking, two_nearest(distances), strict=True):
        store[touched] = values
