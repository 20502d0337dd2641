"""Each method's start, and the order of its stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.core.limits import require_table_fits
from manitorch.fitting.auto.classification import for_classification
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.paper.dmd import dmd
from manitorch.fitting.paper.mdpa import mdpa
from manitorch.fitting.paper.mdsa import mdsa
from manitorch.fitting.paper.random import random_samples
from manitorch.fitting.paper.remd import remd
from manitorch.fitting.placement.lloyd import MIN_SIGNALS, SIGNALS_PER_TEMPLATE
from manitorch.fitting.placement.registration import fit_registration
from manitorch.fitting.repeats import separated
from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.run import Outcome, Run, merged
from manitorch.fitting.state.table import Table
from manitorch.fitting.state.training import Training, draw_training, held_capacity
from manitorch.manifolds.model import ManifoldModel

METHODS = ("auto", "random", "grid", "remd", "cmd", "mdsa", "mdpa", "dmd")
BLIND = ("random", "grid")
CLASSIFYING = ("cmd", "mdsa", "mdpa", "dmd")
_NUDGE = 1e-3  # parts repeated samples without changing what they classify


@dataclass(frozen=True)
class Plan:
    """What to place.

    Attributes:
        counts: the samples of each manifold.
        pinned: whether those counts are binding, or only their sum.
        start: earlier samples to continue from; at most ``counts`` of them.
    """

    manifolds: Sequence[ManifoldModel]
    counts: list[int]
    pinned: bool
    start: list[Tensor] | None = None
    shape: Sequence[int] | None = None
    min_spacing: float | None = None


def to_size(method: str, plan: Plan, training: Training | None, run: Run) -> Outcome:
    """Run a method. Without ``training``, one that needs signals draws them from the manifolds."""
    if method in BLIND:
        return Outcome(_place_blindly(method, plan, run), [], "", "nothing to optimize", 0)
    if training is None and method == "auto" and len(plan.counts) == 1:
        start = None if plan.start is None else plan.start[0]
        return fit_registration(plan.manifolds[0], plan.counts[0], start, None, run)
    if training is None:
        least = MIN_SIGNALS // min(len(plan.manifolds), 4)
        draws = [max(SIGNALS_PER_TEMPLATE * count, least) for count in plan.counts]
        training = draw_training(plan.manifolds, draws, run.ranks, run.generator)
    if len(plan.manifolds) > 1 and method != "remd":
        held = min(sum(training.counts) // run.ranks.size, held_capacity(plan.manifolds[0]))
        require_table_fits(sum(plan.counts), held)
    return _optimize(method, plan, training, run)


def _place_blindly(method: str, plan: Plan, run: Run) -> list[Tensor]:
    """The samples of ``"grid"``, or of ``"random"``, which are also REMD's start."""
    params = []
    for label, (manifold, count) in enumerate(zip(plan.manifolds, plan.counts, strict=True)):
        if method == "grid":
            params.append(manifold.domain.grid(plan.shape or count))
            if not len(params[-1]):
                raise ValueError(f"where allows no point of shape={plan.shape}; raise the counts")
            continue
        kept = [] if plan.start is None else [plan.start[label]]
        if missing := count - sum(map(len, kept)):
            kept.append(random_samples(manifold, missing, run, plan.min_spacing))
        params.append(torch.cat(kept))
    return params


def _optimize(method: str, plan: Plan, training: Training, run: Run) -> Outcome:
    """Run one of the methods that learn from signals. No two of its samples are the same."""
    manifolds, reach = plan.manifolds, 1.0
    if method == "remd":
        starts = _place_blindly("random", plan, run)
        outcome = merged(
            [remd(m, starts[i], training.of_class(i), run) for i, m in enumerate(manifolds)]
        )
    elif len(manifolds) == 1:
        start = None if plan.start is None else plan.start[0]
        outcome = fit_registration(manifolds[0], plan.counts[0], start, training, run)
    else:
        outcome, reach = _classifying(method, plan, training, run), _NUDGE
    pairs = zip(manifolds, outcome.params, strict=True)
    return outcome._replace(params=[separated(m, own, run, reach) for m, own in pairs])


def _classifying(method: str, plan: Plan, training: Training, run: Run) -> Outcome:
    signals = LabelledSignals(plan.manifolds, training.rows, training.labels, run.ranks)
    if method == "mdpa":
        return mdpa(signals, plan.start, plan.counts, plan.pinned, run)
    params = plan.start
    if params is None or [len(own) for own in params] != plan.counts:
        params = _optimize("remd", plan, training, run).params
    table = Table(signals, params)
    if method == "auto":
        return for_classification(table, training, plan.pinned, run)
    if method == "dmd":
        return dmd(table, plan.pinned, run)
    return cmd(table, run) if method == "cmd" else mdsa(table, run)
