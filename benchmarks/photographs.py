"""Raw photographs with the command line's defaults, and which answers a bank flags as doubtful."""

import contextlib
import io
import json
import statistics
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import manitorch as mt
from benchmarks import common, protocols
from manitorch.cli.main import main as command

_SCREWS = ("--background", "light", "--threshold", "0.12")
_SIZES = {"screws": 64, "rice": 80}  # the command line's smallest defaults

Rows = Iterator[dict[str, Any]]


def defaults(options: Namespace) -> Rows:
    """`manitorch fit` with no flags, beside the preparation of each protocol."""
    return _repeated(options, _by_commands)


def outliers(options: Namespace) -> Rows:
    """`bank.doubtful` on the protocols' own signals."""
    return _repeated(options, _in_python)


def _repeated(options: Namespace, work: Callable[[Namespace, int], dict[str, Any]]) -> Rows:
    runs = [
        common.resumed(options, f"photographs{work.__name__}-{n}", partial(work, options, n))
        for n in range(1 if options.quick else 5)
    ]
    figures = {"mean": statistics.fmean, "least": min, "most": max}
    for measure in runs[0]["shares"]:
        shares = [run["shares"][measure] for run in runs]
        yield {"share of": measure} | {name: f"{of(shares):.1%}" for name, of in figures.items()}


def _in_python(options: Namespace, repetition: int) -> dict[str, Any]:
    splits = {
        name: protocols.load(name, options.data, repetition, options.device, options.quick)
        for name in _SIZES
    }
    shares = {}
    for name, own in splits.items():
        size = 8 if options.quick else _SIZES[name]
        bank = mt.discretize(own.manifolds, size, signals=own.train, labels=own.train_labels)
        for other, theirs in splits.items():
            marks = bank.doubtful(theirs.test)
            shares[f"{other} that a bank of {name} flags"] = float(marks.float().mean())
    return {"shares": shares}


def _by_commands(options: Namespace, repetition: int) -> dict[str, Any]:
    random, thin = np.random.default_rng(repetition), 20 if options.quick else 1
    small = ["-n", "8"] * options.quick
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for name, folders, train in [
            ("screws", [options.data / "mvtec_screw" / "good"], 150),
            ("rice", sorted(p for p in (options.data / "rice").iterdir() if p.is_dir()), 300),
        ]:
            for folder in folders:
                paths = random.permutation(mt.list_images(folder))
                _link(paths[:train:thin], root / f"{name}-train" / folder.name)
                _link(paths[train::thin], root / name / folder.name)

        def run(*arguments: Any) -> str:
            output = io.StringIO()
            with contextlib.redirect_stdout(output), warnings.catch_warnings(action="ignore"):
                if command([*map(str, arguments), "--device", str(options.device)]):
                    raise RuntimeError(f"manitorch {arguments} failed")
            return output.getvalue()

        def fitted(name: str, *flags: str) -> None:
            run("fit", root / f"{name}-train", "-o", root / "bank", *flags, *small)

        def matched(name: str, *flags: str) -> list[dict[str, Any]]:
            return json.loads(run("match", root / "bank", root / name, "--format", "json", *flags))

        shares, angles = {}, []
        for name, flags in [
            ("screws", _SCREWS),
            ("screws", ()),
            ("rice", ("--background", "dark")),
            ("rice", ()),
        ]:
            fitted(name, *flags)
            if name == "screws":
                angles.append(np.array([row["angle_deg"] for row in matched(name, "--refine")]))
            else:
                right = [Path(row["file"]).parent.name == row["class"] for row in matched(name)]
                shares[f"rice classified rightly, {' '.join(flags) or 'no flags'}"] = np.mean(right)
            for other in () if flags else _SIZES:
                marks = [row["doubtful"] for row in matched(other)]
                shares[f"{other} that a bank of {name} flags"] = np.mean(marks)
    angle_errors = np.abs((angles[0] - angles[1] + 180) % 360 - 180)
    shares[f"screws within 3 degrees of {' '.join(_SCREWS)}"] = np.mean(angle_errors <= 3)
    return {"shares": shares}


def _link(paths: Any, folder: Path) -> None:
    """Numbered links, so that the first drawn is the pattern."""
    folder.mkdir(parents=True)
    for number, path in enumerate(paths):
        (folder / f"{number}{path.suffix}").symlink_to(path.resolve())


if __name__ == "__main__":
    common.run_parts(__doc__, "photographs", [defaults, outliers])
