"""Registration error of each way to place templates on one manifold, on unseen signals."""

import itertools
import math
import statistics
from argparse import Namespace
from collections import defaultdict
from typing import Any

import torch
from sklearn.cluster import KMeans
from torch import Tensor

import manitorch as mt
from benchmarks import common, protocols

SIZES = {"screws": (8, 16, 32, 64), "psb": (2, 4, 8, 16), "rice": (2, 4, 8, 16)}
METHODS = ("random", "grid", "best grid", "k-means", "remd", "auto")
BASELINES = ("random", "grid", "remd")  # the paper's contest for each signal's closest template


def measure(protocol: str, repetition: int, options: Namespace) -> dict[str, Any]:
    """``{figure: {method: {size: value}}}`` for one repetition, averaged over its classes."""

    def work() -> dict[str, Any]:
        split = protocols.load(protocol, options.data, repetition, options.device, options.quick)
        sizes = SIZES[protocol][: 1 if options.quick else None]
        values = defaultdict(list)
        for label in range(len(split.manifolds)):
            for key, value in _one_class(*split.of_class(label), sizes, repetition).items():
                values[key].append(value)
        figures: dict[str, Any] = defaultdict(lambda: defaultdict(dict))
        for (figure, method, size), own in values.items():
            figures[figure][method][size] = statistics.fmean(own)
        return figures

    return common.resumed(options, f"registration-{protocol}-{repetition}", work)


def _one_class(
    manifold: mt.Manifold, train: Tensor, test: Tensor, sizes: tuple[int, ...], seed: int
) -> dict[tuple[str, str, int], float]:
    # mt.registration_error, with the projections computed once for all the banks.
    on_train, on_test = (mt.project(manifold, signals).signals for signals in (train, test))

    def error(bank: mt.Bank, signals: Tensor, projections: Tensor) -> float:
        gaps = bank.templates[bank.match(signals).index] - projections
        return float(gaps.flatten(1).norm(dim=1).mean())

    values = {}
    for size in sizes:
        banks = {
            method: mt.discretize(manifold, size, signals=train, method=method, seed=seed)
            for method in (*BASELINES, "auto")
        }
        shapes = itertools.product(range(1, size + 1), repeat=len(manifold.domain))
        grids = [
            mt.discretize(manifold, method="grid", shape=s) for s in shapes if math.prod(s) == size
        ]
        banks["best grid"] = min(grids, key=lambda grid: error(grid, train, on_train))
        banks["k-means"] = _kmeans(manifold, train, size, seed)
        for method, bank in banks.items():
            values["error", method, size] = error(bank, test, on_test)
        distances = {method: bank.match(test).distance for method, bank in banks.items()}
        for figure, baselines in (
            ("closest", BASELINES),
            ("closest with auto", (*BASELINES, "auto")),
        ):
            winners = torch.stack([distances[method] for method in baselines]).argmin(0)
            for place, method in enumerate(baselines):
                values[figure, method, size] = 100 * float((winners == place).float().mean())
    return values


def _kmeans(manifold: mt.Manifold, train: Tensor, size: int, seed: int) -> mt.Bank:
    rows = manifold.prepare(train).flatten(1).cpu().numpy()
    centres = KMeans(size, n_init=10, random_state=seed).fit(rows).cluster_centers_
    params = mt.project(manifold, centres.reshape(size, *manifold.signal_shape)).params
    return mt.Bank.from_params(manifold, params)


def collected(runs: list[dict[str, Any]], figure: str) -> dict[str, dict[int, list[float]]]:
    """One figure of several repetitions, as ``{method: {size: values}}``."""
    return {
        method: {int(size): [run[figure][method][size] for run in runs] for size in sizes}
        for method, sizes in runs[0][figure].items()
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--protocols", nargs="+", choices=SIZES, default=["screws", "psb"])
    flags.add_argument("--repetitions", nargs="+", type=int, default=range(5), metavar="SEED")
    options, results = common.options_from(flags), {}
    for protocol in options.protocols:
        repetitions = options.repetitions[: 1 if options.quick else None]
        runs = [measure(protocol, repetition, options) for repetition in repetitions]
        errors = results[protocol] = collected(runs, "error")
        means = {m: {n: statistics.fmean(v) for n, v in errors[m].items()} for m in METHODS}
        rows = [
            [
                size,
                *(common.mean_and_error(errors[method][size], 3) for method in METHODS),
                f"{means['auto'][size] / means['best grid'][size]:.2f}",
            ]
            for size in errors["auto"]
        ]
        rows.append(["mean", *(f"{statistics.fmean(means[m].values()):.3f}" for m in METHODS), ""])
        title = f"{protocol}: registration error over {len(runs)} repetitions"
        common.print_table(title, ["templates", *METHODS, "auto / best grid"], rows)
    common.save(options.output / "registration.json", results, options.device)


if __name__ == "__main__":
    main()
