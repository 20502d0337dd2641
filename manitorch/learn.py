"""The entry point that takes the manifolds as a start, and learns the templates from signals."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank, calibrate
from manitorch.bank.calibration import overrule_of
from manitorch.bank.history import History
from manitorch.core import devices
from manitorch.core.checks import require_count
from manitorch.core.limits import require_bank_fits, require_table_fits
from manitorch.fitting import methods
from manitorch.fitting.budget import class_counts
from manitorch.fitting.learning.examples import make_examples
from manitorch.fitting.learning.patterns import learn_pattern
from manitorch.fitting.learning.templates import trained_templates
from manitorch.fitting.state.ranks import Ranks
from manitorch.fitting.state.run import Run
from manitorch.fitting.state.table import MEASURE
from manitorch.fitting.state.training import training_for
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, named_manifolds, problem_signature
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.pattern import WarpedPattern
from manitorch.search.projection import project_rows

_WORKING_COPIES = 4  # of the templates: trained, normalized, their points and the gaps to those
_SCORED_AT_ONCE = 2**15  # examples: a batch of each setting, with its temporaries


def learn(
    manifolds: Manifolds,
    size: int | Sequence[int] | Mapping[str, int],
    *,
    signals: Any,
    labels: Any = None,
    seed: int = 0,
    group: Any = None,
) -> Bank:
    """Learn templates from signals, with the manifolds as a start. There is nothing to tune.

    Each pattern becomes the average of its class's images, at the pose zero of the given one.
    With several classes the templates then leave the manifolds, to tell the classes apart; their
    ``params`` are the poses that describe them. The given manifolds are not changed.

    Args:
        manifolds: one manifold, or a list or dict with one per class.
        size: the total number of templates, or a count for each manifold.
        signals: ``(B, *signal_shape)`` training signals, also as a memory map or a re-iterable
            source of batches or of ``(batch, labels)``.
        labels: class positions or names. By default a signal's class is its nearest manifold.
        seed: fixes every random choice.
        group: a ``torch.distributed`` process group whose ranks each pass a shard of ``signals``.

    Example:
        >>> import manitorch as mt
        >>> time, rates = torch.linspace(0, 1, 200), mt.Domain({"rate": (10, 20)})
        >>> tones = mt.FunctionManifold(lambda p: (p * time).sin(), rates)
        >>> clean = tones(rates.grid(20))
        >>> signals, labels = torch.cat([clean, clean.sign()]), ["sine"] * 20 + ["square"] * 20
        >>> bank = learn({"sine": tones, "square": tones}, 16, signals=signals, labels=labels)
        >>> bank.predict((13.3 * time).sin().sign()[None])
        tensor([1])
    """
    ranks = Ranks(group)
    with ranks.together():
        given = named_manifolds(manifolds)
        named = {name: model_of(manifold) for name, manifold in given.items()}
        first = next(iter(named.values()))
        if signals is None:
            raise ValueError("learn needs signals; without any, use discretize")
        if size is None:
            raise ValueError("give size, the number of templates")
        if len(named) > 1 and first.metric.is_complex:
            raise ValueError("learn tells only real signals apart; for complex ones use discretize")
        counts, pinned = class_counts(named, size, None, None)
        require_bank_fits(sum(counts), first.length, first.domain.low, _WORKING_COPIES)
        if len(named) > 1:
            require_table_fits(sum(counts), _SCORED_AT_ONCE)
        seed = require_count(seed, "seed", minimum=0)
        names = list(named) if labels is not None or len(named) > 1 else None
        source = SignalSource(first.space, signals, labels, names, allow_empty=ranks.size > 1)
    ranks.require_same((problem_signature(given), counts, seed))

    run = Run(ranks, torch.Generator().manual_seed(seed))
    with devices.no_grad_call(first.device):
        with ranks.together():
            for manifold in named.values():
                require_repeatable(manifold)
        training = training_for(named, source, run)
        rows, classes = training.pooled(first, run)
        # Every rank learns from the same rows, but may round in its own way.
        alone = Run(Ranks(), torch.Generator().manual_seed(seed))
        learned = {
            name: _learned(manifold, rows[(classes == label).to(rows.device)], alone, ranks)
            for label, (name, manifold) in enumerate(given.items())
        }
        if len(learned) > 1:
            bank = _classifier(learned, counts, rows, classes, alone, ranks)
        else:
            plan = methods.Plan(list(map(model_of, learned.values())), counts, pinned)
            outcome = methods.to_size("auto", plan, training, run)
            bank = Bank.from_params(learned, [ranks.share(own) for own in outcome.params])
            record = (tuple(outcome.errors), outcome.measure, outcome.reason, outcome.signals)
            bank.history = History("learn", *record)
        calibrate(bank, training.rows, ranks)
    return bank


def _learned(manifold: Manifold, rows: Tensor, alone: Run, ranks: Ranks) -> Manifold:
    if isinstance(manifold, WarpedPattern):
        with ranks.together():
            learned = learn_pattern(manifold, rows, alone)
        if ranks.size > 1:
            learned = ranks.exchange(learned.cpu())[0].to(rows.device)
        return learned
    try:
        return copy.deepcopy(manifold)
    except (TypeError, RuntimeError):  # it holds a lock, an open file or a graph
        return manifold


def _classifier(
    named: dict[str, Manifold],
    counts: list[int],
    rows: Tensor,
    labels: Tensor,
    alone: Run,
    ranks: Ranks,
) -> Bank:
    manifolds = list(named.values())
    space = model_of(manifolds[0]).space
    with ranks.together():
        examples = make_examples(manifolds, rows, labels, sum(counts), alone)
        trained = trained_templates(examples, counts, space.metric.mode != "none", alone)
    templates = ranks.share(space.to_rows(trained.rows.unflatten(1, space.shape)))
    pairs = zip(map(model_of, manifolds), templates.split(counts), strict=True)
    bank = Bank.from_params(named, [ranks.share(project_rows(m, own).params) for m, own in pairs])
    bank.offsets = (templates - bank.templates.flatten(1)).norm(dim=1)
    bank.templates = templates.unflatten(1, space.shape)
    history = History("learn", tuple(trained.errors), MEASURE, trained.reason, len(rows))
    with ranks.together():
        overrule = overrule_of(rows, labels, list(map(model_of, manifolds)), bank)
    bank.history, bank.overrule = ranks.exchange((history, overrule))[0]
    return bank
