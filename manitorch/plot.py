"""Figures of banks and matches. Each function returns a matplotlib figure and shows nothing.

The figures are not registered with pyplot: a notebook displays one that ends a cell, and a script
calls its ``savefig``.
"""

from __future__ import annotations

import functools
import io
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from manitorch import runtime
from manitorch.bank import Bank
from manitorch.checks import require_count
from manitorch.classes import class_positions
from manitorch.search.projection import locate
from manitorch.streams import labelled_batches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["accuracy", "cells", "convergence", "matches", "templates"]

_SLICE_SIDE = 100  # points along each axis of a panel; a line gets its square
_MOST_PARAMETERS = 4
_PLAIN_LEGEND: Any = {"fontsize": "small", "frameon": False, "columnspacing": 1}
_CELL_COLOURS: Any = {"cmap": "tab20", "vmin": -0.5, "vmax": 19.5}
_MARKERS = "osD^vPX*"


def templates(bank: Bank, limit: int = 64) -> Figure:
    """The templates in the order of their parameters; ``limit`` evenly spaced ones at most."""
    order = np.lexsort([*_array(bank.params).T[::-1], _array(bank.labels)])
    count = min(len(bank), require_count(limit, "limit"))
    shown = order[np.linspace(0, len(bank) - 1, count).round().astype(int)]
    columns = min(count, 8)
    figure = _figure(1.1 * max(columns, 3), 1.2 * math.ceil(count / columns) + 0.3)
    for place, index in enumerate(shown):
        axes = figure.add_subplot(math.ceil(count / columns), columns, place + 1)
        _draw_signal(axes, bank.templates[index])
        name = bank.class_names[int(bank.labels[index])] if len(bank.class_names) > 1 else ""
        axes.set_title(f"{index} {name}", fontsize=8, pad=2, parse_math=False)
    figure.suptitle(
        f"{count} of {len(bank)} templates" if count < len(bank) else f"{count} templates"
    )
    return figure


def cells(bank: Bank, signals: Any = None, label: int | str = 0) -> Figure:
    """One class's samples in parameter space, and their cells.

    There is a panel for each pair among the first four parameters. It shows the cells in a slice
    through the middle of the other parameters; samples whose cells miss the slice are hollow.
    Given ``signals`` of that class, it shows their projections, coloured by nearest sample.
    """
    position = int(class_positions([label], bank.class_names))
    manifold, samples = bank.manifolds[position], _array(bank._class_params()[position])
    domain, shown = manifold.domain, range(min(len(manifold.domain), _MOST_PARAMETERS))
    pairs = [(x, y) for x in shown for y in shown if x < y] or [(0, 0)]
    columns, rows = min(len(pairs), 3), math.ceil(len(pairs) / 3)
    figure = _figure(max(3.6 * columns, 6), 3.3 * rows if len(domain) > 1 else 2)
    if signals is not None:
        with runtime.plain_mode(manifold.device):
            batches = labelled_batches(manifold, signals)
            found = [
                (_array(locate(manifold, own).params), _cells_of(bank, position, own))
                for own, _ in batches
            ]
        points, nearest = map(np.concatenate, zip(*found, strict=True))
    for place, (x, y) in enumerate(pairs):
        axes = figure.add_subplot(rows, columns, place + 1)
        across, up = domain.bounds[domain.names[x]], domain.bounds[domain.names[y]]
        if x == y:
            up = (-1, 1)
            axes.set_yticks([])
        if signals is None:
            nearest = _slice_of_cells(bank, position, x, y)
            box: Any = {"extent": (*across, *up), "origin": "lower", "aspect": "auto"}
            axes.imshow(nearest % 20, interpolation="nearest", **box, **_CELL_COLOURS)
        else:
            style: Any = {"s": 900, "marker": "|"} if x == y else {"s": 12, "linewidths": 0}
            heights = points[:, y] * (x != y)
            axes.scatter(points[:, x], heights, c=nearest % 20, **style, **_CELL_COLOURS)
        fills = np.where(np.isin(np.arange(len(samples)), nearest), "black", "none")
        dots: Any = {"s": 24, "facecolors": fills, "edgecolors": "black", "clip_on": False}
        axes.scatter(samples[:, x], samples[:, y] * (x != y), **dots)
        axes.set(xlabel=domain.names[x], xlim=across, ylabel=domain.names[y] * (x != y), ylim=up)
    name = f" of {bank.class_names[position]}" * (len(bank.class_names) > 1)
    sliced = ", sliced through the middle" * (signals is None and len(domain) > 2)
    figure.suptitle(f"{len(samples)} samples{name} and their cells{sliced}", parse_math=False)
    return figure


def _cells_of(bank: Bank, label: int, rows: Tensor) -> np.ndarray:
    return _array(bank._index(label).nearest(rows)[1])


