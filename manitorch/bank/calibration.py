"""Measuring a bank on its own signals: what to doubt, and when a projection may change a class."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from manitorch.bank.outliers import Calibration, least_far, peakedness_of
from manitorch.fitting.state.ranks import Ranks
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import CoarseGrid
from manitorch.search.refinement import refine_params

REFINED_CLASSES = 3  # the nearest; each costs a projection, and a farther one rarely wins

# Distances.
_PROJECTED = 128  # signals; enough for two quantiles, and cheap beside a fit
_STEPS = 3  # of their descents; converging would move those quantiles by about 1%
_FAR = 2  # steps past the 0.9 quantile, each its gap from the median
_LEAST_FAR = 1.25  # of the median, for signals whose distances are all alike

# Peakedness.
_TAIL = 0.01  # of the signals on either side, which may be strays
_WIDENING, _FEW_WIDENING = 0.25, 4  # of its range on either side; the second over their count
_LEAST_WIDENING = 0.03  # what resampling changes

# Overruling.
_JUDGES = 256  # signals
_CAUTION, _FEW_CAUTION = 1.1, 1  # the patterns flatter their own images; the second over a class's
_NEVER = 1e6

Scores = Callable[[Tensor], Tensor]  # as ``Bank.forward``


def calibration_of(
    rows: Tensor,
    manifolds: Sequence[ManifoldModel],
    templates: Tensor,
    scores: Scores,
    ranks: Ranks,
) -> Calibration | None:
    """What prepared rows are like, with each rank giving its own. ``None`` if all are blank."""
    with ranks.together():
        chosen = rows[_some(rows, max(_PROJECTED // ranks.size, 1))]
        own = _roughly_refined(chosen, manifolds, scores).amin(0) if len(rows) else rows[:, 0]
    distances, peakedness = (
        ranks.gather(part).cpu().double() for part in (own, peakedness_of(manifolds[0], rows))
    )
    if not (count := len(peakedness := peakedness[peakedness.isfinite()])):
        return None
    # Rounding down keeps one stray among a few signals out of these quantiles.
    median, high = (float(distances.quantile(q, interpolation="lower")) for q in (0.5, 0.9))
    least = least_far(manifolds[0], templates, count)
    far = max(high + _FAR * (high - median), _LEAST_FAR * median, least)
    low, top = (float(peakedness.quantile(q)) for q in (_TAIL, 1 - _TAIL))
    margin = (_WIDENING + _FEW_WIDENING / count) * (top - low) + _LEAST_WIDENING
    return Calibration(count, max(median, least), far, (low - margin, top + margin))


def overrule_of(
    rows: Tensor, labels: Tensor, manifolds: Sequence[ManifoldModel], scores: Scores
) -> float:
    """A ``Bank.overrule`` at which refining spoils none of the right answers on these rows."""
    chosen = _some(rows, _JUDGES)
    rows, labels = rows[chosen], labels.to(rows.device)[chosen][None]
    right = scores(manifolds[0].space.from_rows(rows)).argmax(1) == labels[0]
    distances = _roughly_refined(rows, manifolds, scores)
    ratios = distances.gather(0, labels)[0] / distances.scatter(0, labels, torch.inf).amin(0)
    worst = float(ratios.where(right, 1).nan_to_num(1).max().clamp(1, _NEVER))
    return worst * (_CAUTION + _FEW_CAUTION / len(rows) * len(manifolds))


def _some(rows: Tensor, count: int) -> Tensor:
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    return order[:count].to(rows.device)


def _roughly_refined(rows: Tensor, manifolds: Sequence[ManifoldModel], scores: Scores) -> Tensor:
    """The ``(classes, B)`` distances of a refined match, from one start and a few steps."""
    costs, nearest = rows.new_full((len(manifolds), len(rows)), torch.inf), None
    if len(manifolds) > REFINED_CLASSES:
        nearest = scores(manifolds[0].space.from_rows(rows)).topk(REFINED_CLASSES).indices
    for label, manifold in enumerate(manifolds):
        own = slice(None) if nearest is None else (nearest == label).nonzero()[:, 0]
        if len(targets := rows[own]):
            starts = CoarseGrid.of(manifold).nearest(targets)
            costs[label, own] = refine_params(manifold, targets, starts, iterations=_STEPS).cost
    return costs.clamp_min(0).sqrt()
