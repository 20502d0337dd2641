"""Free templates: k-means in each class, then descent on a soft-max loss.

Several settings are trained side by side, along the first axis of every tensor.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.cell_means import CellMeans
from manitorch.fitting.softmax import Adam, softmax_loss
from manitorch.fitting.state.run import Run

_SWEEPS = 10  # of k-means
_LEAST_SPREAD = 0.1  # of the squared distance to other classes, for signals that sit on templates
_FLOOR = 0.01  # an example that is less likely than this pulls less and less

# Adam, at a rate that falls to zero along a cosine.
_BATCH, _LARGEST_BATCH = 256, 1024  # between them, an example for each template
_RATE = 0.3  # how far a step may move a template, in distances of a typical example from it
_TETHER = 0.004  # of its way from the start, which a step takes back: it stays like the signals
_MOMENTUM = 0.9


class Start(NamedTuple):
    """Templates and their classes, and the mean squared distance that they leave."""

    templates: Tensor
    labels: Tensor
    spread: Tensor


def k_means(points: Tensor, labels: Tensor, counts: list[int], run: Run) -> Start:
    """``counts`` centres among the points of each class, whose ``labels`` are on the CPU."""
    picks, owners = [], []
    for label, count in enumerate(counts):
        own = (labels == label).nonzero()[:, 0]
        picks.append(own[run.order(max(len(own), count))[:count] % len(own)])
        owners.append(torch.full_like(picks[-1], label))
    centres = points[torch.cat(picks).to(points.device)]
    owner, labels = torch.cat(owners).to(points.device), labels.to(points.device)
    for _ in range(_SWEEPS):
        cells = CellMeans(centres)
        for part in chunking.chunks(len(points), len(centres), points.device):
            foreign = labels[part, None] != owner
            scores = _scores(points[part], centres).masked_fill_(foreign, -math.inf)
            cells.add(points[part], scores.argmax(1))
        centres = cells.means()
    own, other = (best.mean() for best in _best_scores(points, labels, centres, owner))
    energy = points.square().sum(1).mean()
    spread = (energy - own).maximum(_LEAST_SPREAD * (energy - other))
    least = (energy * torch.finfo(points.dtype).eps).clamp_min(torch.finfo(points.dtype).tiny)
    return Start(centres, owner, spread.maximum(least))


def margins(points: Tensor, labels: Tensor, templates: Tensor, start: Start) -> Tensor:
    """How much nearer each point is to its own class than to any other, in spreads."""
    own, other = _best_scores(points, labels, templates, start.labels)
    return (own - other) / start.spread


def descent(
    points: Tensor,
    labels: Tensor,
    start: Start,
    chances: Tensor,
    temperatures: Tensor,
    steps: int,
    on_sphere: bool,
    run: Run,
) -> Iterator[Tensor]:
    """The ``(S, N, k)`` templates of each setting at the start, and after every step.

    A setting has a temperature, and on the CPU its ``chances`` of drawing each point.
    """
    size, axes = start.templates.shape
    count = steps * min(max(_BATCH, size), _LARGEST_BATCH)
    draws = chances.multinomial(count, True, generator=run.generator)
    draws = draws.view(len(chances), steps, -1).transpose(0, 1).contiguous().to(points.device)
    reach, per_unit = _RATE * (start.spread / axes).sqrt(), start.spread**-0.5
    sharpness = 1 / (temperatures[:, None, None] * start.spread)

    def placed(templates: Tensor) -> Tensor:
        return F.normalize(templates, dim=2) if on_sphere else templates

    templates = placed(start.templates.expand(len(chances), size, axes))
    optimizer = Adam([templates], _MOMENTUM, eps=1e-6)
    yield templates
    for step, drawn in enumerate(draws):
        batch = points[drawn]
        scores = _scores(batch, templates).mul_(sharpness)
        pulls = softmax_loss(scores, labels[drawn][..., None] == start.labels, _FLOOR, 2)[1].mT
        gradient = (pulls.sum(2, keepdim=True) * templates).sub_(pulls @ batch).mul_(per_unit)
        if on_sphere:
            gradient.sub_((gradient * templates).sum(2, keepdim=True) * templates)
        rate = math.cos(math.pi / 2 * step / steps) ** 2
        templates = templates.lerp(start.templates, _TETHER * rate)
        templates = placed(templates.addcmul_(optimizer.steps([gradient])[0], reach, value=rate))
        yield templates


def _scores(points: Tensor, templates: Tensor) -> Tensor:
    """Minus the squared distances, but for each point's own energy."""
    return (points @ templates.mT).mul_(2).sub_(templates.square().sum(-1)[..., None, :])


def _best_scores(
    points: Tensor, labels: Tensor, templates: Tensor, owners: Tensor
) -> tuple[Tensor, Tensor]:
    """Each point's best score in its own class, and in the others."""
    own, other = [], []
    for part in chunking.chunks(len(points), templates[..., 0].numel(), points.device):
        scores, same = _scores(points[part], templates), labels[part, None] == owners
        own.append(scores.masked_fill(~same, -math.inf).amax(-1))
        other.append(scores.masked_fill(same, -math.inf).amax(-1))
    return torch.cat(own, -1), torch.cat(other, -1)
