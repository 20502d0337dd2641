"""The entry point: checks the arguments, gathers signals, runs a method and returns a bank."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.bank.history import History
from manitorch.core import devices
from manitorch.core.checks import require_choice, require_count, require_positive
from manitorch.core.limits import require_bank_fits, require_table_fits
from manitorch.fitting import methods
from manitorch.fitting.auto.registration import LEAST_SIGNALS, SIGNALS_PER_SAMPLE
from manitorch.fitting.auto.tolerance import to_tolerance
from manitorch.fitting.budget import COVERAGE, MAX_SIZE, Target, checked_target, class_counts
from manitorch.fitting.methods import BLIND, CLASSIFYING, METHODS, Plan
from manitorch.fitting.state.ranks import Ranks
from manitorch.fitting.state.run import Run
from manitorch.fitting.state.training import Training, draw_training, held_capacity, read_training
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.classes import Manifolds, named_manifolds
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.streams import labelled_batches


def discretize(
    manifolds: Manifolds,
    size: int | Sequence[int] | Mapping[str, int] | None = None,
    *,
    signals: Any = None,
    labels: Any = None,
    method: str = "auto",
    init: Bank | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    coverage: float = COVERAGE,
    max_size: int = MAX_SIZE,
    shape: Sequence[int] | None = None,
    min_spacing: float | None = None,
    max_iterations: int | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> Bank:
    """Choose the templates that best stand for one manifold, or best tell several apart.

    Args:
        manifolds: one manifold, or a list or dict with one per class.
        size: the total number of templates, or a binding count for each manifold.
        signals: ``(B, *signal_shape)`` training signals, also as a memory map or a re-iterable
            source of batches or of ``(batch, labels)``. By default they are drawn uniformly
            from the manifolds.
        labels: class positions or names. By default a signal's class is its nearest manifold.
        method: ``"auto"``, or one of the paper's: ``"random"``, ``"grid"``, ``"remd"``, and for
            several manifolds ``"cmd"``, ``"mdsa"``, ``"mdpa"`` and ``"dmd"``.
        init: a bank of at most ``size`` templates to continue from.
        seed: fixes every random choice.
        tolerance: in place of ``size``, the registration error to stay within.
        coverage: with ``tolerance``, the share of held-out signals that must stay within it.
        max_size: with ``tolerance``, the size at which to give up with a warning.
        shape: for ``"grid"``, the count along each parameter; ``size`` may then be left out.
        min_spacing: the least distance between the signals of a random start.
        max_iterations: a limit for each stage of the method.
        group: a ``torch.distributed`` process group whose ranks each pass a shard of ``signals``.
        progress: show or hide progress bars. By default terminals and notebooks get them.

    Example:
        >>> import manitorch as mt
        >>> time = torch.linspace(0, 1, 200)
        >>> tones = mt.FunctionManifold(lambda p: (p * time).sin(), mt.Domain({"rate": (10, 40)}))
        >>> discretize(tones, 8).templates.shape
        torch.Size([8, 200])
    """
    ranks = Ranks(group)
    with ranks.together():
        named = named_manifolds(manifolds)
        first = next(iter(named.values()))
        _check_method(method, len(named), signals, labels, init, shape, min_spacing)
        start = _start(named, init)
        if tolerance is None:
            if (coverage, max_size) != (COVERAGE, MAX_SIZE):
                raise ValueError(
                    "coverage and max_size go with tolerance; give it in place of size"
                )
            counts, pinned = class_counts(named, size, shape, start)
            require_bank_fits(sum(counts), first._length)
        else:
            target = checked_target(tolerance, coverage, max_size, size, method, named, start)
        if min_spacing is not None:
            min_spacing = require_positive(min_spacing, "min_spacing")
        if max_iterations is not None:
            max_iterations = require_count(max_iterations, "max_iterations")
        seed = require_count(seed, "seed", minimum=0)
        with devices.plain_mode(first.device):
            for manifold in named.values():
                require_repeatable(manifold)
            if method in BLIND and signals is not None:
                _spot_check(named, signals, labels, ranks)
    budget = (counts, pinned) if tolerance is None else target
    geometry = [(name, m.signal_shape, m.dtype, m.domain.bounds) for name, m in named.items()]
    given = (signals is not None, init is not None)
    settings = (geometry, budget, given, method, seed, shape, min_spacing, max_iterations)
    if any(theirs != settings for theirs in ranks.exchange(settings)):
        raise ValueError("the ranks differ in their arguments; only signals and labels may differ")

    run = Run(ranks, torch.Generator().manual_seed(seed), max_iterations, progress)
    with devices.plain_mode(first.device):
        start = None if start is None else [ranks.share(own.clone()) for own in start]
        if tolerance is None:
            plan = Plan(list(named.values()), counts, pinned, start, shape, min_spacing)
            params, history = _fit_to_size(named, method, plan, signals, labels, run)
        else:
            params, history = _fit_to_tolerance(named, start, target, signals, labels, run)
        bank = Bank.from_params(named, [ranks.share(own) for own in params])
    bank.history = history
    return bank


def _fit_to_size(
    named: dict[str, Manifold], method: str, plan: Plan, signals: Any, labels: Any, run: Run
) -> tuple[list[Tensor], History]:
    if method in BLIND:
        return methods.place_blindly(method, plan, run), History(method)
    least = LEAST_SIGNALS // min(len(named), 4)
    draws = [max(SIGNALS_PER_SAMPLE * count, least) for count in plan.counts]
    training = _training(named, signals, labels, draws, run)
    if len(named) > 1 and method != "remd":
        held = min(sum(training.counts) // run.ranks.size, held_capacity(plan.manifolds[0]))
        require_table_fits(sum(plan.counts), held)
    outcome = methods.optimize(method, plan, training, run)
    errors = tuple(outcome.errors)
    return outcome.params, History(method, errors, outcome.measure, outcome.reason, outcome.signals)


def _fit_to_tolerance(
    named: dict[str, Manifold],
    start: list[Tensor] | None,
    target: Target,
    signals: Any,
    labels: Any,
    run: Run,
) -> tuple[list[Tensor], History]:
    tolerance, coverage, room = target
    given = None if signals is None else _training(named, signals, labels, [], run)
    outcomes, covered = [], 0.0
    for label, (name, manifold) in enumerate(named.items()):
        if given is None:
            training = draw_training(
                [manifold], [held_capacity(manifold)], run.ranks, run.generator
            )
        else:
            training = given.of_class(label)
        own = None if start is None else start[label]
        later = len(named) - label - 1
        share = room // (later + 1)
        if start is not None:
            share = len(start[label]) + (room - sum(map(len, start[label:]))) // (later + 1)
        outcome, reached = to_tolerance(
            manifold, own, training, target._replace(max_size=share), run
        )
        if outcome.reason == "size limit":
            whose = f"class {name!r}: " * (len(named) > 1)
            warnings.warn(
                f"{whose}{share} templates bring only "
                f"{reached:.1%} of held-out signals within tolerance={tolerance}, short of "
                f"coverage={coverage}; raise max_size or the tolerance",
                stacklevel=3,
            )
        outcomes.append(outcome)
        room, covered = room - len(outcome.params[0]), covered + reached * outcome.signals
    params, errors, measure, reason, count = methods.merged(outcomes)
    return params, History(
        "auto", tuple(errors), measure, reason, count, tolerance, covered / count
    )


def _training(
    named: dict[str, Manifold], signals: Any, labels: Any, draws: list[int], run: Run
) -> Training:
    manifolds = list(named.values())
    if signals is None:
        training = draw_training(manifolds, draws, run.ranks, run.generator)
    else:
        training = read_training(named, signals, labels, run.ranks, run.generator.initial_seed())
    for label, name in enumerate(named):
        if not training.counts[label]:
            message = f"class {name!r} has no training signals; drawing some from its manifold"
            warnings.warn(message, stacklevel=4)
    return training.completed(manifolds, run.ranks, run.generator)


def _check_method(
    method: str, classes: int, signals: Any, labels: Any, init: Any, shape: Any, min_spacing: Any
) -> None:
    require_choice(method, "method", METHODS)
    if method in CLASSIFYING and classes < 2:
        raise ValueError(f"method={method!r} tells classes apart; pass several manifolds")
    if labels is not None and signals is None:
        raise ValueError("labels were given without signals; pass both or neither")
    if shape is not None and method != "grid":
        raise ValueError(f"shape is for method='grid', not {method!r}")
    if init is not None and method == "grid":
        raise ValueError("method='grid' cannot continue from init; leave one of them out")
    if min_spacing is not None and (method in ("grid", "mdpa") or (method, classes) == ("auto", 1)):
        raise ValueError(f"min_spacing is for a random start, which method={method!r} has not")


def _spot_check(named: dict[str, Manifold], signals: Any, labels: Any, ranks: Ranks) -> None:
    """Read the first few signals of a method that uses none, so that a mistake still shows."""
    first, names = next(iter(named.values())), None if labels is None else list(named)
    list(itertools.islice(labelled_batches(first, signals, labels, names, ranks.size > 1), 2))


def _start(named: dict[str, Manifold], init: Bank | None) -> list[Tensor] | None:
    if init is None:
        return None
    if not isinstance(init, Bank):
        raise TypeError(f"init must be a Bank, not {type(init).__name__}; see Bank.from_params")
    if len(init.class_names) != len(named):
        raise ValueError(f"init has the classes {init.class_names}, but needs {tuple(named)}")
    by_name = set(init.class_names) == set(named)
    earlier, start = init._class_params(), []
    for position, (name, manifold) in enumerate(named.items()):
        position = init.class_names.index(name) if by_name else position
        if (theirs := init.manifolds[position].domain.names) != manifold.domain.names:
            raise ValueError(f"init has the parameters {theirs}, but needs {manifold.domain.names}")
        start.append(manifold.domain.wrap(earlier[position]))
    return start
