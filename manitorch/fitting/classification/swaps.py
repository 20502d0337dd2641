"""Lowering the soft-max loss by swapping templates for candidates, also between classes."""

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import DistanceTable, TemplateId
from manitorch.fitting.softmax import softmax_loss

_MIN_IMPROVEMENT = 1e-5  # fall of the mean loss; less may be rounding
FLOOR = 0.4  # a lost signal then costs about four times what an uncertain one does


def table_loss(table: DistanceTable, temperature: float) -> tuple[Tensor, Tensor]:
    """The summed ``softmax_loss`` of each class's nearest template, and its negative gradients."""
    losses, negative_gradients = softmax_loss(
        table.min_distances / -temperature, table.signals.is_member, FLOOR, 0
    )
    return table.ranks.total(losses), negative_gradients


def swap_templates(
    table: DistanceTable, label: int, candidates: Tensor, temperature: float, fixed_counts: bool
) -> None:
    """Swap templates for the ``candidates`` of one class while the loss falls.

    Without ``fixed_counts``, the template given up may belong to another class.
    """
    distances = table.signals.distances_at(label, candidates)
    required_change = -_MIN_IMPROVEMENT * table.signals.count
    curve = _LossCurve(table, label, temperature)
    new_losses = curve(distances)
    for _ in range(2 * len(table.params[label]) + 2):
        # The loss is monotonic in a signal's least distance, so the nearer template sets it.
        current = curve(table.min_distances[label])
        fallback = curve(table.second_distances[label])
        added = new_losses.minimum(current)
        replaced = new_losses.minimum(fallback)
        replaced.sub_(added).mul_(curve.sign)
        additions = added.sub_(current) @ curve.sign
        swaps = additions[:, None].repeat(1, len(table.params[label]))
        swaps.scatter_add_(1, table.assignments[label].expand_as(replaced), replaced)
        changes = table.ranks.all_reduce(torch.cat([additions[:, None], swaps], dim=1))
        best_moves = [changes[:, 1:].flatten().min(0), changes[:, 0].min(0)]
        donors = [] if fixed_counts else _donors(table, label)
        if donors:
            best_moves.append(_deletion_costs(table, donors, temperature).min(0))
        # One host sync reads all that decides this move.
        numbers = torch.stack([number for move in best_moves for number in move]).tolist()
        swap_change, swap, addition_change, candidate, *deletion = numbers
        if donors and addition_change + deletion[0] < min(swap_change, required_change):
            new = (label, candidates[int(candidate)], distances[int(candidate)])
            trial = table.copy()
            donor = donors[int(deletion[1])]
            trial.add(*new)
            trial.delete(donor)
            if table_loss(trial, temperature)[0] < table_loss(table, temperature)[0]:
                table.add(*new)
                table.delete(donor)
                curve = _LossCurve(table, label, temperature)
                new_losses = curve(distances)
                continue
        if swap_change >= required_change:
            return
        choice, cell = divmod(int(swap), len(table.params[label]))
        table.move(TemplateId(label, cell), candidates[choice], distances[choice])


class _LossCurve:
    """Each signal's loss as a rising function of its distance to one class, times ``sign``."""

    def __init__(self, table: DistanceTable, label: int, temperature: float) -> None:
        scores = table.min_distances / -temperature
        scores[label].fill_(-torch.inf)
        is_member = table.signals.is_member[label]
        self.sign = is_member.to(scores) * 2 - 1
        self._slope = -self.sign / temperature
        self._offset = -self.sign * scores.logsumexp(0)
        self._max_probability = scores.softmax(0).gather(0, table.labels[None])[0]
        self._max_probability.masked_fill_(is_member, 1)

    def __call__(self, distances: Tensor) -> Tensor:
        probability = torch.addcmul(self._offset, distances, self._slope).clamp_(-30, 30).sigmoid_()
        return probability.mul_(self._max_probability).add_(FLOOR).log_().mul_(-self.sign)


def _donors(table: DistanceTable, receiver: int) -> list[TemplateId]:
    """The templates of other classes that are not the last of their class."""
    return [s for s in table.templates() if s.label != receiver and len(table.params[s.label]) > 1]


def _deletion_costs(table: DistanceTable, donors: list[TemplateId], temperature: float) -> Tensor:
    """By how much the deletion of each of the ``_donors`` would raise the summed loss."""
    scores = table.min_distances / -temperature
    true = table.signals.is_member
    peak = scores.amax(0)
    weights = (scores - peak).exp()
    fallback = (table.second_distances / -temperature - peak).exp()
    right = (weights * true).sum(0)
    total = weights.sum(0)
    remaining = (total - weights + fallback).clamp_min(1e-6)
    right_after = (torch.where(true, fallback, right) / remaining).clamp_max(1)
    rises = (right / total + FLOOR).log() - (right_after + FLOOR).log()
    costs = [
        rises.new_zeros(len(table.params[label])).index_add_(
            0, table.assignments[label], rises[label]
        )
        for label in sorted({donor.label for donor in donors})
    ]
    return table.ranks.all_reduce(torch.cat(costs))
