"""Speed and memory of matching, projection and fitting, as ratios to peers in the same run.

Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE if they are set: they can slow NumPy and faiss.
"""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import manitorch as mt
from benchmarks import common, peers, poses, protocols
from manitorch.core import matmul
from manitorch.search.nearest import TemplateIndex

Rows = Iterator[dict[str, Any]]


def screw_of(options: Namespace, photograph: int = 0) -> mt.PatternManifold:
    pattern = protocols.screw_photographs(options.data)[photograph]
    return protocols.screw_manifold(pattern).to(options.device)


def noisy(manifold: mt.PatternManifold, count: int, seed: int = 1) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    clean = manifold(manifold.domain.sample(count, generator))
    noise = torch.randn(clean.shape, generator=generator).to(clean)
    return noise.mul_(poses.NOISE * manifold.pattern.max() / manifold.pattern.norm()).add_(clean)


def _noise_bank(count: int, device: torch.device) -> mt.Bank:
    generator = torch.Generator().manual_seed(0)
    table = torch.randn(count, *protocols.SIZE, generator=generator).to(device)
    lookup = mt.FunctionManifold(lambda p: table[p[:, 0].long()], mt.Domain({"row": (0, count)}))
    return mt.discretize(lookup.to(device), count, method="grid")


def _wrong_answers(bank: mt.Bank, queries: Tensor, found: mt.Match) -> int:
    """How many matches are farther than float64 brute force finds, beyond float32's last digit."""
    rows = torch.nn.functional.normalize(queries.flatten(1).double())
    distances = torch.cdist(rows, bank.templates.flatten(1).double())
    return int((distances.gather(1, found.index[:, None])[:, 0] > distances.amin(1) + 2e-7).sum())


def _product_peak(device: torch.device) -> float:
    """The best rate of float32 operations that any library here reaches on a square product."""
    matrix = torch.randn(2048, 2048, device=device)
    methods = {"torch": lambda: matrix @ matrix, "ours": lambda: matmul.products(matrix, matrix)}
    if device.type == "cpu":
        methods["NumPy"] = functools.partial(np.matmul, matrix.numpy(), matrix.numpy())
    return 2 * 2048**3 / min(common.race(methods, device, rounds=7)[1].values())


