"""Lowering the soft-max loss by swapping samples for candidates, also between classes."""

import torch
from torch import Tensor

from manitorch.fitting.softmax import softmax_loss
from manitorch.fitting.state.table import Sample, Table

_WORTHWHILE = 1e-5  # fall of the mean loss; less may be rounding
FLOOR = 0.4  # a lost signal then costs about four times what an uncertain one does


def table_loss(table: Table, temperature: float) -> tuple[Tensor, Tensor]:
    """The summed soft-max loss over each class's nearest template, and the ``(M, B)`` pulls."""
    losses, pulls = softmax_loss(table.nearest / -temperature, table.signals.members, FLOOR, 0)
    return table.ranks.total(losses), pulls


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
        offers = [changes[:, 1:].flatten().min(0), changes[:, 0].min(0)]
        donors = [] if pinned else _donors(table, label)
        if donors:
            offers.append(_deletion_costs(table, donors, temperature).min(0))
        # One wait reads all that decides this move.
        numbers = torch.stack([number for offer in offers for number in offer]).tolist()
        least, swap, gain, candidate = numbers[:4]
        if donors and gain + numbers[4] < min(least, enough):
            new = (label, places[int(candidate)], offered[int(candidate)])
            trial, donor = table.copy(), donors[int(numbers[5])]
            trial.add(*new)
            trial.delete(donor)
            if table_loss(trial, temperature)[0] < table_loss(table, temperature)[0]:
                table.add(*new)
                table.delete(donor)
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
        scores[label].fill_(-torch.inf)
        own = table.signals.members[label]
        self.sign = own.to(scores) * 2 - 1
        self._slope = -self.sign / temperature
        self._offset = -self.sign * scores.logsumexp(0)
        self._ceiling = scores.softmax(0).gather(0, table.labels[None])[0].masked_fill_(own, 1)

    def __call__(self, distances: Tensor) -> Tensor:
        chance = torch.addcmul(self._offset, distances, self._slope).clamp_(-30, 30).sigmoid_()
        return chance.mul_(self._ceiling).add_(FLOOR).log_().mul_(-self.sign)


def _donors(table: Table, taker: int) -> list[Sample]:
    """The samples of other classes that are not the last of their own."""
    return [s for s in table.samples() if s.label != taker and len(table.params[s.label]) > 1]


def _deletion_costs(table: Table, donors: list[Sample], temperature: float) -> Tensor:
    """By how much the deletion of each of the ``_donors`` would raise the summed loss."""
    scores, true = table.nearest / -temperature, table.signals.members
    peak = scores.amax(0)
    weights, fallback = (scores - peak).exp(), (table.runner_up / -temperature - peak).exp()
    right, total = (weights * true).sum(0), weights.sum(0)
    remaining = (total - weights + fallback).clamp_min(1e-6)
    without = (torch.where(true, fallback, right) / remaining).clamp_max(1)
    rises = (right / total + FLOOR).log() - (without + FLOOR).log()
    costs = [
        rises.new_zeros(len(table.params[label])).index_add_(0, table.cell[label], rises[label])
        for label in sorted({donor.label for donor in donors})
    ]
    return table.ranks.sum(torch.cat(costs))
