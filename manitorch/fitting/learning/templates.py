"""Templates that tell classes apart, with settings that held-out signals choose.

A short trial trains every setting without the held-out signals. The default stays unless another,
or an earlier stop, is clearly better on them. It is then trained in full, on all the signals.
A few signals would choose by chance, so they get fixed settings that guard against overfitting.
"""

import collections
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core.progress import progress_bar
from manitorch.fitting.context import FitContext
from manitorch.fitting.held_out import held_out
from manitorch.fitting.learning.examples import GIVEN, UNCOVERED, Examples
from manitorch.fitting.learning.training import KMeansStart, k_means, margins, optimize_templates

# The settings; the first of each is the default.
_MIXTURES = {  # the weight of a given, a jittered and a resampled example
    "augmented signals": (1.0, 1.0, 1.0),
    "jittered signals": (1.0, 1.0, 0.0),
    "the given signals": (1.0, 0.0, 0.0),
}
_TEMPERATURES = (0.12, 0.04, 0.3)  # relative to the k-means error; lower ones overfit
_STOPS = (1.0, 1 / 4, 1 / 16, 0.0)  # fractions of the steps

_STEPS_PER_TEMPLATE = 128
_MIN_STEPS = 512
_MAX_STEPS = 3072
_TRIAL_DIVISOR = 8  # training steps / steps in the trial of a setting
_RECORDS = 8  # how often the training error is recorded
_MIN_STANDARD_ERRORS = 1.5  # the margin by which another setting must beat the default
_SOFT_MARGIN = 0.02  # relative to that error; it smooths the 0/1 loss, for few signals

# With few signals.
_FEW = 15  # a median class with fewer cannot spare enough of them to compare settings on
_MAX_STEPS_IF_FEW = 1024  # more only fit those signals closer
# Templates a class, beyond which the temperature rises with the square root of their number. The
# k-means error falls as they multiply, but new signals come no nearer.
_BASE_TEMPLATES_PER_CLASS = 8


class TrainedTemplates(NamedTuple):
    """``(N, n)`` rows in the order of the classes, and how they were reached."""

    rows: Tensor
    errors: list[float]
    reason: str


def train_templates(
    examples: Examples, counts: list[int], on_sphere: bool, context: FitContext
) -> TrainedTemplates:
    """``counts`` templates of each class. With ``on_sphere`` they have unit norm."""
    points = examples.points
    given = int((examples.kinds == GIVEN).sum())
    few = _are_few(examples.labels[:given])
    held = held_out(examples.labels[:given], context) & (not few)
    kept = ~held[examples.sources]
    start = k_means(points[kept.to(points.device)], examples.labels[kept], counts, context)
    mixture = next(iter(_MIXTURES))
    temperature, max_steps = _defaults(counts, few)
    stop = _STOPS[0]
    if held.any():
        trial = (max_steps // _TRIAL_DIVISOR, on_sphere, context)
        mixture, temperature, stop = _best_setting(examples, held, start, *trial)

    labels = examples.labels.to(points.device)
    errors = []
    steps = int(stop * max_steps)
    draw_weights = _draw_weights(examples, mixture, torch.ones_like(kept))[None]
    setting = (draw_weights, points.new_full((1,), temperature), max_steps, on_sphere, context)
    with progress_bar("learning", steps) as bar:
        for step, (templates,) in enumerate(optimize_templates(points, labels, start, *setting)):
            if step % max(steps // _RECORDS, 1) == 0:
                wrong = margins(points[:given], labels[:given], templates, start) <= 0
                errors.append(wrong.to(points.dtype).mean())
            if step == steps:
                break
            bar.update()
    reason = f"{steps} steps on {mixture}"
    if held.any():
        reason += ", chosen on held-out ones"
    rows = examples.origin + templates @ examples.axes
    return TrainedTemplates(rows, torch.stack(errors).tolist(), reason)


def trial_margins(
    examples: Examples,
    counts: list[int],
    validation: tuple[Tensor, Tensor],
    on_sphere: bool,
    context: FitContext,
) -> Tensor:
    """The margins of ``validation`` points and labels, after a short trial of the default."""
    points, labels = examples.points, examples.labels
    is_given = examples.kinds == GIVEN
    temperature, steps = _defaults(counts, _are_few(labels[is_given]))
    start = k_means(points, labels, counts, context)
    draw_weights = _draw_weights(examples, next(iter(_MIXTURES)), torch.ones_like(is_given))[None]
    setting = (draw_weights, points.new_full((1,), temperature), steps // _TRIAL_DIVISOR)
    trial = optimize_templates(
        points, labels.to(points.device), start, *setting, on_sphere, context
    )
    (templates,) = collections.deque(trial, maxlen=1).pop()
    return margins(*validation, templates, start)


def _are_few(labels: Tensor) -> bool:
    return int(labels.bincount().median()) < _FEW


def _defaults(counts: list[int], few: bool) -> tuple[float, int]:
    """The temperature and the number of steps."""
    steps = min(max(_STEPS_PER_TEMPLATE * sum(counts), _MIN_STEPS), _MAX_STEPS)
    if not few:
        return _TEMPERATURES[0], steps
    factor = max(sum(counts) / len(counts) / _BASE_TEMPLATES_PER_CLASS, 1) ** 0.5
    return factor * _TEMPERATURES[0], min(steps, _MAX_STEPS_IF_FEW)


def _best_setting(
    examples: Examples,
    held: Tensor,
    start: KMeansStart,
    steps: int,
    on_sphere: bool,
    context: FitContext,
) -> tuple[str, float, float]:
    points = examples.points
    labels = examples.labels.to(examples.points.device)
    settings = list(itertools.product(_MIXTURES, _TEMPERATURES))
    kept = ~held[examples.sources]
    draw_weights = torch.stack([_draw_weights(examples, mixture, kept) for mixture, _ in settings])
    temperatures = torch.stack([points.new_full((), temperature) for _, temperature in settings])
    is_validation = ~kept & (examples.kinds == GIVEN)
    validation_weights = _draw_weights(examples, "the given signals", is_validation)
    validation = is_validation.nonzero()[:, 0].to(points.device)
    trial = optimize_templates(
        points, labels, start, draw_weights, temperatures, steps, on_sphere, context
    )
    soft_errors = {}
    for step, templates in enumerate(trial):
        if step / steps in _STOPS:
            found = margins(points[validation], labels[validation], templates, start)
            soft_errors[step / steps] = found.div_(-_SOFT_MARGIN).sigmoid_()
    table = torch.cat([soft_errors[stop] for stop in _STOPS]).cpu()
    excess = (table - table[0]) * validation_weights[is_validation]
    best = int((excess.sum(1) + _MIN_STANDARD_ERRORS * excess.norm(dim=1)).argmin())
    return *settings[best % len(settings)], _STOPS[best // len(settings)]


def _draw_weights(examples: Examples, mixture: str, allowed: Tensor) -> Tensor:
    """How often to draw each example, so that all classes count alike.

    Those at uncovered poses have the same share in every mixture, so that no setting drops them.
    """

    def class_totals(weights: Tensor) -> Tensor:
        return examples.labels.bincount(weights)[examples.labels]

    is_uncovered = examples.kinds == UNCOVERED
    uncovered = (is_uncovered & allowed) / class_totals(allowed.float()).clamp_min(1)
    others = torch.tensor([*_MIXTURES[mixture], 0], device="cpu")[examples.kinds] * allowed
    return uncovered + (1 - class_totals(uncovered)) * others / class_totals(others).clamp_min(1)