def matching(options: Namespace) -> Rows:
    """``match`` against dense searches; each ratio is the peer's time over ours."""
    screw, device = screw_of(options), options.device
    photographs = protocols.screw_photographs(options.data).to(device)
    cases = [(n, kind) for kind in ("noisy", "photographs") for n in (64, 1024, 16384)]
    for size, kind in cases[:1] if options.quick else [*cases, (4096, "noise-like")]:
        count = 1000 if size > 1024 or options.quick else 4000 if size > 64 else 10000
        if kind == "noise-like":
            bank, queries = (
                _noise_bank(size, device),
                torch.randn(count, *protocols.SIZE).to(device),
            )
        else:
            bank = mt.discretize(screw, size, method="random")
            queries = (
                photographs.repeat(count // 250, 1, 1)
                if kind == "photographs"
                else noisy(screw, count)
            )
        ours = functools.partial(bank.match, queries)
        for _ in range(2):  # an index is built in steps, as queries pay for it
            ours()
        baselines = peers.matchers(bank.templates.flatten(1), screw.prepare(queries).flatten(1))
        results, seconds = common.race({"ours": ours, **baselines}, device, 5 if size > 64 else 15)
        row = {"templates": size, "queries": kind, "per second": f"{count / seconds['ours']:,.0f}"}
        row |= {name: f"{seconds[name] / seconds['ours']:.2f} x" for name in baselines}
        row["wrong"] = _wrong_answers(bank, queries, results["ours"])
        yield row


def building(options: Namespace) -> Rows:
    """Building a bank's whole index, which happens once, during its first matches."""
    screw = screw_of(options)
    queries = screw.prepare(noisy(screw, 32)).flatten(1)
    for size in (64,) if options.quick else (64, 1024, 16384):
        templates = mt.discretize(screw, size, method="random").templates.flatten(1)

        def build(templates: Tensor = templates) -> None:
            index = TemplateIndex(templates)
            index._selector._query_count = 10**9
            index.search(queries)

        seconds = common.race({"": build}, options.device, 3)[1][""]
        yield {"templates": size, "index build": f"{seconds * 1e3:.0f} ms"}


def dense_rate(options: Namespace) -> Rows:
    """The dense path alone, bound and measurement included, as a share of the product peak."""
    device, count = options.device, 256 if options.quick else 4096
    templates, queries = _noise_bank(count, device).templates.flatten(1).chunk(2)
    index = TemplateIndex(templates)
    search = functools.partial(index._search, queries, 1, index._selector.dense)
    seconds = common.race({"": search}, device, 7)[1][""]
    rate, peak = 2 * len(queries) * templates.numel() / seconds, _product_peak(device)
    yield {"peak": f"{peak / 1e9:.0f} GFLOP/s", "dense path": f"{rate / peak:.0%}"}


def projection(options: Namespace) -> Rows:
    """``project`` on noisy images warped by SciPy; the ratio is the method's time over ours."""
    screw, device = screw_of(options), options.device
    truth, images = poses.known_poses(screw.pattern, 50 if options.quick else 1000)
    images, few = images.to(device), 1 if options.quick else 10
    sweep = (
        peers.OpenCVSweep(screw.pattern, 24, 2, 1e-2, 1)
        if options.quick
        else peers.tuned_opencv(screw.pattern)
    )
    methods = {
        "project": lambda: mt.project(screw, images).params,
        "project, gradient": lambda: (
            mt.project(screw, images[: 10 * few], method="gradient").params
        ),
        "OpenCV sweep + ECC": lambda: sweep(images),
        "kornia ImageRegistrator": lambda: peers.kornia_registrator(screw.pattern, images[:few]),
    }
    results, seconds = common.race(methods, device, 1 if options.quick else 7)
    each = {name: seconds[name] / len(results[name]) for name in methods}
    for name, found in results.items():
        yield {
            "method": name,
            "per second": f"{1 / each[name]:,.0f}",
            "time": f"{each[name] / each['project']:.1f} x",
            "within 1 degree and 0.25 px": f"{poses.share_found(found, truth[: len(found)]):.1%}",
        }


def iteration(options: Namespace) -> Rows:
    """One iteration of REMD, projection included, against one of faiss k-means."""
    screw, size = screw_of(options), 16 if options.quick else 256
    signals = screw.prepare(noisy(screw, 1000 if options.quick else 20000))
    rows, methods = signals.flatten(1).cpu(), {}
    for count in (1, 6):
        settings = {"signals": signals, "method": "remd", "max_iterations": count}
        methods[f"remd {count}"] = functools.partial(mt.discretize, screw, size, **settings)
        methods[f"faiss {count}"] = functools.partial(peers.faiss_kmeans, rows, size, count)
    results, seconds = common.race(methods, options.device, 1 if options.quick else 3)
    # The difference of two runs leaves out what each does once.
    ours = (seconds["remd 6"] - seconds["remd 1"]) / (results["remd 6"].history.iterations - 1)
    theirs = (seconds["faiss 6"] - seconds["faiss 1"]) / 5
    yield {
        "signals": len(rows),
        "templates": size,
        "REMD": f"{ours * 1e3:.0f} ms",
        "faiss": f"{theirs / ours:.2f} x",
    }


def scaling(options: Namespace) -> Rows:
    """The time for ten times the signals, at equal iterations."""
    screws, few = (
        [screw_of(options, photograph) for photograph in (0, 1)],
        100 if options.quick else 2000,
    )
    signals = torch.stack([noisy(screw, 5 * few) for screw in screws], dim=1).flatten(0, 1)
    labels, bank = torch.arange(10 * few) % 2, mt.discretize(screws[0], 1024, method="random")

    def fit(method: str, manifolds: list[mt.PatternManifold], count: int) -> mt.Bank:
        own = labels[:count] if len(manifolds) > 1 else None
        return mt.discretize(
            manifolds, 32, signals=signals[:count], labels=own, method=method, max_iterations=2
        )

    jobs = {
        "match": lambda count: bank.match(signals[:count]),
        "REMD": functools.partial(fit, "remd", screws[:1]),
        "CMD": functools.partial(fit, "cmd", screws),
        "auto, one manifold": functools.partial(fit, "auto", screws[:1]),
        "auto, two manifolds": functools.partial(fit, "auto", screws),
    }
    for name, job in jobs.items():
        methods = {str(count): functools.partial(job, count) for count in (few, 10 * few)}
        rounds = 1 if options.quick else 15 if name == "match" else 3
        small, large = common.race(methods, options.device, rounds)[1].values()
        yield {
            "work": name,
            f"{few:,} signals": f"{small:.3f} s",
            f"{10 * few:,}": f"{large / small:.1f} x",
        }


def thresholds(options: Namespace) -> Rows:
    """Work on either side of where a slower path could take over, as ratios."""
    screw = screw_of(options)
    images = noisy(screw, 20 if options.quick else 500)
    fresh = screw(screw.domain.sample(2000, torch.Generator().manual_seed(2)))

    def project(min_scale: float) -> Callable[[], Tensor]:
        ranges = {"shift_x": (-6, 6), "shift_y": (-6, 6), "scale": (min_scale, 1.2)}
        manifold = mt.PatternManifold(screw.pattern, center="mass", **ranges)
        return lambda: mt.project(manifold, images).distance

    def fit(size: int) -> Callable[[], Tensor]:
        return lambda: mt.discretize(screw, size).match(fresh).distance

    size = 16 if options.quick else 512
    for name, first, second in (
        ("`project` with scales from 0.99, over from 1", project(0.99), project(1)),
        (f"a fit of {size} templates, over one of {size + 1}", fit(size), fit(size + 1)),
    ):
        pair = {"first": first, "second": second}
        distances, seconds = common.race(pair, options.device, 1 if options.quick else 7)
        yield {
            "work": name,
            "time": f"{seconds['first'] / seconds['second']:.2f} x",
            "mean distance": f"{distances['first'].mean() / distances['second'].mean():.3f} x",
        }


class _Stream:
    """Batches that are made afresh on each pass, as a DataLoader's are."""

    def __init__(self, screw: mt.PatternManifold, batches: int) -> None:
        self._bases, self._batches = noisy(screw, 2000).split(1000), batches

    def __iter__(self) -> Iterator[Tensor]:
        return (
            torch.lerp(*self._bases, batch / self._batches / 4) for batch in range(self._batches)
        )


def _stream(options: Namespace) -> dict[str, Any]:
    screw = screw_of(options)
    signals = _Stream(screw, 3 if options.quick else 1000)
    fit = functools.partial(
        mt.discretize, screw, 256, signals=signals, method="remd", max_iterations=2
    )
    bank, fitting = common.timed(fit, options.device)
    found, matching = common.timed(lambda: bank.match(signals), options.device)
    return {
        "signals": f"{len(found.index):,}",
        "REMD, 2 iterations": f"{fitting:.0f} s",
        "match": f"{matching:.1f} s",
    }


def streaming(options: Namespace) -> Rows:
    """REMD and ``match`` over more signals than memory would hold, in a process of their own."""
    row, gigabytes = common.with_peak_memory(_stream, options)
    yield row | {"peak process memory": f"{gigabytes:.2f} GB"}


if __name__ == "__main__":
    common.run_parts(
        __doc__,
        "speed",
        [matching, building, dense_rate, projection, iteration, scaling, thresholds, streaming],
    )
