"""The entry point that takes the manifolds as a start, and learns the templates from signals."""

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank, calibrate, matcher_of
from manitorch.bank.calibration import choose_overrule
from manitorch.bank.history import History
from manitorch.core import devices
from manitorch.core.checks import require_count
from manitorch.core.limits import MAX_TABLE_VALUES, require_bank_fits
from manitorch.fitting import methods
from manitorch.fitting.budget import class_counts
from manitorch.fitting.classification.distance_table import MEASURE
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning.examples import make_examples
from manitorch.fitting.learning.patterns import collect_images, learn_pattern
from manitorch.fitting.learning.templates import train_templates
from manitorch.fitting.ranks import Ranks
from manitorch.fitting.training_set import make_training_set
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, named_manifolds, problem_signature
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.pattern import WarpedPattern, warp_of, with_pattern
from manitorch.search.projection import project_rows

# Copies of the templates in memory: trained, normalized, projected and the differences.
_WORKING_COPIES = 4
_EXAMPLES_AT_ONCE = 2**15  # a batch for each setting that is tried, with its temporaries
_MAX_CLASSIFIER_SIZE = MAX_TABLE_VALUES // _EXAMPLES_AT_ONCE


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

    Each pattern becomes the average of its class's images, at the identity pose of the given one.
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
    with ranks.propagate_errors():
        given = named_manifolds(manifolds)
        named = {name: model_of(manifold) for name, manifold in given.items()}
        first = next(iter(named.values()))
        if signals is None:
            raise ValueError("learn needs signals; without any, use discretize")
        if size is None:
            raise ValueError("give size, the number of templates")
        if len(named) > 1 and first.metric.is_complex:
            raise ValueError("learn tells only real signals apart; for complex ones use discretize")
        counts, fixed_counts = class_counts(named, size, None, None)
        require_bank_fits(sum(counts), first.length, first.domain.low, _WORKING_COPIES)
        if len(named) > 1 and sum(counts) > _MAX_CLASSIFIER_SIZE:
            raise ValueError(
                f"{sum(counts):,} templates are over the limit of {_MAX_CLASSIFIER_SIZE:,} that "
                "learn can train for several classes; lower size"
            )
        seed = require_count(seed, "seed", minimum=0)
        names = list(named) if labels is not None or len(named) > 1 else None
        has_features = first.metric.features is not None
        if has_features and isinstance(signals, Iterator):
            signals = list(signals)  # patterns are learned in a second pass
        source = SignalSource(first.space, signals, labels, names, allow_empty=ranks.size > 1)
    ranks.require_same((problem_signature(given), counts, seed))

    context = FitContext(ranks, torch.Generator().manual_seed(seed))
    with devices.no_grad_call(first.device):
        with ranks.propagate_errors():
            for model in named.values():
                require_repeatable(model)
        training = make_training_set(named, source, context)
        rows, classes = training.pooled(first, context)
        # Every rank learns from the same rows, but may round in its own way.
        solo_context = FitContext(Ranks(), torch.Generator().manual_seed(seed))
        images = None
        if has_features and any(isinstance(m, WarpedPattern) for m in given.values()):
            images = collect_images(list(named.values()), source, ranks)
        learned = {}
        for label, (name, manifold) in enumerate(given.items()):
            class_rows = rows[(classes == label).to(rows.device)]
            class_images = None if images is None else images[label]
            learned[name] = _learn_manifold(manifold, class_rows, class_images, solo_context, ranks)
        if len(learned) > 1:
            bank = _train_classifier(learned, counts, rows, classes, solo_context, ranks)
        else:
            models = [model_of(manifold) for manifold in learned.values()]
            request = methods.FitRequest(models, counts, fixed_counts)
            result = methods.fit_to_size("auto", request, training, context)
            bank = Bank.from_params(learned, [ranks.broadcast(params) for params in result.params])
            errors = tuple(result.errors)
            bank.history = History("learn", errors, result.measure, result.reason, result.signals)
        calibrate(bank, training.rows, ranks)
    return bank


def _learn_manifold(
    manifold: Manifold, rows: Tensor, images: Tensor | None, solo_context: FitContext, ranks: Ranks
) -> Manifold:
    """The bank's own copy of a manifold, with a learned pattern if it has one."""
    duplicate = manifold
    with contextlib.suppress(TypeError, RuntimeError):  # it holds a lock, an open file or a graph
        if isinstance(manifold, WarpedPattern):
            duplicate = with_pattern(manifold, manifold.pattern, manifold.center)
        else:
            duplicate = copy.deepcopy(manifold)
    if not isinstance(manifold, WarpedPattern):
        return duplicate
    if duplicate is manifold or manifold.domain.names != warp_of(manifold).names:
        cause = "cannot be copied" if duplicate is manifold else "has parameters of its own"
        message = f"{type(manifold).__name__} {cause}, so its pattern is kept and not learned"
        warnings.warn(message, stacklevel=3)
        return duplicate
    with ranks.propagate_errors():
        learned = learn_pattern(manifold, rows, solo_context, images)
    if ranks.size == 1:
        return learned
    # Only the pattern travels between ranks, since a manifold may hold a function.
    pattern, center = ranks.all_gather_object((learned.pattern.detach().cpu(), learned.center))[0]
    return with_pattern(learned, pattern.to(rows), center)


def _train_classifier(
    named: dict[str, Manifold],
    counts: list[int],
    rows: Tensor,
    labels: Tensor,
    solo_context: FitContext,
    ranks: Ranks,
) -> Bank:
    manifolds = list(named.values())
    space = model_of(manifolds[0]).space
    with ranks.propagate_errors():
        examples = make_examples(manifolds, rows, labels, sum(counts), solo_context)
        trained = train_templates(examples, counts, space.metric.unit_norm, solo_context)
    templates = ranks.broadcast(space.to_rows(trained.rows.unflatten(1, space.shape)))
    pairs = zip(map(model_of, manifolds), templates.split(counts), strict=True)
    params = [project_rows(model, class_templates).params for model, class_templates in pairs]
    bank = Bank.from_params(named, [ranks.broadcast(values) for values in params])
    bank.offsets = (templates - bank.templates.flatten(1)).norm(dim=1)
    bank.templates = templates.unflatten(1, space.shape)
    history = History("learn", tuple(trained.errors), MEASURE, trained.reason, len(rows))
    with ranks.propagate_errors():
        overrule = choose_overrule(matcher_of(bank), rows, labels)
    bank.history, bank.overrule = ranks.all_gather_object((history, overrule))[0]
    return bank
