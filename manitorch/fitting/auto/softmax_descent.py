"""Lowering the soft-max loss by moving all samples along their manifolds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.auto.softmax import FLOOR, class_chances, summed_loss
from manitorch.fitting.state.table import Table

_LEARNING_RATE = 0.06  # of the distance between unrelated signals; exchanges make the long moves
_MOMENTUM = 0.8  # evens out the jolts of signals that change cells


def descended(table: Table, temperature: float, steps: int) -> Table:
    """The best table that Adam visits. The device keeps track of which that is."""
    signals, params = table.signals, table.params
    best, lowest = params, None
    means = [torch.zeros_like(own) for own in params]
    squares = [torch.zeros_like(own[:, :1]) for own in params]
    for step in range(steps + 1):
        frames = [m.tangents(own) for m, own in zip(signals.manifolds, params, strict=True)]
        table = Table(signals, params, torch.cat([points for points, _ in frames]))
        chances, right = class_chances(table, temperature)
        loss = summed_loss(table, right)
        if lowest is not None:
            lower = loss < lowest
            best = [torch.where(lower, *pair) for pair in zip(params, best, strict=True)]
        lowest = loss if lowest is None else loss.minimum(lowest)
        if step == steps:
            break
        rate, params = _LEARNING_RATE * (1 + math.cos(math.pi * step / steps)) / 2, []
        for label, gradient in enumerate(gradients(table, frames, chances, right)):
            reach, domain = signals.grid(label).length_scale, signals.manifolds[label].domain
            means[label].lerp_(gradient.mul_(reach), 1 - _MOMENTUM)
            squares[label].lerp_(gradient.square().sum(1, keepdim=True), 1 / (step + 1))
            direction = (means[label] / squares[label].sqrt()).nan_to_num_(0, 0, 0)
            moved = domain.apply_step(table.params[label], direction.mul_(reach).mul_(-rate))
            params.append(table.ranks.share(moved))
    return Table(signals, best)


def gradients(
    table: Table, frames: Sequence[tuple[Tensor, Tensor]], chances: Tensor, right: Tensor
) -> list[Tensor]:
    """The gradient of the loss in each class's parameters, up to one positive factor.

    ``frames`` are each class's points and tangents; the others are the ``class_chances``.
    """
    signals, sizes = table.signals, [len(own) for own in table.params]
    pulls = (signals.members.to(chances) - chances) * (right / (right + FLOOR))
    weights = pulls.new_zeros(sum(sizes), pulls.shape[1])
    for own, cell, pull in zip(weights.split(sizes), table.cell, pulls, strict=True):
        own.scatter_(0, cell[None], pull[None])
    totals = table.ranks.sum(weights.sum(1, keepdim=True)).split(sizes)
    sums = signals.weighted_sums(weights, lambda: torch.cat([points for points, _ in frames]))
    sums = table.ranks.sum(sums).split(sizes)
    return [
        torch.linalg.vecdot(tangents, (total * points - pulled)[:, None])
        for (points, tangents), total, pulled in zip(frames, totals, sums, strict=True)
    ]
