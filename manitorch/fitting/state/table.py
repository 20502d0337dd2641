"""The table of signal-to-sample distances that the classification methods share.

A sample is named by its class and its place within the class. Moving, adding or deleting one
touches its own distances, and re-ranks only the signals that had it or get it among their two
nearest. Counts are over all ranks.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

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

    def __init__(self, signals: LabelledSignals, params: Sequence[Tensor]) -> None:
        require_table_fits(sum(map(len, params)), -(-signals.count // signals.ranks.size))
        self.signals, self.labels, self.ranks = signals, signals.labels, signals.ranks
        self.params = [own.clone() for own in params]
        points = [m.points(own) for m, own in zip(signals.manifolds, params, strict=True)]
        distances = signals.squared_distances(torch.cat(points))
        self.distances = list(distances.split([len(own) for own in params]))
        ranked = [_two_nearest(distances) for distances in self.distances]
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

    def mistakes(self) -> int:
        """How many signals are misclassified (the paper's epsilon)."""
        return int(self.ranks.sum((self.predicted() != self.labels).sum()))

    def error(self) -> float:
        """The share of signals misclassified."""
        return self.mistakes() / self.signals.count

    def theta(self, sample: Sample) -> Tensor:
        """Signals of the sample's class, in its cell, that another class wins."""
        lost = (self.labels == sample.label) & (self.predicted() != sample.label)
        return lost & (self.cell[sample.label] == sample.place)

    def phi(self, sample: Sample) -> Tensor:
        """Signals of other classes that the sample wins."""
        stolen = (self.labels != sample.label) & (self.predicted() == sample.label)
        return stolen & (self.cell[sample.label] == sample.place)

    def theta_sizes(self) -> Tensor:
        """The size of Theta for every sample."""
        return self.per_sample(self.labels, self.predicted() != self.labels)

    def deletion_costs(self) -> Tensor:
        """By how many the mistakes would grow if each sample alone were deleted."""
        winner = self.predicted()[None]
        without = self.nearest.scatter(0, winner, self.runner_up.gather(0, winner))
        change = (without.min(0).indices != self.labels).long() - (winner[0] != self.labels).long()
        return self.per_sample(winner[0], change)

    def per_sample(self, classes: Tensor, values: Tensor) -> Tensor:
        """Sum each signal's whole number into its nearest sample within ``classes[signal]``."""
        sizes = classes.new_tensor([len(own) for own in self.params])
        owners = (sizes.cumsum(0) - sizes)[classes] + self.cell.gather(0, classes[None])[0]
        sums = classes.new_zeros(sum(map(len, self.params)))
        return self.ranks.sum(sums.index_add_(0, owners, values.long()))

    def without(self, sample: Sample) -> Tensor:
        """Each signal's least distance within the sample's class, if the sample were gone."""
        own = self.cell[sample.label] == sample.place
        return torch.where(own, self.runner_up[sample.label], self.nearest[sample.label])

    def mistakes_if_moved(self, sample: Sample, distances: Tensor) -> Tensor:
        """The number of mistakes with each of ``(T, B)`` distances in place of the sample's."""
        rivals = self.nearest.clone()
        rivals[sample.label] = torch.inf
        rival, rival_label = rivals.min(0)
        bar = torch.where(rival_label > sample.label, rival.nextafter(rival + torch.inf), rival)
        wins = distances.minimum(self.without(sample)) < bar
        wrong = torch.where(wins, self.labels != sample.label, self.labels != rival_label)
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
        touched = (changed <= self.runner_up[label]).nonzero()[:, 0]
        ranked = _two_nearest(self.distances[label].index_select(1, touched))
        for store, values in zip((self.nearest, self.runner_up, self.cell), ranked, strict=True):
            store[label].index_copy_(0, touched, values)


def _two_nearest(distances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    nearest, cell = distances.min(0)
    return nearest, distances.scatter(0, cell[None], torch.inf).amin(0), cell
