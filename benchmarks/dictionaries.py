"""Scientific dictionaries beside their usual tools, large banks, and objects from every side."""

import contextlib
import functools
import io
import itertools
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import manitorch as mt
from benchmarks import common, protocols, simulators
from benchmarks.rendering import EQUIVALENT

Rows = Iterator[dict[str, Any]]

_CORRELATION = 0.3  # of a noisy signal with its clean one
_NICKEL_TEMPLATES = 16_000
_RESOLUTIONS = (5, 4, 3, 2.5)  # of kikuchipy's dictionaries, in degrees
_TISSUE_GRID = 3750  # points


def _seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _noisy(clean: Tensor, correlation: float) -> Tensor:
    """Unit signals with white noise."""
    noise = torch.randn(clean.shape, generator=_seeded(2), dtype=clean.dtype).to(clean.device)
    return clean + noise * math.sqrt((correlation**-2 - 1) / clean[0].numel())


@contextlib.contextmanager
def _silently() -> Iterator[None]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


def diffraction(options: Namespace) -> Rows:
    """Nickel: nine real patterns, and simulated ones at a correlation of 0.3. Errors in degrees."""
    import kikuchipy
    from orix import quaternion, sampling

    warnings.filterwarnings("ignore", module="kikuchipy")
    manifold, scan, master = simulators.nickel()
    domain, count = manifold.to(options.device).domain, 20 if options.quick else 1000
    simulate = functools.partial(
        master.get_patterns, detector=scan.detector, energy=20, compute=True, show_progressbar=False
    )

    def as_vectors(rotations: Any) -> Any:
        return Rotation.from_matrix(rotations.to_matrix()).inv().as_rotvec()

    truth, stored = domain.sample(count, _seeded(1)), as_vectors(scan.xmap.rotations)
    clean = simulate(
        quaternion.Rotation.from_matrix(domain.matrices(truth).mT.double().cpu().numpy())
    )
    queries = _noisy(manifold.prepare(clean.data), _CORRELATION)
    real = scan.data.reshape(-1, *manifold.signal_shape)

    def row(method: str, size: int, built: float, index: Any) -> dict[str, Any]:
        found, seconds = common.timed(lambda: index(queries), options.device)
        errors = domain.difference(found, truth).norm(dim=1).rad2deg()
        worst = domain.difference(index(real), stored).norm(dim=1).rad2deg().max()
        return {
            "method": method,
            "templates": size,
            "build": f"{built:.1f} s",
            "real, worst": f"{worst:.2f}",
            "within 1": f"{(errors < 1).double().mean():.1%}",
            "median": f"{errors.median():.4f}",
            "mean": f"{errors.mean():.3f}",
            "index and refine": f"{seconds:.1f} s",
        }

    def by_kikuchipy(dictionary: Any, patterns: Any) -> Any:
        signal = kikuchipy.signals.EBSD(torch.as_tensor(patterns).cpu().numpy())
        with _silently():
            # It cannot refine a map of one match each. NLopt is its fastest optimizer.
            best = signal.dictionary_indexing(dictionary, keep_n=2)
            found = signal.refine_orientation(
                best, scan.detector, master, 20, method="LN_NELDERMEAD"
            )
        return as_vectors(found.rotations)

    def dictionary_at(degrees: float) -> Any:
        return simulate(
            sampling.get_sample_fundamental(degrees, point_group=quaternion.symmetry.Oh)
        )

    # Neither side is timed while it compiles.
    by_kikuchipy(dictionary_at(20), queries[:4])
    mt.Bank.from_params(manifold, truth).match(queries)
    bank, built = common.timed(lambda: mt.discretize(manifold, _NICKEL_TEMPLATES), options.device)
    yield row("manitorch", len(bank), built, lambda own: bank.match(own, refine=True).params)
    for degrees in _RESOLUTIONS[:1] if options.quick else _RESOLUTIONS:
        dictionary, built = common.timed(lambda d=degrees: dictionary_at(d), options.device)
        index = functools.partial(by_kikuchipy, dictionary)
        yield row(f"kikuchipy, {degrees} degrees", len(dictionary.data), built, index)


def _dense_search(dictionary: Tensor, queries: Tensor) -> Tensor:
    return torch.cat([(own @ dictionary.mH).abs().argmax(1) for own in queries.split(1024)])


def _tail(bank: mt.Bank, clean: Tensor) -> float:
    return float(bank.match(clean).distance.quantile(0.95))


