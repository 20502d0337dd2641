"""A smooth stand-in for the classification error, and two ways to lower it.

The class probabilities are a soft-max of minus the squared distance to each class's nearest
sample, over a temperature. The loss is ``-log(p + floor)`` of the true class: the floor keeps
signals that no sample can win from dragging the samples after them.
"""

import math

import torch
from torch import Tensor

from manitorch.sampling.table import Sample, Table

_FLOOR = 0.4
_LEARNING_RATE = 0.06  # of the distance between unrelated signals
_MOMENTUM = 0.8
_WORTHWHILE = 1e-5  # fall of the mean loss


def soft_loss(table: Table, temperature: float) -> float:
    """The mean loss of all ranks' signals."""
    return table.team.mean(_losses(table.nearest, table.labels, temperature))


def _losses(nearest: Tensor, labels: Tensor, temperature: float) -> Tensor:
    return -((nearest / -temperature).softmax(0).gather(0, labels[None])[0] + _FLOOR).log()


def descended(table: Table, temperature: float, steps: int) -> Table:
    """The best table that Adam visits, moving all the samples along their manifolds."""
    signals, best, lowest = table.signals, table, soft_loss(table, temperature)
    means = [torch.zeros_like(own) for own in table.params]
    squares = [torch.zeros_like(own[:, :1]) for own in table.params]
    for step in range(steps):
        rate = _LEARNING_RATE * (1 + math.cos(math.pi * step / steps)) / 2
        params = []
        for label, gradient in enumerate(_gradients(table, temperature)):
            reach, domain = signals.grid(label).reach, signals.manifolds[label].domain
            means[label].lerp_(gradient * reach, 1 - _MOMENTUM)
            squares[label].lerp_((gradient * reach).square().sum(1, keepdim=True), 1 / (step + 1))
            direction = (means[label] / squares[label].sqrt()).nan_to_num(0, 0, 0)
            params.append(
                table.team.share(domain.wrap(table.params[label] - rate * reach * direction))
            )
        table = Table(signals, params)
        if (loss := soft_loss(table, temperature)) < lowest:
            best, lowest = table, loss
    return best


def _gradients(table: Table, temperature: float) -> list[Tensor]:
    """The gradient of the loss in each class's parameters, up to one positive factor."""
    signals, labels = table.signals, table.labels[None]
    chances = (table.nearest / -temperature).softmax(0)
    right = chances.gather(0, labels)
    pulls = (torch.zeros_like(chances).scatter_(0, labels, 1) - chances) * right / (right + _FLOOR)
    weights = torch.cat(
        [
            torch.zeros_like(distances).scatter_(0, cell[None], pull[None])
            for distances, cell, pull in zip(table.distances, table.cell, pulls, strict=True)
        ]
    )
    sizes = [len(own) for own in table.params]
    totals = table.team.sum(weights.sum(1, keepdim=True)).split(sizes)
    sums = table.team.sum(signals.weighted_sums(weights)).split(sizes)
    gradients = []
    for manifold, params, total, pulled in zip(
        signals.manifolds, table.params, totals, sums, strict=True
    ):
        parts = []
        for part in manifold._chunks(len(params), len(manifold.domain)):
            points, tangents = manifold._tangents(params[part])
            parts.append((tangents * (total[part] * points - pulled[part])[:, None]).sum(2))
        gradients.append(torch.cat(parts))
    return gradients


def exchange(table: Table, label: int, places: Tensor, temperature: float, pinned: bool) -> None:
    """Swap samples for candidate ``places`` of one class while the loss falls.

    Unless the counts are ``pinned``, the sample given up may belong to another class.
    """
    offered = table.signals.distances_at(label, places)
    enough = -_WORTHWHILE * table.signals.count
    curve = _LossCurve(table, label, temperature)
    prices = curve(offered)
    for _ in range(2 * len(table.params[label]) + 2):
        # The loss is monotonic in a signal's least distance, so the nearer sample sets it.
        now, fallback = curve(table.nearest[label]), curve(table.runner_up[label])
        added, replaced = prices.minimum(now), prices.minimum(fallback)
        replaced.sub_(added).mul_(curve.sign)
        additions = added.sub_(now) @ curve.sign
        swaps = additions[:, None].repeat(1, len(table.params[label]))
        swaps.scatter_add_(1, table.cell[label].expand_as(replaced), replaced)
        changes = table.team.sum(torch.cat([additions[:, None], swaps], dim=1))
        least, swap = changes[:, 1:].flatten().min(0)
        if not pinned and (donor := _cheapest_donor(table, label, temperature)):
            gain, candidate = changes[:, 0].min(0)
            if gain + donor[1] < min(float(least), enough):
                trial = table.copy()
                trial.add(label, places[candidate], offered[candidate])
                trial.delete(donor[0])
                if soft_loss(trial, temperature) < soft_loss(table, temperature):
                    table.add(label, places[candidate], offered[candidate])
                    table.delete(donor[0])
                    curve = _LossCurve(table, label, temperature)
                    prices = curve(offered)
                    continue
        if least >= enough:
            return
        choice, place = divmod(int(swap), len(table.params[label]))
        table.move(Sample(label, place), places[choice], offered[choice])


class _LossCurve:
    """Each signal's loss as a rising function of its distance to one class, times ``sign``."""

    def __init__(self, table: Table, label: int, temperature: float) -> None:
        scores = table.nearest / -temperature
        scores[label] = -torch.inf
        own = table.labels == label
        self.sign = torch.where(own, 1, -1).to(scores)
        self._slope = -self.sign / temperature
        self._offset = -self.sign * scores.logsumexp(0)
        self._ceiling = torch.where(own, 1, scores.softmax(0).gather(0, table.labels[None])[0])

    def __call__(self, distances: Tensor) -> Tensor:
        chance = torch.addcmul(self._offset, distances, self._slope).clamp_(-30, 30).sigmoid_()
        return chance.mul_(self._ceiling).add_(_FLOOR).log_().mul_(-self.sign)


def _cheapest_donor(table: Table, taker: int, temperature: float) -> tuple[Sample, float] | None:
    """The sample of another class whose deletion raises the summed loss least, and by how much."""
    donors = [label for label, own in enumerate(table.params) if label != taker and len(own) > 1]
    if not donors:
        return None
    scores = table.nearest / -temperature
    weights = (scores - scores.amax(0)).exp()
    fallback = (table.runner_up / -temperature - scores.amax(0)).exp()
    true = torch.zeros_like(weights, dtype=torch.bool).scatter_(0, table.labels[None], True)
    right, total = (weights * true).sum(0), weights.sum(0)
    remaining = (total - weights + fallback).clamp_min(1e-6)
    without = (torch.where(true, fallback, right) / remaining).clamp_max(1)
    rises = (right / total + _FLOOR).log() - (without + _FLOOR).log()
    costs = [
        rises.new_zeros(len(table.params[label])).index_add_(0, table.cell[label], rises[label])
        for label in donors
    ]
    cost, position = table.team.sum(torch.cat(costs)).min(0)
    samples = [sample for sample in table.samples() if sample.label in donors]
    return samples[int(position)], float(cost)
