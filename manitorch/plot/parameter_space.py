"""Samples and their cells in parameter space."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from manitorch.bank import Bank
from manitorch.core import chunking, devices
from manitorch.core.labels import class_positions
from manitorch.manifolds.streams import labelled_batches
from manitorch.plot.figures import as_array, new_figure
from manitorch.search.projection import locate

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
    position = int(class_positions([label], bank.class_names))
    manifold, samples = bank.manifolds[position], as_array(bank._class_params()[position])
    domain, shown = manifold.domain, range(min(len(manifold.domain), _MOST_PARAMETERS))
    pairs = [(x, y) for x in shown for y in shown if x < y] or [(0, 0)]
    columns, rows = min(len(pairs), 3), math.ceil(len(pairs) / 3)
    figure = new_figure(max(3.6 * columns, 6), 3.3 * rows if len(domain) > 1 else 2)
    if signals is not None:
        with devices.plain_mode(manifold.device):
            batches = labelled_batches(manifold, signals)
            found = [
                (as_array(locate(manifold, own).params), _cells_of(bank, position, own))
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
    return as_array(bank._index(label).nearest(rows)[1])


def _slice_of_cells(bank: Bank, label: int, x: int, y: int) -> np.ndarray:
    """The nearest sample over parameters ``x`` and ``y``, as an image with a row for each ``y``."""
    manifold = bank.manifolds[label]
    shape = [_SLICE_SIDE ** ((axis == x) + (axis == y)) for axis in range(len(manifold.domain))]
    with devices.plain_mode(manifold.device):
        params = manifold.domain.grid(shape)
        parts = chunking.chunks(len(params), manifold._length, params.device, chunking.BATCH_VALUES)
        found = [_cells_of(bank, label, manifold._points(params[part])) for part in parts]
    return np.concatenate(found).reshape(shape[x], -1).T
