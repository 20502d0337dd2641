"""Telling when the nearest point of a bank's manifolds is not to be trusted.

Distance alone cannot: an odd grain of rice lies as far from its class as a screw does. So a signal
at a moderate distance is an outlier too, if its values are distributed unlike the training ones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.bank.matcher import Match, Matcher
from manitorch.core import chunking
from manitorch.metrics.metric import Metric

_CONTRAST_TEMPLATES = 128  # enough to measure their mean contrast
# The least outlier threshold, as a fraction of that contrast.
_MIN_THRESHOLD = 0.3  # fraction of a template's contrast that interpolation and noise can explain
_SMALL_SAMPLE_MARGIN = 0.3  # divided by sqrt(training signals), and added to that fraction


@dataclass(frozen=True)
class Calibration:
    """Outlier thresholds, from the statistics of a bank's training signals.

    Attributes:
        signals: how many were seen.
        typical: their median distance to the nearest manifold. No nearer signal is an outlier.
        far: the distance beyond which every signal is an outlier.
        peakedness: the range among them, plus a margin, of ``log(E[|x|]^2 E[x^4] / E[x^2]^3)``
            over a signal's values. This relative of kurtosis is 0 for a binary shape of any size
            and pose, and grows with shading.
    """

    signals: int
    typical: float
    far: float
    peakedness: tuple[float, float]


def outlier_and_boundary_masks(
    matcher: Matcher, rows: Tensor, refined: Match
) -> tuple[Tensor, Tensor]:
    """Which rows are outliers, and which of their refined poses lie on a domain's boundary."""
    is_outlier = _is_outlier(matcher, rows, refined.distance)
    if matcher.bank.overrule > 1:
        # Refinement favoured the nearest template's class by that factor. A signal is no outlier
        # if any manifold explains it, so these are refined again without the bias.
        suspects = is_outlier.nonzero()[:, 0]
        if len(suspects):
            distances = matcher.refine(rows[suspects], overrule=1).distance
            is_outlier[suspects] = _is_outlier(matcher, rows[suspects], distances)
    on_boundary = torch.zeros_like(is_outlier)
    for label, model in enumerate(matcher.models()):
        params = refined.params[:, : len(model.domain)]
        on_boundary |= (refined.label == label) & model.domain.on_boundary(params)
    return is_outlier, on_boundary


def peakedness_of(metric: Metric, rows: Tensor) -> Tensor:
    """For each row, as in ``Calibration``. It is NaN for a blank one."""

    def ratio(part: slice) -> Tensor:
        moduli = metric.moduli(rows[part])
        squares = moduli.div_(moduli.amax(1, keepdim=True)).square()
        return moduli.sum(1) ** 2 * squares.square().sum(1) / squares.sum(1) ** 3

    return chunking.concat_stream(map(ratio, chunking.row_chunks(rows))).log()


def template_contrast(matcher: Matcher) -> float:
    """The mean distance of a template from a constant signal."""
    rows = matcher.templates[:: max(len(matcher.templates) // _CONTRAST_TEMPLATES, 1)]
    centred = matcher.model.metric.subtract_mean(rows, matcher.model.space.real_shape)[0]
    return float(centred.norm(dim=1).mean())


def min_outlier_distance(matcher: Matcher, training_signals: int) -> float:
    """The distance within which no signal counts as an outlier."""
    fraction = _MIN_THRESHOLD + _SMALL_SAMPLE_MARGIN / training_signals**0.5
    return fraction * template_contrast(matcher)


def _is_outlier(matcher: Matcher, rows: Tensor, distances: Tensor) -> Tensor:
    metric = matcher.model.metric
    calibration = matcher.bank.calibration
    is_blank = metric.is_blank(rows)
    if calibration is None:
        return is_blank | (distances > min_outlier_distance(matcher, 1))
    peakedness = peakedness_of(metric, rows)
    low, high = calibration.peakedness
    is_unusual = (peakedness < low) | (peakedness > high)
    is_far = distances > calibration.far
    return is_blank | is_far | (is_unusual & (distances > calibration.typical))
