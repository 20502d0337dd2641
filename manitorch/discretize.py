"""The entry point: checks the arguments, gathers signals, runs a method and returns a bank."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank, calibrate, class_params
from manitorch.bank.history import History
from manitorch.core import devices
from manitorch.core.checks import require_choice, require_count, require_positive
from manitorch.core.limits import require_bank_fits
from manitorch.fitting import methods
from manitorch.fitting.budget import COVERAGE, MAX_SIZE, check_target, class_counts
from manitorch.fitting.context import FitContext
from manitorch.fitting.methods import CLASSIFYING, METHODS, UNTRAINED, FitRequest
from manitorch.fitting.placement.tolerance import fit_tolerance
from manitorch.fitting.ranks import Ranks
from manitorch.fitting.training_set import make_training_set
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import model_of
from manitorch.manifolds.classes import Manifolds, named_manifolds, problem_signature
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.model import ManifoldModel

_WORKING_COPIES = 4  # copies of a class's templates in memory: old, new and their centroids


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
    max_size: int | None = None,
    shape: Sequence[int] | None = None,
    min_spacing: float | None = None,
    max_iterations: int | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> Bank:
    """Choose the templates that best stand for one manifold, or best tell several apart.

    Args:
        manifolds: one manifold, or a list or dict with one per class.
        size: the total number of templates, or a fixed count for each manifold.
        signals: ``(B, *signal_shape)`` training signals, also as a memory map, a lazy array or
            a re-iterable source of batches or of ``(batch, labels)``. By default they are drawn
            uniformly from the manifolds.
        labels: class positions or names. By default a signal's class is its nearest manifold.
        method: ``"auto"``, or one of the paper's: ``"random"``, ``"grid"``, ``"remd"``, and for
            several manifolds ``"cmd"``, ``"mdsa"``, ``"mdpa"`` and ``"dmd"``.
        init: a bank of at most ``size`` templates to continue from.
        seed: fixes every random choice.
        tolerance: in place of ``size``, the registration error to stay within.
        coverage: with ``tolerance``, the fraction of held-out signals that must stay within it.
        max_size: with ``tolerance``, the size at which to give up with a warning. By default,
            what fills 1 GB in float32, up to 524,288; with ``signals``, 4,096.
        shape: for ``"grid"``, the count along each parameter; ``size`` may then be left out.
        min_spacing: the smallest distance between the signals of a random start.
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
    with ranks.propagate_errors():
        given = named_manifolds(manifolds)
        named = {name: model_of(manifold) for name, manifold in given.items()}
        first = next(iter(named.values()))
        _check_method(method, len(named), signals, labels, init, shape, min_spacing)
        start = _start_params(named, init)
        if tolerance is None:
            if coverage != COVERAGE or max_size not in (None, MAX_SIZE):
                raise ValueError(
                    "coverage and max_size go with tolerance; give it in place of size"
                )
            counts, fixed_counts = class_counts(named, size, shape, start)
            copies = 1 if method in UNTRAINED else _WORKING_COPIES * max(counts) / sum(counts)
            require_bank_fits(sum(counts), first.length, first.domain.low, max(copies, 1))
        else:
            target = check_target(
                tolerance, coverage, max_size, size, method, named, start, signals is None
            )
        if min_spacing is not None:
            min_spacing = require_positive(min_spacing, "min_spacing")
        if max_iterations is not None:
            max_iterations = require_count(max_iterations, "max_iterations")
        seed = require_count(seed, "seed", minimum=0)
        source = None
        if signals is not None:
            has_classes = labels is not None or (len(named) > 1 and method not in UNTRAINED)
            names = list(named) if has_classes else None
            source = SignalSource(first.space, signals, labels, names, allow_empty=ranks.size > 1)
    budget = (counts, fixed_counts) if tolerance is None else target
    passed = (signals is not None, init is not None)
    settings = (budget, passed, method, seed, shape, min_spacing, max_iterations)
    ranks.require_same((problem_signature(given), settings))

    context = FitContext(ranks, torch.Generator().manual_seed(seed), max_iterations, progress)
    with devices.no_grad_call(first.device):
        with ranks.propagate_errors():
            for manifold in named.values():
                require_repeatable(manifold)
            if method in UNTRAINED and source is not None:
                # These methods use no signals, but a mistake in them should still show.
                list(itertools.islice(source.row_batches(), 2))
        start = None if start is None else [ranks.broadcast(params.clone()) for params in start]
        training = None
        if source is not None and method not in UNTRAINED:
            training = make_training_set(named, source, context)
        if tolerance is None:
            models = list(named.values())
            request = FitRequest(models, counts, fixed_counts, start, shape, min_spacing)
            result = methods.fit_to_size(method, request, training, context)
        else:
            result = fit_tolerance(named, start, training, target, context)
        bank = Bank.from_params(given, [ranks.broadcast(params) for params in result.params])
        if training is not None:
            calibrate(bank, training.rows, ranks)
    bank.history = History(
        method,
        tuple(result.errors),
        result.measure,
        result.reason,
        result.signals,
        None if tolerance is None else target.tolerance,
        result.coverage,
    )
    return bank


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


def _start_params(named: dict[str, ManifoldModel], init: Bank | None) -> list[Tensor] | None:
    if init is None:
        return None
    if not isinstance(init, Bank):
        raise TypeError(f"init must be a Bank, not {type(init).__name__}; see Bank.from_params")
    if len(init.class_names) != len(named):
        raise ValueError(f"init has the classes {init.class_names}, but needs {tuple(named)}")
    by_name = set(init.class_names) == set(named)
    earlier = class_params(init)
    start = []
    for position, (name, manifold) in enumerate(named.items()):
        position = init.class_names.index(name) if by_name else position
        names = init.manifolds[position].domain.names
        if names != manifold.domain.names:
            raise ValueError(f"init has the parameters {names}, but needs {manifold.domain.names}")
        start.append(manifold.domain.wrap(earlier[position]))
    return start
