"""Templates that may leave their manifolds: k-means in each class, then Adam on a soft-max loss.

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
from manitorch.fitting.context import FitContext
from manitorch.fitting.softmax import Adam, softmax_loss

_KMEANS_ITERATIONS = 10
# Floor on an example's error, as a fraction of its squared distance to other classes.
_MIN_ERROR = 0.1
_FLOOR = 0.01  # an example that is less likely than this counts less and less

# Adam, at a rate that falls to zero along a cosine.
_MIN_BATCH = 256
_MAX_BATCH = 1024  # between the two, a batch has an example for each template
_RATE = 0.3  # how far a step may move a template, in distances of a typical example from it
_DECAY_TO_START = 0.004  # weight decay towards the k-means centre, which resembles the signals
_MOMENTUM = 0.9


class KMeansStart(NamedTuple):
    """Templates and their classes, and the k-means error: the mean squared distance."""

    templates: Tensor
    labels: Tensor
    error: Tensor


def k_means(points: Tensor, labels: Tensor, counts: list[int], context: FitContext) -> KMeansStart:
    """``counts`` centres among the points of each class, whose ``labels`` are on the CPU."""
    picks = []
    template_labels = []
    for label, count in enumerate(counts):
        members = (labels == label).nonzero()[:, 0]
        picks.append(members[context.order(max(len(members), count))[:count] % len(members)])
        template_labels.append(torch.full_like(picks[-1], label))
    centres = points[torch.cat(picks).to(points.device)]
    centre_labels = torch.cat(template_labels).to(points.device)
    labels = labels.to(points.device)
    for _ in range(_KMEANS_ITERATIONS):
        cells = CellMeans(centres)
        for part in chunking.chunks(len(points), len(centres), points.device):
            other_class = labels[part, None] != centre_labels
            scores = _scores(points[part], centres).masked_fill_(other_class, -math.inf)
            cells.add(points[part], scores.argmax(1))
        centres = cells.means()
    true, competing = (best.mean() for best in _best_scores(points, labels, centres, centre_labels))
    energy = points.square().sum(1).mean()
    error = (energy - true).maximum(_MIN_ERROR * (energy - competing))
    min_error = (energy * torch.finfo(points.dtype).eps).clamp_min(torch.finfo(points.dtype).tiny)
    return KMeansStart(centres, centre_labels, error.maximum(min_error))


def margins(points: Tensor, labels: Tensor, templates: Tensor, start: KMeansStart) -> Tensor:
    """How much nearer each point is to its own class than to any other, over the k-means error."""
    true, competing = _best_scores(points, labels, templates, start.labels)
    return (true - competing) / start.error


def optimize_templates(
    points: Tensor,
    labels: Tensor,
    start: KMeansStart,
    draw_weights: Tensor,
    temperatures: Tensor,
    steps: int,
    on_sphere: bool,
    context: FitContext,
) -> Iterator[Tensor]:
    """The ``(S, N, k)`` templates of each setting at the start, and after every step.

    A setting has a temperature, and on the CPU its ``draw_weights`` of drawing each point.
    """
    size, axes = start.templates.shape
    count = steps * min(max(_MIN_BATCH, size), _MAX_BATCH)
    draws = draw_weights.multinomial(count, True, generator=context.generator)
    draws = draws.view(len(draw_weights), steps, -1).transpose(0, 1).contiguous().to(points.device)
    step_size = _RATE * (start.error / axes).sqrt()
    gradient_scale = start.error**-0.5
    sharpness = 1 / (temperatures[:, None, None] * start.error)

    def constrain(templates: Tensor) -> Tensor:
        return F.normalize(templates, dim=2) if on_sphere else templates

    templates = constrain(start.templates.expand(len(draw_weights), size, axes))
    optimizer = Adam([templates], _MOMENTUM, eps=1e-6)
    yield templates
    for step, drawn in enumerate(draws):
        batch = points[drawn]
        scores = _scores(batch, templates).mul_(sharpness)
        negative_gradients = softmax_loss(
            scores, labels[drawn][..., None] == start.labels, _FLOOR, 2
        )[1].mT
        gradient = (
            (negative_gradients.sum(2, keepdim=True) * templates)
            .sub_(negative_gradients @ batch)
            .mul_(gradient_scale)
        )
        if on_sphere:
            gradient.sub_((gradient * templates).sum(2, keepdim=True) * templates)
        rate = math.cos(math.pi / 2 * step / steps) ** 2
        templates = templates.lerp(start.templates, _DECAY_TO_START * rate)
        templates = constrain(
            templates.addcmul_(optimizer.steps([gradient])[0], step_size, value=rate)
        )
        yield templates


def _scores(points: Tensor, templates: Tensor) -> Tensor:
    """Minus the squared distances, up to a constant for each point."""
    return (points @ templates.mT).mul_(2).sub_(templates.square().sum(-1)[..., None, :])


def _best_scores(
    points: Tensor, labels: Tensor, templates: Tensor, template_labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Each point's best score in its own class, and in the others."""
    true = []
    competing = []
    for part in chunking.chunks(len(points), templates[..., 0].numel(), points.device):
        scores = _scores(points[part], templates)
        same = labels[part, None] == template_labels
        true.append(scores.masked_fill(~same, -math.inf).amax(-1))
        competing.append(scores.masked_fill(same, -math.inf).amax(-1))
    return torch.cat(true, -1), torch.cat(competing, -1)
