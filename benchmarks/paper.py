"""Every results figure of Vural and Frossard's paper, on the rice and psb protocols, with auto."""

import functools
import itertools
import statistics
from argparse import Namespace
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

import manitorch as mt
from benchmarks import common, protocols, registration

METHODS = ("random", "grid", "remd", "cmd", "mdsa", "mdpa", "dmd", "auto")
_FROM_REMD = ("cmd", "mdsa", "dmd", "auto")
_AVERAGED = (2, 4, 8)
_PANELS = (
    ("error", ("random", "grid", "remd", "auto"), "registration error", "Registration"),
    ("closest", registration.BASELINES, "% of test signals", "Whose sample is closest"),
    ("accuracy", ("random", "grid", "remd", "auto"), "% correct", "Each manifold by itself"),
    ("accuracy", ("remd", "cmd", "mdsa", "auto"), "% correct", "Joint optimization"),
    ("accuracy", ("cmd", "dmd", "mdpa", "auto"), "% correct", "Uneven budgets"),
    ("seconds", METHODS[2:], "seconds", "Fit time"),
)

Curves = dict[str, dict[int, list[float]]]


def _percent_correct(labels: Any, split: protocols.Split) -> float:
    return 100 * float((labels == split.test_labels).double().mean())


def _classification(
    split: protocols.Split, size: int, seed: int, options: Namespace
) -> dict[str, Any]:
    figures: dict[str, Any] = {name: {} for name in ("accuracy", "seconds", "iterations")}
    banks: dict[str, mt.Bank] = {}
    for method in METHODS:
        # These methods begin with REMD, which is run once and counted in each one's time.
        shared = method in _FROM_REMD
        work = functools.partial(
            mt.discretize,
            split.manifolds,
            size * len(split.manifolds),
            signals=split.train,
            labels=split.train_labels,
            method=method,
            init=banks["remd"] if shared else None,
            seed=seed,
            max_iterations=1 if options.quick else None,
        )
        banks[method], seconds = common.timed(work, options.device)
        figures["seconds"][method] = seconds + (figures["seconds"]["remd"] if shared else 0)
        figures["accuracy"][method] = _percent_correct(banks[method].predict(split.test), split)
        figures["iterations"][method] = banks[method].history.iterations
    return figures


def _exact(split: protocols.Split) -> dict[str, float]:
    distances = [mt.project(m, split.test).distance for m in split.manifolds.values()]
    return {"accuracy": _percent_correct(torch.stack(distances).argmin(0), split)}


def _repetition(protocol: str, repetition: int, options: Namespace) -> dict[str, Any]:
    split = functools.cache(
        lambda: protocols.load(protocol, options.data, repetition, options.device, options.quick)
    )
    run = registration.measure(protocol, repetition, options)
    for size in registration.SIZES[protocol][: 1 if options.quick else None]:
        name = f"classification-{protocol}-{repetition}-{size}"
        step = common.resumed(
            options, name, lambda n=size: _classification(split(), n, repetition, options)
        )
        for figure in ("accuracy", "seconds", "iterations"):
            for method, value in step[figure].items():
                run.setdefault(figure, {}).setdefault(method, {})[size] = value
    exact = common.resumed(options, f"exact-{protocol}-{repetition}", lambda: _exact(split()))
    return {**run, "exact": exact["accuracy"]}


def samples_to_equal(curve: dict[int, list[float]], target: float) -> str:
    """Where a curve first reaches an accuracy, interpolated on a logarithmic budget."""
    points = [(size, statistics.fmean(values)) for size, values in sorted(curve.items())]
    if points[0][1] >= target:
        return f"at most {points[0][0]}"
    for (small, below), (large, above) in itertools.pairwise(points):
        if above >= target:
            return f"{small * (large / small) ** ((target - below) / (above - below)):.1f}"
    return f"more than {points[-1][0]}"


def _draw(protocol: str, figures: dict[str, Curves], exact: list[float]) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    for axes, (name, methods, ylabel, title) in zip(
        figure.subplots(2, 3).flat, _PANELS, strict=True
    ):
        axes.set_prop_cycle(color=[colormaps["tab10"](METHODS.index(method)) for method in methods])
        if name == "accuracy":
            axes.axhline(statistics.fmean(exact), color="k", ls=":", label="exact")
        curves = {method: figures[name][method] for method in methods}
        mt.plot.accuracy(curves, xlabel="samples per class", ylabel=ylabel, axes=axes)
        axes.set_title(title)
    figure.suptitle(f"{protocol}: mean and standard error of {len(exact)} repetitions")
    return figure


def _report(protocol: str, figures: dict[str, Curves], exact: list[float]) -> None:
    for name, digits in (
        ("error", 3),
        ("closest", 1),
        ("accuracy", 1),
        ("seconds", 1),
        ("iterations", 0),
    ):
        curves = {method: figures[name][method] for method in METHODS if method in figures[name]}
        sizes = sorted(next(iter(curves.values())))
        rows = [[n, *(common.mean_and_error(c[n], digits) for c in curves.values())] for n in sizes]
        if name == "accuracy" and set(_AVERAGED) <= set(sizes):
            by_run = [zip(*(curve[n] for n in _AVERAGED), strict=True) for curve in curves.values()]
            means = [[statistics.fmean(run) for run in runs] for runs in by_run]
            rows.append(["mean of 2, 4, 8", *(common.mean_and_error(m, 1) for m in means)])
            leads = [[a - b for a, b in zip(means[-1], m, strict=True)] for m in means[:-1]]
            rows.append(["auto's lead", *(common.mean_and_error(lead, 1) for lead in leads), ""])
        common.print_table(f"{protocol}: {name}", ["per class", *curves], rows)
    print(f"\nexact manifolds: {common.mean_and_error(exact, 1)} % correct")
    accuracy = figures["accuracy"]
    for size in sorted({8, 16} & accuracy["cmd"].keys()):
        needed = samples_to_equal(accuracy["auto"], statistics.fmean(accuracy["cmd"][size]))
        print(f"auto equals CMD at {size} per class with {needed}")


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--protocols", nargs="+", choices=("rice", "psb"), default=["rice", "psb"])
    flags.add_argument("--repetitions", nargs="+", type=int, default=range(5), metavar="SEED")
    options = common.options_from(flags)
    for protocol in options.protocols:
        repetitions = options.repetitions[: 1 if options.quick else None]
        runs = [_repetition(protocol, repetition, options) for repetition in repetitions]
        names = [name for name in runs[0] if name not in ("hardware", "exact")]
        figures = {name: registration.collected(runs, name) for name in names}
        exact = [run["exact"] for run in runs]
        _report(protocol, figures, exact)
        path = options.output / f"paper-{protocol}.json"
        common.save(
            path, {"hardware": runs[0]["hardware"], **figures, "exact": exact}, options.device
        )
        _draw(protocol, figures, exact).savefig(path.with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    main()
