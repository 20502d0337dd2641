"""The table of signal-to-sample distances that the classification methods share.

A sample is named by its class and its place within the class. Moving, adding or deleting one
touches its own distances, and re-ranks only the signals that had it or get it among their two
nearest. Counts are over all ranks.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch import runtime
from manitorch.limits import require_table_fits
from manitorch.manifolds.base import Manifold
from manitorch.sampling.team import Team
from manitorch.search.descent import descend
from manitorch.search.grid import CoarseGrid

MEASURE = "share misclassified"
_ROUGH_ITERATIONS = 3


class Sample(NamedTuple):
    """The paper's ``S_i^m``."""

    label: int
    place: int


class Signals:
    """Labelled rows, held so that their squared distances from manifold points come cheaply."""

    def __init__(
        self, manifolds: Sequence[Manifold], rows: Tensor, labels: Tensor, team: Team
    ) -> None:
        self.manifolds, self.labels, self.team = manifolds, labels, team
        self.count = team.count(labels)
        # Centring keeps a shared offset from drowning the distances in rounding.
        self.mean = team.sum(rows.sum(0)) / max(self.count, 1)
        # Values that never vary, such as a background, add the same to every distance of a point.
        self._varying = team.sum((rows != self.mean).any(0).int()).nonzero()[:, 0]
        self._rows = rows[:, self._varying].sub_(self.mean[self._varying])
        self._energies = torch.linalg.vector_norm(self._rows, dim=1).square()
        self._grids: dict[int, CoarseGrid] = {}

    def squared_distances(self, points: Tensor) -> Tensor:
        """``(T, B)`` squared distances of flat manifold points from the signals."""
        centred = points - self.mean
        energies = centred.square().sum(1) + self.manifolds[0]._normalizer.handicap(points)
        products = runtime.products(centred[:, self._varying], self._rows)
        return products.mul_(-2).add_(self._energies).add_(energies[:, None]).clamp_min_(0)

    def distances_at(self, label: int, params: Tensor) -> Tensor:
        """The same for the points of one manifold at ``(T, d)`` parameters."""
        return self.squared_distances(self.manifolds[label]._points(params))

    def weighted_sums(self, weights: Tensor) -> Tensor:
        """``weights @ rows`` for ``(T, B)`` weights, on this rank."""
        sums = weights.sum(1, keepdim=True) * self.mean
        return sums.index_add_(1, self._varying, weights @ self._rows)

    def projected_centroid(self, label: int, members: Tensor) -> Tensor | None:
        """The ``(d,)`` parameters nearest to the centroid of some signals, if there are any."""
        rows = self._rows[members]
        total = self.team.sum(F.pad(rows.sum(0), (0, 1), value=len(rows)))
        if not total[-1]:
            return None
        centroid = self.mean.index_add(0, self._varying, total[:-1] / total[-1])[None]
        start = self.grid(label).nearest(centroid)
        # A line search follows, so a few steps are as good as full convergence.
        owner = self.labels.new_zeros(1)
        found = descend(self.manifolds[label], centroid, start, owner, iterations=_ROUGH_ITERATIONS)
        return self.team.share(found.params[0])

    def grid(self, label: int) -> CoarseGrid:
        """The coarse grid of one manifold."""
        if label not in self._grids:
            self._grids[label] = CoarseGrid.of(self.manifolds[label])
        return self._grids[label]


class Table:
    """Samples of several manifolds, and which of them each signal is nearest to.

    Attributes:
        params, distances: by class, ``(N_m, d)`` parameters and ``(N_m, B)`` squared distances.
        nearest, runner_up: ``(M, B)`` least and second least distance within each class.
        cell: ``(M, B)`` place of the nearest sample within each class (the paper's ``R_i^m``).
    """

    def __init__(self, signals: Signals, params: Sequence[Tensor]) -> None:
        require_table_fits(sum(map(len, params)), -(-signals.count // signals.team.size))
        self.signals, self.labels, self.team = signals, signals.labels, signals.team
        self.params = [own.clone() for own in params]
        points = [m._points(own) for m, own in zip(signals.manifolds, params, strict=True)]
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
        return int(self.team.sum((self.predicted() != self.labels).sum()))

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
        return self.team.sum(sums.index_add_(0, owners, values.long()))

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
        return self.team.sum(wrong.sum(1))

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