def _slice_of_cells(bank: Bank, label: int, x: int, y: int) -> np.ndarray:
    """The nearest sample over parameters ``x`` and ``y``, as an image with a row for each ``y``."""
    manifold = bank.manifolds[label]
    shape = [_SLICE_SIDE ** ((axis == x) + (axis == y)) for axis in range(len(manifold.domain))]
    with runtime.plain_mode(manifold.device):
        params = manifold.domain.grid(shape)
        parts = runtime.chunks(len(params), manifold._length, params.device, runtime.BATCH_VALUES)
        found = [_cells_of(bank, label, manifold._points(params[part])) for part in parts]
    return np.concatenate(found).reshape(shape[x], -1).T


def convergence(*banks: Bank) -> Figure:
    """The training error by iteration, with a panel for each kind of error."""
    if not all(isinstance(bank, Bank) for bank in banks):
        raise TypeError("pass each bank as an argument of its own, as in convergence(*banks)")
    if not banks or not all(bank.history.errors for bank in banks):
        raise ValueError("pass banks that were optimized; a random or grid bank has no history")
    measures = list(dict.fromkeys(bank.history.measure for bank in banks))
    figure = _figure(5 * len(measures), 3.4)
    for place, measure in enumerate(measures):
        axes = figure.add_subplot(1, len(measures), place + 1)
        for history in (bank.history for bank in banks if bank.history.measure == measure):
            axes.plot(history.errors, marker=".", label=f"{history.method} ({history.reason})")
        axes.set(xlabel="iteration", ylabel=measure)
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def matches(bank: Bank, signals: Any, refine: bool = False, limit: int = 8) -> Figure:
    """Each of the first ``limit`` signals above its match and the residual."""
    with runtime.plain_mode(bank.templates.device):
        first, limit = bank.manifolds[0], require_count(limit, "limit")
        rows = (row for batch, _ in labelled_batches(first, signals) for row in batch)
        queries = torch.stack(list(itertools.islice(rows, limit))).unflatten(1, first.signal_shape)
        found = bank.match(queries, refine)
        fits = bank.templates[found.index]
        for row, position in enumerate(found.label.tolist() if refine else []):
            manifold = bank.manifolds[position]
            fits[row] = manifold(found.params[row, None, : len(manifold.domain)])[0]
    figure = _figure(1.3 * len(queries) + 0.5, 4.2)
    grid = figure.subplots(3, len(queries), squeeze=False)
    for column, (query, fit) in enumerate(zip(queries, fits, strict=True)):
        peak = float(torch.maximum(query.abs().max(), fit.abs().max())) or 1.0
        _draw_signal(grid[0, column], query, peak)
        _draw_signal(grid[1, column], fit, peak)
        _draw_signal(grid[2, column], query - fit, peak, signed=True)
        name = (
            bank.class_names[int(found.label[column])] + "\n" if len(bank.class_names) > 1 else ""
        )
        title = f"{name}distance {float(found.distance[column]):.2g}"
        grid[0, column].set_title(title, fontsize=8, parse_math=False)
    for axes, name in zip(grid[:, 0], ("query", "match", "residual"), strict=True):
        axes.set_ylabel(name)
    return figure


def accuracy(
    results: Mapping[str, Mapping[int, Any]],
    *,
    xlabel: str = "templates",
    ylabel: str = "accuracy",
    axes: Axes | None = None,
) -> Figure:
    """A score against the budget, from ``{method: {budget: score}}``.

    A list of scores is drawn as its mean with the standard error. Pass ``axes`` to draw on them.
    """
    if not results or not all(results.values()):
        raise ValueError("results must hold scores, as in {'auto': {8: 0.7, 16: 0.8}}")
    axes = axes or _figure(5, 3.6).add_subplot()
    for place, (method, scores) in enumerate(results.items()):
        runs = [np.atleast_1d(_array(scores[budget])) for budget in sorted(scores)]
        bars = [run.std(ddof=1) / math.sqrt(len(run)) if len(run) > 1 else 0 for run in runs]
        style: Any = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4, "label": method}
        means = [run.mean() for run in runs]
        axes.errorbar(sorted(scores), means, bars if any(bars) else None, capsize=3, **style)
    budgets: Sequence[int] = sorted({budget for scores in results.values() for budget in scores})
    axes.set_xscale("log", base=2)
    axes.set_xticks(budgets, [str(budget) for budget in budgets])
    axes.minorticks_off()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, **_PLAIN_LEGEND)
    figure: Any = axes.figure
    return figure


def _figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(width, height), layout="constrained")
    # Notebooks learn to show figures only when pyplot draws its first.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def _draw_signal(
    axes: Axes, signal: Tensor, peak: float | None = None, signed: bool = False
) -> None:
    """An image for two or three dimensions, and a curve otherwise."""
    values = _array(signal) / (peak or float(signal.abs().max()) or 1.0)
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
