"""Samples and their cells in parameter space."""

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

_SLICE_SIDE = 100  # points along each axis of a panel; a line gets its square
_MOST_PARAMETERS = 4
_CELL_COLOURS: Any = {"cmap": "tab20", "vmin": -0.5, "vmax": 19.5}


def cells(bank: Bank, signals: Any = None, label: int | str = 0) -> Figure:
    """One class's samples in parameter space, and their cells.

    There is a panel for each pair among the first four parameters. It shows the cells in a slice
    through the middle of the other parameters; samples whose cells miss the slice are hollow.
    Given ``signals`` of that class, it shows their projections, coloured by nearest sample.
    """
    with devices.no_grad_call(bank.templates.device):
        return _cells(bank, signals, int(class_positions([label], bank.class_names)))


def _cells(bank: Bank, signals: Any, position: int) -> Figure:
    manifold = model_of(bank.manifolds[position])
    samples = as_array(class_params(bank)[position])
    index = build_index(manifold, as_rows(bank.templates[bank.labels == position]))
    domain, shown = manifold.domain, range(min(len(manifold.domain), _MOST_PARAMETERS))
    pairs = [(x, y) for x in shown for y in shown if x < y] or [(0, 0)]
    columns, rows = min(len(pairs), 3), math.ceil(len(pairs) / 3)
    figure = new_figure(max(3.6 * columns, 6), 3.3 * rows if len(domain) > 1 else 2)
    if signals is not None:
        batches = SignalSource(manifold.space, signals).prepared()
        found = [
            (as_array(project_rows(manifold, own).params), as_array(index.nearest(own)[1]))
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
            owners = _slice_of_cells(manifold, index, x, y)
            nearest = owners.compressed()
            # The slice is regular on the page, whether an axis is logarithmic or not.
            box: Any = {"extent": (0, 1, 0, 1), "transform": axes.transAxes, "origin": "lower"}
            axes.imshow(owners % 20, interpolation="nearest", aspect="auto", **box, **_CELL_COLOURS)
        else:
            style: Any = {"s": 900, "marker": "|"} if x == y else {"s": 12, "linewidths": 0}
            heights = points[:, y] * (x != y)
            axes.scatter(points[:, x], heights, c=nearest % 20, **style, **_CELL_COLOURS)
        fills = np.where(np.isin(np.arange(len(samples)), nearest), "black", "none")
        dots: Any = {"s": min(24, 4000 / len(samples)), "linewidths": min(1, 200 / len(samples))}
        dots |= {"facecolors": fills, "edgecolors": "black", "clip_on": False}
        axes.scatter(samples[:, x], samples[:, y] * (x != y), **dots)
        axes.set(xlabel=domain.names[x], xlim=across, ylabel=domain.names[y] * (x != y), ylim=up)
        scales = ["log" if domain.names[axis] in domain.log else "linear" for axis in (x, y)]
        axes.set(xscale=scales[0], yscale=scales[1] if x != y else "linear")
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                _label_plainly(axis)
    name = f" of {bank.class_names[position]}" * (len(bank.class_names) > 1)
    sliced = ", sliced through the middle" * (signals is None and len(domain) > 2)
    figure.suptitle(f"{len(samples)} samples{name} and their cells{sliced}", parse_math=False)
    return figure


def _label_plainly(axis: Any) -> None:
    """Powers of ten written out would run into one another on so small a logarithmic axis."""
    low, high = axis.get_view_interval()
    if high < 100 * low:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(lambda x, _: f"{x:g}" * (high < 4 * low or f"{x:e}"[0] in "25"))


def _slice_of_cells(manifold: ManifoldModel, index: TemplateIndex, x: int, y: int) -> Any:
    """The nearest sample over ``x`` and ``y``, with a row for each ``y``; masked off the domain."""
    domain = manifold.domain
    shape = [_SLICE_SIDE ** ((axis == x) + (axis == y)) for axis in range(len(domain))]
    box = Domain(domain.bounds, log=domain.log).to(domain.low).grid(shape)
    inside, owners = domain.contains(box), np.ma.masked_all(len(box), dtype=int)
    params = box[inside]
    parts = chunking.chunks(len(params), manifold.length, params.device, chunking.BATCH_VALUES)
    found = [as_array(index.nearest(manifold.points(params[part]))[1]) for part in parts]
    owners[inside.cpu().numpy()] = np.concatenate(found)
    return owners.reshape(shape[x], -1).T
