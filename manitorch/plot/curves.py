"""Curves of the error against the iteration, and of scores against the number of templates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from manitorch.bank import Bank
from manitorch.plot.figures import as_array, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_STYLE: Any = {"fontsize": "small", "frameon": False, "columnspacing": 1}
_MARKERS = "osD^vPX*"


def convergence(*banks: Bank) -> Figure:
    """The training error by iteration, with a panel for each kind of error."""
    if not all(isinstance(bank, Bank) for bank in banks):
        raise TypeError("pass each bank as a separate argument, as in convergence(*banks)")
    if not banks or not all(bank.history.errors for bank in banks):
        raise ValueError("pass banks that were optimized; a random or grid bank has no history")
    measures = list(dict.fromkeys(bank.history.measure for bank in banks))
    figure = new_figure(5 * len(measures), 3.4)
    for index, measure in enumerate(measures):
        axes = figure.add_subplot(1, len(measures), index + 1)
        for history in (bank.history for bank in banks if bank.history.measure == measure):
            axes.plot(history.errors, marker=".", label=f"{history.method} ({history.reason})")
        axes.set(xlabel="iteration", ylabel=measure)
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        axes.legend()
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
    axes = axes or new_figure(5, 3.6).add_subplot()
    for index, (method, scores) in enumerate(results.items()):
        runs = [np.atleast_1d(as_array(scores[budget])) for budget in sorted(scores)]
        errors = [run.std(ddof=1) / math.sqrt(len(run)) if len(run) > 1 else 0 for run in runs]
        style: Any = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4, "label": method}
        means = [run.mean() for run in runs]
        axes.errorbar(sorted(scores), means, errors if any(errors) else None, capsize=3, **style)
    budgets: Sequence[int] = sorted({budget for scores in results.values() for budget in scores})
    axes.set_xscale("log", base=2)
    axes.set_xticks(budgets, [str(budget) for budget in budgets])
    axes.minorticks_off()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, **_LEGEND_STYLE)
    figure: Any = axes.figure
    return figure
