"""``learn`` against ``discretize`` and free prototypes, and its pattern against single photographs.

Every step is saved, so a run resumes, and processes with other ``--methods`` can share the work.
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import manitorch as mt
from benchmarks import common, protocols, prototypes
from benchmarks.paper import samples_to_equal
from benchmarks.protocols import Split
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning.examples import augment
from manitorch.fitting.learning.patterns import learn_pattern
from manitorch.fitting.ranks import Ranks

METHODS = ("learn", "auto", "cmd", "k-means", "glvq", "glvq-augmented")
_SIZES, _JUDGED = (2, 4, 8, 16), (4, 8)  # templates of a class; the second are averaged
_FEW, _REPETITIONS = 10, 5
CASES = {  # a protocol, its training signals in a class, and the sizes
    "rice-all": ("rice", None, _SIZES),
    "rice-10": ("rice", _FEW, _SIZES),
    "psb-all": ("psb", None, _SIZES),
    "psb-10": ("psb", _FEW, _SIZES),
    "psb-unseen-all": ("psb-unseen", None, _JUDGED),
    "digits-all": ("digits", None, _JUDGED),
    "digits-any-angle-all": ("digits-any-angle", None, _JUDGED),
}
_REFINED = 1000  # test signals at most, since projecting views is slow
_SCREW_TEMPLATES = 64

Classifier = Callable[..., Tensor]


def _fitted(method: str, split: Split, size: int, seed: int) -> Classifier:
    manifolds, labels = list(split.manifolds.values()), split.train_labels
    given: Any = {"signals": split.train, "labels": labels, "seed": seed}
    if method == "learn":
        return mt.learn(manifolds, size * len(manifolds), **given).predict
    if method in ("auto", "cmd"):
        return mt.discretize(manifolds, size * len(manifolds), method=method, **given).predict
    train = prototypes.Labelled(manifolds[0].prepare(split.train).flatten(1), labels)
    if method == "k-means":
        found = prototypes.k_means(train, size, seed)
    else:
        extra = _augmented(manifolds, train, size, seed) if method == "glvq-augmented" else None
        found = prototypes.glvq(train, size, seed, extra)
    return lambda signals: found.predict(manifolds[0].prepare(signals).flatten(1))


@torch.no_grad()
def _augmented(
    manifolds: list[mt.Manifold], train: prototypes.Labelled, size: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The very rows that ``learn`` makes with this seed, and their sources."""
    context = FitContext(Ranks(), torch.Generator().manual_seed(seed))
    manifolds = [
        learn_pattern(m, train.rows[train.labels == label], context)
        if isinstance(m, mt.PatternManifold)
        else m
        for label, m in enumerate(manifolds)
    ]
    batches = augment(manifolds, train.rows, train.labels.cpu(), size * len(manifolds), context)
    rows, _, sources = map(torch.cat, zip(*batches, strict=True))
    return rows, sources.to(rows.device)


@functools.lru_cache(1)
def _split(protocol: str, repetition: int, *place: Any) -> Split:
    data, device, quick = place
    return protocols.load(protocol, data, repetition, device, quick)


def _step(case: str, method: str, size: int, repetition: int, options: argparse.Namespace) -> Any:
    def work() -> dict[str, float]:
        protocol, few, _ = CASES[case]
        split = _split(protocol, repetition, options.data, options.device, options.quick)
        split = split.with_few(few) if few else split
        predict, seconds = common.timed(
            lambda: _fitted(method, split, size, repetition), options.device
        )
        right = int((predict(split.test) == split.test_labels).sum())
        result = {"accuracy": 100 * right / len(split.test), "seconds": seconds}
        if (method, size) == ("learn", _JUDGED[0]):
            some = slice(None, None, -(-len(split.test) // _REFINED))
            rough, exact = (predict(split.test[some], r) == split.test_labels[some] for r in (0, 1))
            result["refining"] = 100 * int(exact.sum() - rough.sum()) / len(rough)
        return result

    return common.resumed(options, f"learning-{case}-{repetition}-{size}-{method}", work)


def _compare(case: str, options: argparse.Namespace) -> None:
    sizes, repetitions = ((4,), 1) if options.quick else (CASES[case][2], _REPETITIONS)
    judged = [size for size in sizes if size in _JUDGED]
    runs = [
        {
            (m, size): _step(case, m, size, repetition, options)
            for m in options.methods
            for size in sizes
        }
        for repetition in range(repetitions)
    ]

    def mean(method: str, field: str, among: list[int]) -> list[float]:
        return [statistics.fmean(run[method, size][field] for size in among) for run in runs]

    rows = [
        [
            method,
            *(f"{statistics.fmean(mean(method, 'accuracy', [size])):.1f}" for size in sizes),
            common.mean_and_error(mean(method, "accuracy", judged), 1),
            f"{statistics.median(mean(method, 'seconds', judged)):.1f}",
        ]
        for method in options.methods
    ]
    header = ["templates a class", *sizes, f"mean of {judged}", "seconds a fit"]
    common.print_table(f"{case}: test accuracy in %", header, rows)
    if "learn" in options.methods:
        gain = common.mean_and_error(mean("learn", "refining", judged[:1]), 1)
        print(f"\nPoints that refine=True adds to learn at {judged[0]}: {gain}")
    if {"learn", "glvq"} <= set(options.methods):
        ours = {size: mean("learn", "accuracy", [size]) for size in sizes}
        theirs = statistics.fmean(mean("glvq", "accuracy", judged[-1:]))
        print(f"Templates to equal GLVQ at {judged[-1]}: {samples_to_equal(ours, theirs)}")


def _screws(repetition: int, options: argparse.Namespace) -> dict[str, float]:
    split = _split("screws", repetition, options.data, options.device, options.quick)
    given, fit = split.manifolds["screw"], {"signals": split.train, "seed": repetition}

    def distance(manifold: mt.Manifold) -> float:
        return float(mt.project(manifold, split.test).distance.mean())

    methods = {"learn": mt.learn, "auto": mt.discretize}
    works = {n: functools.partial(f, given, _SCREW_TEMPLATES, **fit) for n, f in methods.items()}
    banks, seconds = common.race(works, options.device, rounds=1)
    return {
        "the given photograph": distance(given),
        # Chosen by the test photographs themselves, which no user could do.
        "the best photograph": min(distance(protocols.screw_manifold(own)) for own in split.train),
        "the learned pattern": distance(banks["learn"].manifolds[0]),
        "time of learn / auto": seconds["learn"] / seconds["auto"],
    }


def _register(options: argparse.Namespace) -> None:
    runs = [
        common.resumed(
            options, f"learning-screws-{seed}", functools.partial(_screws, seed, options)
        )
        for seed in range(1 if options.quick else _REPETITIONS)
    ]
    names = [name for name in runs[0] if name != "hardware"]
    row = [common.mean_and_error([run[name] for run in runs], 3) for name in names]
    common.print_table("screws: mean distance of the test photographs", names, [row])


def main() -> None:
    flags, cases = common.parser(__doc__), [*CASES, "screws"]
    flags.add_argument("--cases", nargs="+", choices=cases)
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = common.options_from(flags)
    for case in options.cases or (["rice-10", "screws"] if options.quick else cases):
        _register(options) if case == "screws" else _compare(case, options)


if __name__ == "__main__":
    main()
