"""Templates that tell classes apart, with settings that held-out signals choose.

A short trial trains every setting without the held-out signals. The usual one stays unless another,
or an earlier stop, is clearly better on them. It is then trained in full, on all the signals.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core.progress import progress_bar
from manitorch.fitting.held_out import held_out
from manitorch.fitting.learning.examples import GIVEN, Examples
from manitorch.fitting.learning.training import Start, descent, k_means, margins
from manitorch.fitting.state.run import Run

# The settings; the first of each is the usual one.
_MIXTURES = {  # the weight of a given, a near and a far example
    "re-posed signals": (1.0, 1.0, 1.0),
    "slightly re-posed signals": (1.0, 1.0, 0.0),
    "the given signals": (1.0, 0.0, 0.0),
}
_TEMPERATURES = (0.12, 0.04, 0.3)  # in spreads; colder ones learn a class's members by heart
_STOPS = (1.0, 1 / 4, 1 / 16, 0.0)  # shares of the steps

_STEPS_PER_TEMPLATE, _LEAST_STEPS, _MOST_STEPS = 128, 512, 3072
_TRIAL = 8  # times shorter than the training
_RECORDS = 8  # of the training error
_CLEARLY = 1.5  # standard errors
_DOUBT = 0.02  # a margin, in spreads, that softens the 0/1 error: it is steadier on few signals


class Trained(NamedTuple):
    """``(N, n)`` rows in the order of the classes, and how they were reached."""

    rows: Tensor
    errors: list[float]
    reason: str


def trained_templates(examples: Examples, counts: list[int], on_sphere: bool, run: Run) -> Trained:
    """``counts`` templates of each class. With ``on_sphere`` they have unit norm."""
    points, given = examples.points, int((examples.kinds == GIVEN).sum())
    held = held_out(examples.labels[:given], run)
    kept = ~held[examples.sources]
    start = k_means(points[kept.to(points.device)], examples.labels[kept], counts, run)
    mixture, temperature, stop = next(iter(_MIXTURES)), _TEMPERATURES[0], _STOPS[0]
    most = min(max(_STEPS_PER_TEMPLATE * sum(counts), _LEAST_STEPS), _MOST_STEPS)
    if held.any():
        trial = (most // _TRIAL, on_sphere, run)
        mixture, temperature, stop = _best_setting(examples, held, start, *trial)

    labels, errors, steps = examples.labels.to(points.device), [], int(stop * most)
    chances = _chances(examples, mixture, torch.ones_like(kept))[None]
    setting = (chances, points.new_full((1,), temperature), most, on_sphere, run)
    with progress_bar("learning", steps) as bar:
        for step, (templates,) in enumerate(descent(points, labels, start, *setting)):
            if step % max(steps // _RECORDS, 1) == 0:
                wrong = margins(points[:given], labels[:given], templates, start) <= 0
                errors.append(wrong.to(points.dtype).mean())
            if step == steps:
                break
            bar.update()
    reason = f"{steps} steps on {mixture}" + ", chosen on held-out ones" * bool(held.any())
    rows = examples.origin + templates @ examples.axes
    return Trained(rows, torch.stack(errors).tolist(), reason)


def _best_setting(
    examples: Examples, held: Tensor, start: Start, steps: int, on_sphere: bool, run: Run
) -> tuple[str, float, float]:
    points, labels = examples.points, examples.labels.to(examples.points.device)
    settings = list(itertools.product(_MIXTURES, _TEMPERATURES))
    kept = ~held[examples.sources]
    chances = torch.stack([_chances(examples, mixture, kept) for mixture, _ in settings])
    temperatures = torch.stack([points.new_full((), own) for _, own in settings])
    judges = held.nonzero()[:, 0].to(points.device)
    trial = descent(points, labels, start, chances, temperatures, steps, on_sphere, run)
    doubts = {
        stop: margins(points[judges], labels[judges], templates, start).div_(-_DOUBT).sigmoid_()
        for step, templates in enumerate(trial)
        if (stop := step / steps) in _STOPS
    }
    table = torch.cat([doubts[stop] for stop in _STOPS]).cpu()
    classes = examples.labels[: len(held)][held]
    excess = (table - table[0]) / classes.bincount()[classes]
    best = int((excess.sum(1) + _CLEARLY * excess.norm(dim=1)).argmin())
    return *settings[best % len(settings)], _STOPS[best // len(settings)]


def _chances(examples: Examples, mixture: str, allowed: Tensor) -> Tensor:
    """How often to draw each example, so that all classes count alike."""
    weights = torch.tensor(_MIXTURES[mixture], device="cpu")[examples.kinds] * allowed
    return weights / examples.labels.bincount(weights)[examples.labels]
