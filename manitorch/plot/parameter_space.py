"""Templates and their Voronoi cells in parameter space."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.bank import Bank, class_params
from manitorch.core import chunking, devices
from manitorch.core.labels import class_positions
from manitorch.geometry.box import Domain
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import as_rows
from manitorch.plot.figures import as_array, new_figure
from manitorch.search.nearest import TemplateIndex, build_index
from manitorch.search.projection import project_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SLICE_SIDE = 100  # points along each axis of a panel; a single parameter gets the square of this
_MAX_PARAMETERS = 4
_CELL_COLOURS: Any = {"cmap": "tab20", "vmin": -0.5, "vmax": 19.5}


def cells(bank: Bank, signals: Any = None, label: int | str = 0) -> Figure:
    """One class's templates in parameter space, and their Voronoi cells.

    There is a panel for each pair among the first four free parameters. It shows the cells in a
    slice through the middle of the others; templates whose cells miss the slice are hollow.
    Given ``signals`` of that class, it shows their projections, coloured by nearest template.
    """
    with devices.no_grad_call(bank.templates.device):
        return _draw_cells(bank, signals, int(class_positions([label], bank.class_names)))


def _draw_cells(bank: Bank, signals: Any, label: int) -> Figure:
    manifold = model_of(bank.manifolds[label])
    params = as_array(class_params(bank)[label])
    index = build_index(manifold, as_rows(bank.templates[bank.labels == label]))
    domain = manifold.domain
    shown = domain.free_axes[:_MAX_PARAMETERS] or [0]
    pairs = [(x, y) for x in shown for y in shown if x < y] or [(shown[0], shown[0])]
    columns = min(len(pairs), 3)
    rows = math.ceil(len(pairs) / 3)
    figure = new_figure(max(3.6 * columns, 6), 3.3 * rows if len(shown) > 1 else 2)
    if signals is not None:
        batches = SignalSource(manifold.space, signals).row_batches()
        found = [
            (as_array(project_rows(manifold, batch).params), as_array(index.nearest(batch)[1]))
            for batch, _ in batches
        ]
        points, nearest = map(np.concatenate, zip(*found, strict=True))
    for panel, (x, y) in enumerate(pairs):
        axes = figure.add_subplot(rows, columns, panel + 1)
        is_line = x == y  # the domain has at most one free parameter
        x_name, y_name = domain.names[x], domain.names[y]
        if signals is None:
            cell_map = _nearest_on_slice(manifold, index, x, y)
            nearest = cell_map.compressed()
            # The slice is evenly spaced in axes coordinates, even along a logarithmic axis.
            box: Any = {"extent": (0, 1, 0, 1), "transform": axes.transAxes, "origin": "lower"}
            axes.imshow(
                cell_map % 20, interpolation="nearest", aspect="auto", **box, **_CELL_COLOURS
            )
        else:
            style: Any = {"s": 900, "marker": "|"} if is_line else {"s": 12, "linewidths": 0}
            heights = np.zeros(len(points)) if is_line else points[:, y]
            axes.scatter(points[:, x], heights, c=nearest % 20, **style, **_CELL_COLOURS)
        fills = np.where(np.isin(np.arange(len(params)), nearest), "black", "none")
        dots: Any = {"s": min(24, 4000 / len(params)), "linewidths": min(1, 200 / len(params))}
        dots |= {"facecolors": fills, "edgecolors": "black", "clip_on": False}
        axes.scatter(params[:, x], np.zeros(len(params)) if is_line else params[:, y], **dots)
        x_scale, y_scale = ("log" if name in domain.log else "linear" for name in (x_name, y_name))
        axes.set(xlabel=x_name, xscale=x_scale)
        if domain.free_axes:
            axes.set(xlim=domain.bounds[x_name])
        if is_line:
            axes.set(ylim=(-1, 1), yticks=[])
        else:
            axes.set(ylabel=y_name, ylim=domain.bounds[y_name], yscale=y_scale)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                _use_decimal_ticks(axis)
    name = f" of {bank.class_names[label]}" if len(bank.class_names) > 1 else ""
    sliced = ", sliced through the middle" if signals is None and len(shown) > 2 else ""
    figure.suptitle(f"{len(params)} templates{name} and their cells{sliced}", parse_math=False)
    return figure


def _use_decimal_ticks(axis: Any) -> None:
    """Labels in scientific notation would overlap on a short logarithmic axis."""
    low, high = axis.get_view_interval()
    if high < 100 * low:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(
            lambda x, _: f"{x:g}" if high < 4 * low or f"{x:e}"[0] in "25" else ""
        )


def _nearest_on_slice(manifold: ManifoldModel, index: TemplateIndex, x: int, y: int) -> Any:
    """The nearest template on a grid of ``y`` by ``x``, masked outside the domain."""
    domain = manifold.domain
    shape = [_SLICE_SIDE ** ((axis == x) + (axis == y)) for axis in range(len(domain))]
    grid = Domain(domain.bounds, log=domain.log).to(domain.low).grid(shape)
    inside = domain.contains(grid)
    cell_map = np.ma.masked_all(len(grid), dtype=int)
    params = grid[inside]
    parts = chunking.chunks(len(params), manifold.length, params.device, chunking.BATCH_VALUES)
    found = [as_array(index.nearest(manifold.points(params[part]))[1]) for part in parts]
    cell_map[inside.cpu().numpy()] = np.concatenate(found)
    return cell_map.reshape(shape[x] if domain.free_axes else 1, -1).T