def _best_log_grid(tissues: mt.Manifold, size: int, clean: Tensor, counts: range) -> mt.Bank:
    """Of all shapes with about ``size`` points, the one with the least 95% distance."""

    def of_shape(t1: int, t2: int) -> mt.Bank:
        hertz = round(size / len(tissues.domain.grid([t1, t2, 1])))
        return mt.discretize(tissues, method="grid", shape=[t1, t2, hertz])

    banks = itertools.starmap(of_shape, itertools.product(counts, counts))
    return min(banks, key=lambda bank: _tail(bank, clean))


def fingerprinting(options: Namespace) -> Rows:
    """Median errors in T1 and T2 at three correlations, and signals matched in a second."""
    tissues = simulators.fingerprints(40 if options.quick else 500).to(options.device)
    size, counts = (60, range(3, 5)) if options.quick else (_TISSUE_GRID, range(4, 15))
    known, truth = (tissues.domain.sample(4000, _seeded(seed)) for seed in (0, 1))
    known, clean, timed = tissues(known), tissues(truth), 50 if options.quick else 2000
    grid = _best_log_grid(tissues, size, known, counts)
    fit = functools.partial(mt.discretize, tissues, tolerance=_tail(grid, known))
    bank, seconds = common.timed(fit, options.device)
    print(f"the fit took {seconds:.0f} s")
    shape = " x ".join(str(len(axis.unique())) for axis in grid.params.T)
    methods = {
        f"{shape} grid, dense search": (
            grid,
            lambda q: grid.params[_dense_search(grid.templates, q)],
        ),
        "manitorch": (bank, lambda q: bank.match(q).params),
        "manitorch, refined": (bank, lambda q: bank.match(q, refine=True).params),
    }
    for name, (own, match) in methods.items():
        row = {"method": name, "templates": len(own), "95% distance": f"{_tail(own, clean):.3f}"}
        for correlation in (1, 0.9, _CORRELATION):
            queries = _noisy(clean[:timed], correlation)
            found, seconds = common.timed(functools.partial(match, queries), options.device)
            t1, t2, _ = (found / truth[:timed] - 1).abs().median(0).values
            row[f"at {correlation}"] = f"{t1:.1%}, {t2:.1%}"
        if "refined" not in name:
            entrant = {name: functools.partial(match, queries)}
            seconds = common.race(entrant, options.device, 5)[1][name]
        yield row | {"a second": f"{timed / seconds:,.0f}"}


def _fitted(options: Namespace) -> dict[str, Any]:
    screw = protocols.screw_manifold(protocols.screw_photographs(options.data)[0])
    screw, fresh = screw.to(options.device), screw.domain.sample(2000, _seeded(1))
    mt.discretize(screw, 520, max_iterations=1)  # loads the kernels
    bank, seconds = common.timed(lambda: mt.discretize(screw, options.size), options.device)
    ours = bank.match(screw(fresh)).distance.mean()
    del bank
    random = mt.discretize(screw, options.size, method="random").match(screw(fresh)).distance.mean()
    return {
        "templates": options.size,
        "fit": f"{seconds:.1f} s",
        "mean distance": f"{ours:.4f}",
        "of random": f"{ours / random:.3f}",
    }


def large(options: Namespace) -> Rows:
    """A screw under rotation and shift, in 50 x 50 pixels. Each fit has a process of its own."""
    for size in (1024,) if options.quick else (1024, 10_240, 100_000):
        row, gigabytes = common.with_peak_memory(_fitted, Namespace(**vars(options), size=size))
        yield row | {"peak": f"{gigabytes:.1f} GB"}


def every_side(options: Namespace) -> Rows:
    """Uniform rotations that ``project`` finds within 2 degrees, and with equivalent views."""
    classes = list(protocols.mesh_files(options.data).items())
    for name, files in classes[:1] if options.quick else classes:
        close, either = [], []
        for path in files[:1] if options.quick else files[:3]:
            size = (16, 16) if options.quick else (50, 50)
            views = mt.ObjectManifold(path, size, rotations=mt.Rotations()).to(options.device)
            truth = views.domain.sample(10 if options.quick else 50, _seeded(len(close)))
            found = mt.project(views, views(truth))
            close.append(views.domain.difference(found.params, truth).norm(dim=1).rad2deg() <= 2)
            either.append(close[-1] | (found.distance < EQUIVALENT))
        yield {
            "class": name,
            "poses": sum(map(len, close)),
            "within 2 degrees": f"{torch.cat(close).double().mean():.1%}",
            "or equivalent": f"{torch.cat(either).double().mean():.1%}",
        }


if __name__ == "__main__":
    common.run_parts(__doc__, "dictionaries", [diffraction, fingerprinting, large, every_side])
