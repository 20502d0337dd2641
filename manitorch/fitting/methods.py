"""Each method's start, and the order of its stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.core.limits import require_table_fits
from manitorch.fitting.classification.annealing import fit_classification
from manitorch.fitting.classification.distance_table import DistanceTable
from manitorch.fitting.classification.signals import LabelledSignals
from manitorch.fitting.context import FitContext, FitResult, merge_results
from manitorch.fitting.duplicates import separate_duplicates
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.paper.dmd import dmd
from manitorch.fitting.paper.mdpa import mdpa
from manitorch.fitting.paper.mdsa import mdsa
from manitorch.fitting.paper.random import random_params
from manitorch.fitting.paper.remd import remd
from manitorch.fitting.placement.lloyd import MIN_SIGNALS, SIGNALS_PER_TEMPLATE
from manitorch.fitting.placement.registration import fit_registration
from manitorch.fitting.training_set import TrainingSet, draw_training, held_capacity
from manitorch.manifolds.model import ManifoldModel

METHODS = ("auto", "random", "grid", "remd", "cmd", "mdsa", "mdpa", "dmd")
UNTRAINED = ("random", "grid")
CLASSIFYING = ("cmd", "mdsa", "mdpa", "dmd")
_SMALL_STEP = 1e-3  # separates duplicate templates without changing what they classify


@dataclass(frozen=True)
class FitRequest:
    """What to place.

    Attributes:
        counts: the templates of each manifold.
        fixed_counts: whether those counts are fixed, or only their sum.
        start: earlier templates to continue from; at most ``counts`` of them.
    """

    manifolds: Sequence[ManifoldModel]
    counts: list[int]
    fixed_counts: bool
    start: list[Tensor] | None = None
    shape: Sequence[int] | None = None
    min_spacing: float | None = None


def fit_to_size(
    method: str, request: FitRequest, training: TrainingSet | None, context: FitContext
) -> FitResult:
    """Run a method. Without ``training``, one that needs signals draws them from the manifolds."""
    manifolds = request.manifolds
    if method in UNTRAINED:
        params = _place_untrained(method, request, context)
        return FitResult(params, [], "", "nothing to optimize", 0)
    if method == "auto" and len(manifolds) == 1:
        start = None if request.start is None else request.start[0]
        result = fit_registration(manifolds[0], request.counts[0], start, training, context)
        # Drawn signals outnumber the templates, which therefore differ.
        return result if training is None else _without_duplicates(result, manifolds, 1, context)
    if training is None:
        min_draws = MIN_SIGNALS // min(len(manifolds), 4)
        draws = [max(SIGNALS_PER_TEMPLATE * count, min_draws) for count in request.counts]
        training = draw_training(manifolds, draws, context.ranks, context.generator)
    if method == "remd":
        return _remd_each(request, training, context)
    held = min(sum(training.counts) // context.ranks.size, held_capacity(manifolds[0]))
    require_table_fits(sum(request.counts), held)
    result = _fit_classes(method, request, training, context)
    return _without_duplicates(result, manifolds, _SMALL_STEP, context)


def _place_untrained(method: str, request: FitRequest, context: FitContext) -> list[Tensor]:
    """The templates of ``"grid"``, or of ``"random"``, which are also REMD's start."""
    params = []
    for label, (manifold, count) in enumerate(zip(request.manifolds, request.counts, strict=True)):
        if method == "grid":
            params.append(manifold.domain.grid(request.shape or count))
            if not len(params[-1]):
                raise ValueError(
                    f"where allows no point of shape={request.shape}; raise the counts"
                )
            continue
        kept = [] if request.start is None else [request.start[label]]
        missing = count - sum(map(len, kept))
        if missing:
            kept.append(random_params(manifold, missing, context, request.min_spacing))
        params.append(torch.cat(kept))
    return params


def _remd_each(request: FitRequest, training: TrainingSet, context: FitContext) -> FitResult:
    starts = _place_untrained("random", request, context)
    results = [
        remd(manifold, starts[label], training.of_class(label), context)
        for label, manifold in enumerate(request.manifolds)
    ]
    return _without_duplicates(merge_results(results), request.manifolds, 1, context)


def _without_duplicates(
    result: FitResult,
    manifolds: Sequence[ManifoldModel],
    initial_fraction: float,
    context: FitContext,
) -> FitResult:
    pairs = zip(manifolds, result.params, strict=True)
    return result._replace(
        params=[separate_duplicates(*pair, context, initial_fraction) for pair in pairs]
    )


def _fit_classes(
    method: str, request: FitRequest, training: TrainingSet, context: FitContext
) -> FitResult:
    signals = LabelledSignals(request.manifolds, training.rows, training.labels, context.ranks)
    if method == "mdpa":
        return mdpa(signals, request.start, request.counts, request.fixed_counts, context)
    params = request.start
    if params is None or list(map(len, params)) != request.counts:
        params = _remd_each(request, training, context).params
    table = DistanceTable(signals, params)
    if method == "auto":
        return fit_classification(table, training, request.fixed_counts, context)
    if method == "dmd":
        return dmd(table, request.fixed_counts, context)
    return cmd(table, context) if method == "cmd" else mdsa(table, context)
