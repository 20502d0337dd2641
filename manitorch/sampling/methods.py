"""Each method's start, and the order of its stages."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.manifolds.base import Manifold
from manitorch.sampling.cmd import cmd
from manitorch.sampling.cover import cover
from manitorch.sampling.dmd import dmd
from manitorch.sampling.fit import Fit, Outcome
from manitorch.sampling.joint import joint
from manitorch.sampling.mdpa import mdpa
from manitorch.sampling.mdsa import mdsa
from manitorch.sampling.placement import random_samples, separated
from manitorch.sampling.remd import remd
from manitorch.sampling.table import Signals, Table
from manitorch.sampling.training import Training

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

    manifolds: Sequence[Manifold]
    counts: list[int]
    pinned: bool
    start: list[Tensor] | None
    shape: Sequence[int] | None
    min_spacing: float | None


def place_blindly(method: str, plan: Plan, fit: Fit) -> list[Tensor]:
    """The samples of ``"grid"``, or of ``"random"``, which are also REMD's start."""
    params = []
    for label, (manifold, count) in enumerate(zip(plan.manifolds, plan.counts, strict=True)):
        if method == "grid":
            params.append(manifold.domain.grid(plan.shape or count))
            continue
        kept = [] if plan.start is None else [plan.start[label]]
        if missing := count - sum(map(len, kept)):
            kept.append(random_samples(manifold, missing, fit, plan.min_spacing))
        params.append(torch.cat(kept))
    return params


def optimize(method: str, plan: Plan, training: Training, fit: Fit) -> Outcome:
    """Run one of the methods that learn from signals. No two of its samples are the same."""
    manifolds, reach = plan.manifolds, 1.0
    if method == "remd":
        starts = place_blindly("random", plan, fit)
        outcome = merged(
            [remd(m, starts[i], training.of_class(i), fit) for i, m in enumerate(manifolds)]
        )
    elif len(manifolds) == 1:
        start = None if plan.start is None else plan.start[0]
        outcome = cover(manifolds[0], plan.counts[0], start, training, fit)
    else:
        outcome, reach = _classifying(method, plan, training, fit), _NUDGE
    pairs = zip(manifolds, outcome.params, strict=True)
    return outcome._replace(params=[separated(m, own, fit, reach) for m, own in pairs])


def _classifying(method: str, plan: Plan, training: Training, fit: Fit) -> Outcome:
    signals = Signals(plan.manifolds, training.rows, training.labels, fit.team)
    if method == "mdpa":
        return mdpa(signals, plan.start, plan.counts, plan.pinned, fit)
    params = plan.start
    if params is None or [len(own) for own in params] != plan.counts:
        params = optimize("remd", plan, training, fit).params
    table = Table(signals, params)
    if method == "auto":
        return joint(table, training.rows, plan.pinned, fit)
    if method == "dmd":
        return dmd(table, plan.pinned, fit)
    return cmd(table, fit) if method == "cmd" else mdsa(table, fit)


def merged(outcomes: list[Outcome]) -> Outcome:
    """One outcome for manifolds that were sampled one by one, its errors weighted by signals."""
    total = sum(outcome.signals for outcome in outcomes)
    errors = [
        sum(o.errors[min(step, len(o.errors) - 1)] * (o.signals / total) for o in outcomes)
        for step in range(max(len(outcome.errors) for outcome in outcomes))
    ]
    params = list(itertools.chain.from_iterable(outcome.params for outcome in outcomes))
    reason = ", ".join(dict.fromkeys(outcome.reason for outcome in outcomes))
    return Outcome(params, errors, outcomes[0].measure, reason, total)
