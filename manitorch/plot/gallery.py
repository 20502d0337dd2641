"""Signals side by side: templates, learned patterns, and queries above their matches."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.core import devices
from manitorch.core.checks import require_count
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import model_of
from manitorch.manifolds.classes import Manifolds, named_manifolds
from manitorch.manifolds.pattern import PatternManifold, warp_of
from manitorch.metrics.complex import as_rows
from manitorch.plot.figures import as_array, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def templates(bank: Bank, limit: int = 64) -> Figure:
    """Up to ``limit`` evenly spaced templates, in the order of their parameters."""
    order = np.lexsort([*as_array(bank.params).T[::-1], as_array(bank.labels)])
    count = min(len(bank), require_count(limit, "limit"))
    shown = order[np.linspace(0, len(bank) - 1, count).round().astype(int)]
    columns = min(count, 8)
    rows = math.ceil(count / columns)
    figure = new_figure(1.1 * max(columns, 3), 1.2 * rows + 0.3)
    for panel, index in enumerate(shown):
        axes = figure.add_subplot(rows, columns, panel + 1)
        _draw_signal(axes, _signal_at(bank, int(index)))
        name = bank.class_names[int(bank.labels[index])] if len(bank.class_names) > 1 else ""
        axes.set_title(f"{index} {name}", fontsize=8, pad=2, parse_math=False)
    figure.suptitle(
        f"{count} of {len(bank)} templates" if count < len(bank) else f"{count} templates"
    )
    return figure


def patterns(bank: Bank, given: Manifolds, limit: int = 12) -> Figure:
    """The patterns ``given`` to ``learn`` above those that it learned, for ``limit`` classes."""
    named = named_manifolds(given)
    if len(named) != len(bank.class_names):
        raise ValueError(f"given has {len(named)} manifolds for the classes {bank.class_names}")
    if named.keys() != set(bank.class_names):
        named = dict(zip(bank.class_names, named.values(), strict=True))
    pairs = [
        (name, original, learned)
        for name, learned in zip(bank.class_names, bank.manifolds, strict=True)
        if isinstance(original := named[name], PatternManifold)
        and isinstance(learned, PatternManifold)
    ][: require_count(limit, "limit")]
    if not pairs:
        raise ValueError("only a PatternManifold has a pattern to show; try plot.templates")
    figure = new_figure(1.5 * len(pairs) + 0.5, 3.3)
    grid = figure.subplots(2, len(pairs), squeeze=False)
    for column, (name, *manifolds) in zip(grid.T, pairs, strict=True):
        for axes, manifold in zip(column, manifolds, strict=True):
            _draw_signal(axes, manifold(warp_of(manifold).identity[None])[0].detach())
        column[0].set_title(name if len(named) > 1 else "", fontsize=8, parse_math=False)
    for axes, name in zip(grid[:, 0], ("given", "learned"), strict=True):
        axes.set_ylabel(name)
    return figure


def matches(bank: Bank, signals: Any, refine: bool = False, limit: int = 8) -> Figure:
    """Each of the first ``limit`` signals above its match and the residual."""
    with devices.no_grad_call(bank.templates.device):
        space = model_of(bank.manifolds[0]).space
        limit = require_count(limit, "limit")
        chunks = SignalSource(space, signals).chunks()
        all_signals = itertools.chain.from_iterable(chunk.signals for chunk in chunks)
        queries = torch.stack(list(itertools.islice(all_signals, limit)))
        found = bank.match(queries, refine)
        pairs = zip(found.index.tolist(), found.params, strict=True)
        matched = torch.stack([_signal_at(bank, i, pose if refine else None) for i, pose in pairs])
        if space.metric.features is None:
            rows = space.prepare(queries)
            queries = space.from_rows(rows)
            matched = space.from_rows(space.metric.align_phase(as_rows(matched), rows))
        queries = queries.to(matched)
    figure = new_figure(1.3 * len(queries) + 0.5, 4.2)
    grid = figure.subplots(3, len(queries), squeeze=False)
    for column, (query, match) in enumerate(zip(queries, matched, strict=True)):
        peak = float(torch.maximum(query.abs().max(), match.abs().max())) or 1.0
        _draw_signal(grid[0, column], query, peak)
        _draw_signal(grid[1, column], match, peak)
        _draw_signal(grid[2, column], query - match, peak, signed=True)
        title = f"distance {float(found.distance[column]):.2g}"
        if len(bank.class_names) > 1:
            title = f"{bank.class_names[int(found.label[column])]}\n{title}"
        grid[0, column].set_title(title, fontsize=8, parse_math=False)
    for axes, name in zip(grid[:, 0], ("query", "match", "residual"), strict=True):
        axes.set_ylabel(name)
    return figure


def _signal_at(bank: Bank, index: int, params: Tensor | None = None) -> Tensor:
    """A template, or its class's signal at ``params``. Features are shown by their signal."""
    manifold = bank.manifolds[int(bank.labels[index])]
    if params is None and model_of(manifold).metric.features is None:
        return bank.templates[index].detach()
    params = bank.params[index] if params is None else params
    return manifold(params[None, : len(manifold.domain)])[0].detach()


def _draw_signal(
    axes: Axes, signal: Tensor, peak: float | None = None, signed: bool = False
) -> None:
    """Draw a signal of two or three dimensions as an image, and any other as a curve.

    A complex curve shows its real and imaginary parts, and a complex image its modulus.
    """
    if signal.is_complex():
        signal = torch.view_as_real(signal).T if signal.ndim == 1 else signal.abs()
    values = as_array(signal) / (peak or float(signal.abs().max()) or 1.0)
    axes.set(xticks=[], yticks=[])
    if values.ndim == 3 and (len(values) != 3 or signed):
        values = values.mean(0)
    if values.ndim == 3:
        low = min(values.min(), 0)
        axes.imshow(((values - low) / (1 - low)).clip(0, 1).transpose(1, 2, 0))
    elif values.ndim == 2 and min(values.shape) > 3:
        low = -1 if signed else min(values.min(), 0)
        axes.imshow(values, cmap="RdBu_r" if signed else "gray", vmin=low, vmax=1)
    else:
        axes.plot(values.T if values.ndim == 2 else values.ravel(), linewidth=0.7)
        axes.set_ylim(-1.1, 1.1)
