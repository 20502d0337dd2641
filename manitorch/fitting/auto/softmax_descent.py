"""Lowering the soft-max loss by moving all samples along their manifolds."""

import math

import torch
from torch import Tensor

from manitorch.fitting.auto.softmax import FLOOR, soft_loss
from manitorch.fitting.state.table import Table

_LEARNING_RATE = 0.06  # of the distance between unrelated signals
_MOMENTUM = 0.8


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
                table.ranks.share(domain.wrap(table.params[label] - rate * reach * direction))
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
    pulls = (torch.zeros_like(chances).scatter_(0, labels, 1) - chances) * right / (right + FLOOR)
    weights = torch.cat(
        [
            torch.zeros_like(distances).scatter_(0, cell[None], pull[None])
            for distances, cell, pull in zip(table.distances, table.cell, pulls, strict=True)
        ]
    )
    sizes = [len(own) for own in table.params]
    totals = table.ranks.sum(weights.sum(1, keepdim=True)).split(sizes)
    sums = table.ranks.sum(signals.weighted_sums(weights)).split(sizes)
    gradients = []
    for manifold, params, total, pulled in zip(
        signals.manifolds, table.params, totals, sums, strict=True
    ):
        parts = []
        for part in manifold.chunks(len(params), len(manifold.domain)):
            points, tangents = manifold.tangents(params[part])
            parts.append((tangents * (total[part] * points - pulled[part])[:, None]).sum(2))
        gradients.append(torch.cat(parts))
    return gradients
