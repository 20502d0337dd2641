"""Measuring a bank on its training signals: outlier thresholds, and the factor ``overrule``."""

import torch
from torch import Tensor

from manitorch.bank.matcher import REFINED_CLASSES, Matcher
from manitorch.bank.outliers import Calibration, min_outlier_distance, peakedness_of
from manitorch.fitting.ranks import Ranks
from manitorch.search.coarse_to_fine import coarse_search
from manitorch.search.refinement import refine_params

# The outlier threshold on distance.
_PROJECTED_SIGNALS = 128  # enough for two quantiles, and cheap beside a fit
_ITERATIONS = 3  # refinement steps; converging would move those quantiles by about 1%
_TAIL_WIDTHS = 2  # multiples of (0.9 quantile - median) that are added to the 0.9 quantile
_MIN_MEDIANS = 1.25  # the lowest threshold, as a multiple of the median

# The accepted range of peakedness.
_TRIMMED = 0.01  # fraction of the signals that is ignored at each end, as possible outliers
_WIDENING = 0.25  # fraction of the range that is added at each end
_SMALL_SAMPLE_WIDENING = 4  # divided by the number of signals, and added to ``_WIDENING``
_MIN_WIDENING = 0.03  # resampling an image changes its peakedness by about this much

# The factor ``overrule``.
_OVERRULE_SIGNALS = 256
_OVERRULE_MARGIN = 1.1  # learned patterns fit their training images better than new ones
MAX_OVERRULE = 1e6


def measure_calibration(matcher: Matcher, rows: Tensor, ranks: Ranks) -> Calibration | None:
    """The statistics of the rows of all ranks, or ``None`` if all are blank."""
    with ranks.propagate_errors():
        subset = rows[_random_subset(rows, max(_PROJECTED_SIGNALS // ranks.size, 1))]
        distances = _projection_distances(matcher, subset).amin(0) if len(rows) else rows[:, 0]
    distances = ranks.all_gather(distances).cpu().double()
    peakedness = ranks.all_gather(peakedness_of(matcher.model.metric, rows)).cpu().double()
    peakedness = peakedness[peakedness.isfinite()]
    count = len(peakedness)
    if not count:
        return None
    # Rounding down keeps one outlier among a few signals out of these quantiles.
    median, upper = (float(distances.quantile(q, interpolation="lower")) for q in (0.5, 0.9))
    floor = min_outlier_distance(matcher, count)
    far = max(upper + _TAIL_WIDTHS * (upper - median), _MIN_MEDIANS * median, floor)
    low, high = (float(peakedness.quantile(q)) for q in (_TRIMMED, 1 - _TRIMMED))
    margin = (_WIDENING + _SMALL_SAMPLE_WIDENING / count) * (high - low) + _MIN_WIDENING
    return Calibration(count, max(median, floor), far, (low - margin, high + margin))


def choose_overrule(matcher: Matcher, rows: Tensor, labels: Tensor) -> float:
    """A ``Bank.overrule`` at which refining changes none of the correct answers on these rows."""
    subset = _random_subset(rows, _OVERRULE_SIGNALS)
    rows = rows[subset]
    labels = labels.to(rows.device)[subset][None]
    is_correct = matcher.class_distances(rows).argmin(1) == labels[0]
    distances = _projection_distances(matcher, rows)
    ratios = distances.gather(0, labels)[0] / distances.scatter(0, labels, torch.inf).amin(0)
    worst = float(ratios.where(is_correct, 1).nan_to_num(1).max().clamp(1, MAX_OVERRULE))
    signals_per_class = len(rows) / len(distances)
    return worst * (_OVERRULE_MARGIN + 1 / signals_per_class)


def _random_subset(rows: Tensor, count: int) -> Tensor:
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    return order[:count].to(rows.device)


def _projection_distances(matcher: Matcher, rows: Tensor) -> Tensor:
    """About the ``(classes, B)`` distances of a refined match, from one start and a few steps."""
    models = matcher.models()
    costs = rows.new_full((len(models), len(rows)), torch.inf)
    nearest = None
    if len(models) > REFINED_CLASSES:
        nearest = matcher.class_distances(rows).topk(REFINED_CLASSES, largest=False).indices
    for label, model in enumerate(models):
        subset = slice(None) if nearest is None else (nearest == label).nonzero()[:, 0]
        targets = rows[subset]
        if len(targets):
            starts = coarse_search(model).nearest(targets)
            costs[label, subset] = refine_params(
                model, targets, starts, iterations=_ITERATIONS
            ).cost
    return costs.clamp_min(0).sqrt()
