"""Lowering the soft-max loss by swapping samples for candidates, also between classes."""

import torch
from torch import Tensor

from manitorch.fitting.auto.softmax import FLOOR, soft_loss
from manitorch.fitting.state.table import Sample, Table

_WORTHWHILE = 1e-5  # fall of the mean loss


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
        changes = table.ranks.sum(torch.cat([additions[:, None], swaps], dim=1))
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
        return chance.mul_(self._ceiling).add_(FLOOR).log_().mul_(-self.sign)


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
    rises = (right / total + FLOOR).log() - (without + FLOOR).log()
    costs = [
        rises.new_zeros(len(table.params[label])).index_add_(0, table.cell[label], rises[label])
        for label in donors
    ]
    cost, position = table.ranks.sum(torch.cat(costs)).min(0)
    samples = [sample for sample in table.samples() if sample.label in donors]
    return samples[int(position)], float(cost)
