"""What each special path gains: the same work with it and without it, in one run."""

import functools
import math
import statistics
from argparse import Namespace
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch

import manitorch as mt
from benchmarks import common, crops, protocols, registration, scenes
from benchmarks.slow_patterns import finder
from benchmarks.speed import Rows, noisy, screw_of
from manitorch.core import matmul

Work = Callable[[], Any]


def _set(name: str, value: Any) -> Any:
    return mock.patch(f"manitorch.{name}", value)


def _as_on_a_device(module: str) -> Any:
    return _set(f"{module}.devices", SimpleNamespace(sync_is_free=lambda _: False))


def _match(size: int, offset: float, options: Namespace) -> Work:
    screw = screw_of(options)
    queries = noisy(screw, 300 if options.quick else 2000) + offset
    family = mt.FunctionManifold(lambda params: screw(params) + offset, screw.domain)
    bank = mt.discretize(family, min(size, 64) if options.quick else size, method="random")
    for _ in range(3):  # an index is built in steps, as queries pay for it
        bank.match(queries)
    return functools.partial(bank.match, queries)


def _product(options: Namespace) -> Work:
    rows = noisy(screw_of(options), 100 if options.quick else 2000).flatten(1)
    return functools.partial(matmul.products, rows, rows[:1024].clone())


def _project(options: Namespace) -> Work:
    screw = screw_of(options)
    return functools.partial(mt.project, screw, noisy(screw, 20 if options.quick else 500))


def _find(name: str, options: Namespace) -> Work:
    frame = scenes.frames(options.data)["gears" if options.quick else name]
    locator = scenes.locator_of(frame.pattern, options.device)
    return functools.partial(locator.find, frame.scene, min_score=frame.min_score)


def _find_print(options: Namespace) -> Work:
    _, _, case = next(crops.crops(options.data, 0))
    return finder(case, options.device)


def _find_silhouette(options: Namespace) -> Work:
    return finder(crops.masked_silhouette(margin=2, seed=0), options.device)


def _fit(method: str, size: int, classes: int, options: Namespace) -> Work:
    split = protocols.load("rice", options.data, 0, options.device, options.quick)
    own = split.train_labels < classes
    given = {"signals": split.train[own], "labels": split.train_labels[own]}
    manifolds = list(split.manifolds.values())[:classes]
    iterations = 30 if method == "mdsa" and not options.quick else 1
    start = mt.discretize(manifolds, size, method="remd", max_iterations=2, **given)
    settings = {"method": method, "init": start, "max_iterations": iterations}
    return functools.partial(mt.discretize, manifolds, size, **settings, **given)


def speed(options: Namespace) -> Rows:
    """The time without a path, over the time with it."""
    jobs = {
        "`match`, 64 templates": functools.partial(_match, 64, 0),
        "`match`, 256 templates": functools.partial(_match, 256, 0),
        "`match`, 16,384 templates": functools.partial(_match, 16384, 0),
        "`match`, on a bright background": functools.partial(_match, 1024, 3),
        "the dense bound's product": _product,
        "`project`": _project,
        "`find`, LEDs": functools.partial(_find, "leds"),
        "`find`, fine print": _find_print,
        "`find`, a close mask": _find_silhouette,
        "CMD": functools.partial(_fit, "cmd", 40, 5),
        "MDSA": functools.partial(_fit, "mdsa", 40, 5),
        "MDPA": functools.partial(_fit, "mdpa", 40, 5),
        "auto, one manifold": functools.partial(_fit, "auto", 64, 1),
    }
    paths = [
        ("kernels", "`project`", _set("core.devices._HOSTS", ())),
        ("torch's own threads", "`project`", _set("kernels.threads._openmp_parallel", None)),
        ("kernels", "`find`, LEDs", _set("core.devices._HOSTS", ())),
        (
            "screening on few points",
            "`find`, fine print",
            _set("scenes.cascade._SCREENING_POINTS", math.inf),
        ),
        (
            "guessed surroundings",
            "`find`, a close mask",
            _set("scenes.cascade._MIN_COARSENING", math.inf),
        ),
        ("oneDNN", "the dense bound's product", _set("core.matmul._MIN_ONEDNN_PRODUCT", math.inf)),
        ("subspace bound", "`match`, 16,384 templates", _set("search.bound_selection._RANKS", ())),
        ("centring", "`match`, on a bright background", _set("search.nearest._MAX_MEAN_ENERGY", 2)),
        ("one proposal at a time", "MDSA", _as_on_a_device("fitting.paper.mdsa")),
        (
            "ranking only touched signals",
            "MDPA",
            _as_on_a_device("fitting.classification.distance_table"),
        ),
        ("ranking only the touched class", "MDPA", _as_on_a_device("fitting.paper.mdpa")),
        (
            "ranking only after a swap",
            "auto, one manifold",
            _as_on_a_device("fitting.placement.swaps"),
        ),
    ]
    if matmul.has_integer_products(torch.empty(1, 2, device=options.device)):
        unscaled = _set("search.nearest.TemplateIndex._search_fused", lambda *_: None)
        paths += [
            ("8-bit bound", "`match`, 256 templates", _set("core.matmul._has_vnni", bool)),
            ("scaling queries as they are read", "`match`, 64 templates", unscaled),
        ]
    for path, job, without in paths:
        methods = {"with": jobs[job](options), "without": without(without(jobs[job])(options))}
        seconds = common.race(methods, options.device, 1 if options.quick else 7)[1]
        ratio = seconds["without"] / seconds["with"]
        yield {"path": path, "work": job, "time without it": f"{ratio:.2f} x"}


def quality(options: Namespace) -> Rows:
    """Auto's registration error on screws without a step, over its error with it."""

    def error() -> float:
        errors = []
        for seed in range(1 if options.quick else 5):
            split = protocols.load("screws", options.data, seed, options.device, options.quick)
            manifold, train, test = split.of_class(0)
            for size in (4,) if options.quick else registration.SIZES["screws"]:
                bank = mt.discretize(manifold, size, signals=train, seed=seed)
                errors.append(mt.evaluate(bank, test).mean)
        return statistics.fmean(errors)

    usual = error()
    for step, without in (
        ("smoothing", _set("fitting.placement.smoothing._MAX_DRAWS", 0)),
        (
            "squared errors for few signals",
            _set("fitting.placement.registration._MIN_FOR_MEDIAN", 0),
        ),
        ("swaps", _set("fitting.placement.swaps._MAX_CANDIDATES", 0)),
    ):
        yield {"step": step, "error without it": f"{without(error)() / usual:.2f} x"}


if __name__ == "__main__":
    common.run_parts(__doc__, "special_paths", [speed, quality])
