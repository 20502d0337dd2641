"""Free prototypes, which people use in place of a bank: k-means and GLVQ, tuned on held-out rows.

Both work on the normalized rows that a bank compares, and classify by the nearest prototype.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from sklearn.cluster import KMeans
from torch import Tensor

_FOLDS = 5  # one is held out
_RESTARTS = 4  # of k-means
_CLUSTERED = 1000  # rows of a class; only augmented ones are more, where k-means is just a start
_BATCH = 128
_SLOPES = (10, 30, 100)  # of GLVQ's sigmoid
_SCHEDULES = ((0.01, 50), (0.03, 300), (0.1, 1200))  # how far Adam may move a unit row, and steps


class Labelled(NamedTuple):
    """Rows and their classes: signals, or prototypes."""

    rows: Tensor
    labels: Tensor

    def part(self, chosen: Tensor) -> "Labelled":
        """Some of them."""
        return Labelled(self.rows[chosen], self.labels[chosen])

    def predict(self, rows: Tensor) -> Tensor:
        """The class of the nearest of these to each row."""
        return self.labels[_squared(rows, self.rows).argmin(1)]


# From which training rows may be used, one way to fit prototypes for each setting.
Candidates = Callable[[Tensor], list[Callable[[], Labelled]]]


def k_means(train: Labelled, count: int, seed: int) -> Labelled:
    """``count`` centres of each class, as they are or scaled to unit norm."""

    def candidates(allowed: Tensor) -> list[Callable[[], Labelled]]:
        centres = _centres(train.part(allowed), count, seed)
        return [lambda: centres, lambda: centres._replace(rows=F.normalize(centres.rows))]

    return _tuned(candidates, train, seed)


def glvq(
    train: Labelled, count: int, seed: int, extra: tuple[Tensor, Tensor] | None = None
) -> Labelled:
    """Sato and Yamada's generalized LVQ, from k-means.

    It also trains on ``extra`` rows, each given with the training row that it was made from.
    """

    def candidates(allowed: Tensor) -> list[Callable[[], Labelled]]:
        own = train.part(allowed)
        if extra is not None:
            more = Labelled(extra[0], train.labels[extra[1]]).part(torch.isin(extra[1], allowed))
            own = Labelled(*map(torch.cat, zip(own, more, strict=True)))
        centres, settings = _centres(own, count, seed), itertools.product(_SLOPES, _SCHEDULES)
        return [partial(_descended, own, centres, slope, *rest, seed) for slope, rest in settings]

    return _tuned(candidates, train, seed)


def _tuned(candidates: Candidates, train: Labelled, seed: int) -> Labelled:
    """Train on all rows with the settings that did best on a fifth of each class."""
    order = torch.randperm(len(train.rows), generator=torch.Generator().manual_seed(seed))
    order = order.to(train.labels.device)
    order = order[train.labels[order].argsort(stable=True)]
    everyone = torch.arange(len(order), device=order.device)
    held, scores = train.part(order[everyone % _FOLDS == 0]), []
    for candidate in candidates(order[everyone % _FOLDS != 0]):
        margins = _margins(held, candidate())
        scores.append((float((margins > 0).sum()), float(margins.mean())))
    return candidates(everyone)[scores.index(min(scores))]()


def _centres(train: Labelled, count: int, seed: int) -> Labelled:
    parts = []
    for label in train.labels.unique():
        own = train.rows[train.labels == label]
        if len(own) > count:
            restarts = _RESTARTS if len(own) <= _CLUSTERED else 1
            some = own[:: math.ceil(len(own) / _CLUSTERED)].cpu()
            found = KMeans(count, n_init=restarts, random_state=seed).fit(some)
            own = torch.from_numpy(found.cluster_centers_).to(own)
        parts.append((own, label.expand(len(own))))
    return Labelled(*map(torch.cat, zip(*parts, strict=True)))


def _descended(
    train: Labelled, start: Labelled, slope: float, rate: float, steps: int, seed: int
) -> Labelled:
    rows, generator = start.rows.clone().requires_grad_(), torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam([rows], rate / rows.shape[1] ** 0.5, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for chosen in torch.randint(len(train.rows), (steps, _BATCH), generator=generator):
        optimizer.zero_grad()
        batch = train if len(train.rows) <= _BATCH else train.part(chosen.to(rows.device))
        (slope * _margins(batch, start._replace(rows=rows))).sigmoid().mean().backward()
        optimizer.step()
        schedule.step()
    return start._replace(rows=rows.detach())


def _margins(signals: Labelled, prototypes: Labelled) -> Tensor:
    """GLVQ's relative distance, which is negative for a row that is classified rightly."""
    squared = _squared(signals.rows, prototypes.rows).clamp_min(1e-9)
    same = signals.labels[:, None] == prototypes.labels
    own, other = (squared.masked_fill(mask, torch.inf).amin(1) for mask in (~same, same))
    return (own - other) / (own + other)


def _squared(rows: Tensor, others: Tensor) -> Tensor:
    return rows.norm(dim=1, keepdim=True).square() + others.square().sum(1) - 2 * rows @ others.T
