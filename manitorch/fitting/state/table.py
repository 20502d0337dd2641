"""The table of signal-to-sample distances that the classification methods share.

A sample is named by its class and its place within the class. Moving, adding or deleting one
touches only its own distances and the ranking of its class. Counts are over all ranks.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.limits import require_table_fits
from manitorch.fitting.state.labelled import LabelledSignals

MEASURE = "share misclassified"


class Sample(NamedTuple):
    """The paper's ``S_i^m``."""

    label: int
    place: int


class Table:
    """Samples of several manifolds, and which of them each signal is nearest to.

    Attributes:
        params, distances: by class, ``(N_m, d)`` parameters and ``(N_m, B)`` squared distances.
        nearest, runner_up: ``(M, B)`` least and second least distance within each class.
        cell: ``(M, B)`` place of the nearest sample within each class (the paper's ``R_i^m``).
    """

    def __init__(
        self, signals: LabelledSignals, params: Sequence[Tensor], points: Tensor | None = None
    ) -> None:
        """``points`` are those of all the samples, if they are known."""
        require_table_fits(sum(map(len, params)), -(-signals.count // signals.ranks.size))
        self.signals, self.labels, self.ranks = signals, signals.labels, signals.ranks
        self.params = [own.clone() for own in params]
        if points is None:
            points = torch.cat(
                [m.points(own) for m, own in zip(signals.manifolds, params, strict=True)]
            )
        distances = signals.squared_distances(points)
        self.distances = list(distances.split([len(own) for own in params]))
        ranked = [two_nearest(distances) for distances in self.distances]
        self.nearest, self.runner_up, self.cell = map(torch.stack, zip(*ranked, strict=True))

    def samples(self) -> Iterator[Sample]:
        """All the samples, in the order of the per-sample counts below."""
        for label, own in enumerate(self.params):
            yield from (Sample(label, place) for place in range(len(own)))

    def sample_at(self, position: int) -> Sample:
        """The sample at a position of that order."""
        for label, own in enumerate(self.params):
            if position < len(own):
                return Sample(label, position)
            position -= len(own)
        raise IndexError(position)

    def copy(self) -> "Table":
        """An independent table over the same signals."""
        twin = copy.copy(self)
        twin.params = [own.clone() for own in self.params]
        twin.distances = [own.clone() for own in self.distances]
        twin.nearest, twin.runner_up = self.nearest.clone(), self.runner_up.clone()
        twin.cell = self.cell.clone()
        return twin

    def predicted(self) -> Tensor:
        """Each signal's estimated class. Ties go to the lower one, as in a bank."""
        return self.nearest.min(0).indices

    def counted_mistakes(self) -> Tensor:
        """How many signals are misclassified (the paper's epsilon), left on the device."""
        return self.ranks.sum((self.predicted() != self.labels).sum())

    def mistakes(self) -> int:
        """The same as a number."""
        return int(self.counted_mistakes())

    def error(self) -> float:
        """The share of signals misclassified."""
        return self.mistakes() / self.signals.count

    def regions(self, sample: Sample) -> Tensor:
        """The paper's Theta and Phi, as a ``(2, B)`` mask.

        Theta holds the signals of the sample's class, in its cell, that another class wins.
        Phi holds the signals of other classes that the sample wins.
        """
        own, won = self.signals.members[sample.label], self.predicted() == sample.label
        return torch.stack([own > won, won > own]) & (self.cell[sample.label] == sample.place)

    def theta_sizes(self) -> Tensor:
        """The size of Theta for every sample."""
        lost = (self.signals.members & (self.predicted() != self.labels)).long()
        sizes = [
            lost.new_zeros(len(own)).index_add_(0, cell, row)
            for own, cell, row in zip(self.params, self.cell, lost, strict=True)
        ]
        return self.ranks.sum(torch.cat(sizes))

    def mistakes_if_moved(
        self, label: int | Tensor, place: int | Tensor, distances: Tensor
    ) -> Tensor:
        """The number of mistakes with each of ``(T, B)`` distances in place of a sample's.

        The sample is the same for all, or else ``label`` and ``place`` are ``(T, 1)`` each.
        """
        row = label if isinstance(label, int) else label[:, 0]
        others = torch.where(self.cell[row] == place, self.runner_up[row], self.nearest[row])
        moved = self.signals.classes.T.eq(label)[..., None]
        rival, rival_label = self.nearest.masked_fill(moved, torch.inf).min(1)
        bar = torch.where(rival_label > label, rival.nextafter(rival + torch.inf), rival)
        wins = distances.minimum(others) < bar
        wrong = torch.where(wins, self.labels != label, self.labels != rival_label)
        return self.ranks.sum(wrong.sum(1))

    def move(self, sample: Sample, params: Tensor, distances: Tensor) -> None:
        """Put the sample at ``(d,)`` parameters, whose ``(B,)`` distances are known."""
        closest = distances.minimum(self.distances[sample.label][sample.place])
        self.params[sample.label][sample.place] = params
        self.distances[sample.label][sample.place] = distances
        self._rerank(sample.label, closest)

    def add(self, label: int, params: Tensor, distances: Tensor) -> Sample:
        """Append a sample to a class."""
        self.params[label] = torch.cat([self.params[label], params[None]])
        self.distances[label] = torch.cat([self.distances[label], distances[None]])
        self._rerank(label, distances)
        return Sample(label, len(self.params[label]) - 1)

    def delete(self, sample: Sample) -> None:
        """Remove a sample. The last of its class takes its place."""
        label, place = sample
        closest = self.distances[label][place].minimum(self.distances[label][-1])
        for store in (self.params, self.distances):
            store[label][place] = store[label][-1]
            store[label] = store[label][:-1]
        self._rerank(label, closest)

    def _rerank(self, label: int, changed: Tensor) -> None:
        ranking = (self.nearest[label], self.runner_up[label], self.cell[label])
        rerank(self.distances[label], changed, *ranking)


def two_nearest(distances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and second least of ``(..., N, B)`` distances, and the place of the least."""
    nearest, cell = distances.min(-2)
    return nearest, distances.scatter(-2, cell[..., None, :], torch.inf).amin(-2), cell


def rerank(distances: Tensor, changed: Tensor, *ranking: Tensor) -> None:
    """Bring one class's ``two_nearest`` up to date, given the least of its ``changed`` distances.

    Finding the few signals that this touches would make the host wait for a device.
    """
    touched: Tensor | slice = slice(None)
    if devices.sync_is_free(distances.device):
        touched = (changed <= ranking[1]).nonzero()[:, 0]
        distances = distances.index_select(1, touched)
    for store, values in zip(ranking, two_nearest(distances), strict=True):
        store[touched] = values
