"""Measuring what a bank's own signals are like, for it to doubt others by."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from manitorch.bank.doubt import Calibration, least_far, peakedness_of
from manitorch.fitting.state.ranks import Ranks
from manitorch.manifolds.embedding import Embedding
from manitorch.search.descent import descend
from manitorch.search.grid import CoarseGrid

# Distances.
_PROJECTED = 128  # signals; enough for two quantiles, and cheap beside a fit
_STEPS = 3  # of their descents; converging would move those quantiles by about 1%
_FAR = 2  # steps past the 0.9 quantile, each its gap from the median
_LEAST_FAR = 1.25  # of the median, for signals whose distances are all alike

# Peakedness.
_TAIL = 0.01  # of the signals on either side, which may be strays
_WIDENING, _FEW_WIDENING = 0.25, 4  # of its range on either side; the second over their count
_LEAST_WIDENING = 0.03  # what resampling changes

Scores = Callable[[Tensor], Tensor]  # as ``Bank.forward``


def calibration_of(
    rows: Tensor,
    manifolds: Sequence[Embedding],
    templates: Tensor,
    scores: Scores,
    tried: int,
    ranks: Ranks,
) -> Calibration | None:
    """What prepared rows are like, with each rank giving its own. ``None`` if all are blank.

    A refined match projects a row on the ``tried`` classes of its best ``scores``.
    """
    with ranks.together():
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
        chosen = rows[order[: max(_PROJECTED // ranks.size, 1)].to(rows.device)]
        own = _roughly_refined(chosen, manifolds, scores, tried) if len(rows) else rows[:, 0]
    distances, peakedness = (
        ranks.gather(part).cpu().double() for part in (own, peakedness_of(rows))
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


def _roughly_refined(
    rows: Tensor, manifolds: Sequence[Embedding], scores: Scores, tried: int
) -> Tensor:
    """The distances of a refined match, from one start in a class and a few steps."""
    costs, nearest = rows.new_full((len(manifolds), len(rows)), torch.inf), None
    if len(manifolds) > tried:
        nearest = scores(rows.unflatten(1, manifolds[0].space.shape)).topk(tried).indices
    for label, manifold in enumerate(manifolds):
        own = slice(None) if nearest is None else (nearest == label).nonzero()[:, 0]
        if len(targets := rows[own]):
            starts = CoarseGrid.of(manifold).nearest(targets)
            costs[label, own] = descend(manifold, targets, starts, iterations=_STEPS).cost
    return costs.amin(0).clamp_min(0).sqrt()
