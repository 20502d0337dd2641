"""How well a bank registers and classifies signals."""

import html
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank, matcher_of
from manitorch.core import chunking, devices
from manitorch.core.checks import require_positive
from manitorch.core.progress import progress_bar
from manitorch.io.batches import SignalSource

_QUANTILES = (0.5, 0.9, 0.95, 0.99)


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Registration errors and, given labels, classification results.

    Attributes:
        errors: ``(B,)`` registration errors.
        mean, worst: their mean and maximum.
        quantiles: their 0.5, 0.9, 0.95 and 0.99 quantiles.
        distances: ``(B,)`` distances from the signals to their projections. Where one is large,
            the manifold does not explain the signal, whatever its registration error.
        tolerance, coverage: a bound on the error and the fraction within it, or ``None``.
        accuracy: the fraction classified correctly, or ``None`` without labels.
        confusion: counts, with a row per true class and a column per prediction, or ``None``.
    """

    errors: Tensor
    mean: float
    quantiles: dict[float, float]
    worst: float
    distances: Tensor
    tolerance: float | None
    coverage: float | None
    accuracy: float | None
    confusion: Tensor | None
    class_names: tuple[str, ...]

    def _tables(self) -> list[list[list[str]]]:
        rows = [["signals", f"{len(self.errors):,}"], ["mean error", f"{self.mean:.4g}"]]
        rows += [[f"{q:.0%} within", f"{error:.4g}"] for q, error in self.quantiles.items()]
        rows += [["worst error", f"{self.worst:.4g}"]]
        rows += [["mean distance to the manifold", f"{float(self.distances.mean()):.4g}"]]
        if self.coverage is not None:
            rows += [[f"coverage at {self.tolerance:.4g}", f"{self.coverage:.1%}"]]
        if self.confusion is None:
            return [rows]
        counts = zip(self.class_names, self.confusion.tolist(), strict=True)
        confusion = [[name, *map(str, row)] for name, row in counts]
        return [
            [*rows, ["accuracy", f"{self.accuracy:.1%}"]],
            [["true \\ predicted", *self.class_names], *confusion],
        ]

    def __repr__(self) -> str:
        blocks = []
        for table in self._tables():
            first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
            lines = [[name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in table]
            blocks.append("\n".join("  ".join(line) for line in lines))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        def row(name: str, *cells: str) -> str:
            data = "".join(f"<td>{html.escape(cell)}</td>" for cell in cells)
            return f"<tr><th>{html.escape(name)}</th>{data}</tr>"

        return "".join(f"<table>{''.join(row(*r) for r in t)}</table>" for t in self._tables())


def registration_error(bank: Bank, signals: Any) -> Tensor:
    """For each signal, the distance from its exact projection to its nearest template.

    This is the paper's measure. The template is the one nearest to the signal itself, and the
    projection is on that template's manifold. A blank signal has none, and its error is 1.
    """
    return _measure(bank, signals, None, refine=False)[0]


def evaluate(
    bank: Bank,
    signals: Any,
    labels: Any = None,
    *,
    tolerance: float | None = None,
    refine: bool = False,
) -> Evaluation:
    """Summarize the registration error and, with labels, the classification of signals.

    Args:
        bank: the bank to judge, best on signals that it was not fitted to.
        signals: ``(B, *signal_shape)``, or an iterable of batches or of ``(batch, labels)``.
        labels: class positions or names.
        tolerance: the error to report coverage at; by default the one the bank was built to.
        refine: classify as ``bank.predict(signals, refine=True)`` does.
    """
    if tolerance is not None:
        tolerance = require_positive(tolerance, "tolerance")
    errors, distances, predicted, truth = _measure(bank, signals, labels, refine)
    tolerance = tolerance or bank.history.tolerance
    accuracy = confusion = None
    if truth is not None:
        classes = len(bank.class_names)
        counts = (
            (truth * classes + predicted.cpu()).bincount(minlength=classes**2).view(classes, -1)
        )
        accuracy = int(counts.trace()) / len(errors)
        confusion = counts.to(errors.device)
    ordered = errors.sort().values.cpu()
    return Evaluation(
        errors=errors,
        mean=float(ordered.mean()),
        quantiles={q: float(ordered[math.ceil(q * len(errors)) - 1]) for q in _QUANTILES},
        worst=float(ordered[-1]),
        distances=distances,
        tolerance=tolerance,
        coverage=None if tolerance is None else int((ordered <= tolerance).sum()) / len(errors),
        accuracy=accuracy,
        confusion=confusion,
        class_names=bank.class_names,
    )


def _measure(
    bank: Bank, signals: Any, labels: Any, refine: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Registration errors, distances to the projections, predicted classes and true ones."""
    if not isinstance(bank, Bank):
        raise TypeError(f"bank must be a Bank, not {type(bank).__name__}")
    matcher = matcher_of(bank)
    metric = matcher.model.metric
    names = bank.class_names if labels is not None or len(bank.class_names) > 1 else None

    def measure_batch(rows: Tensor, truth: Tensor | None) -> tuple[Tensor, ...]:
        index = matcher.index().nearest(rows)[1]
        predicted = bank.labels[index]
        errors, distances = rows.new_zeros(2, len(rows))
        for label, model in enumerate(matcher.models()):
            subset = (predicted == label).nonzero()[:, 0]
            if len(subset):
                targets = rows[subset]
                points = model.points(matcher.project(targets, label))
                templates = metric.align_phase(matcher.templates[index[subset]], points)
                errors[subset] = (points - templates).norm(dim=1)
                distances[subset] = metric.distance(targets, points)
        # Every point is a projection of a blank signal, which must not pass for a perfect one.
        errors = torch.where(metric.is_blank(rows), 1, errors)
        if truth is None:
            truth = torch.full((len(rows),), -1, device="cpu")
        elif refine:
            predicted = matcher.refine(rows, bank.overrule).label
        bar.update(len(rows))
        return errors, distances, predicted, truth

    with devices.no_grad_call(matcher.model.device), progress_bar("projecting") as bar:
        batches = SignalSource(matcher.model.space, signals, labels, names).row_batches()
        results = (measure_batch(*batch) for batch in batches)
        errors, distances, predicted, truth = chunking.concat_fields(results)
    return errors, distances, predicted, truth if (truth >= 0).all() else None
