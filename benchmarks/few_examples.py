"""A few examples a class: ``learn`` and ``manitorch fit`` against the nearest of their rotations.

The peer rotates every example by SciPy to evenly spaced angles, 900 copies in all, and compares
the same normalized signals. Every step is saved, so a run resumes.
"""

import argparse
import contextlib
import functools
import io
import json
import math
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from sklearn.datasets import load_digits

import manitorch as mt
from benchmarks import common, protocols, prototypes
from benchmarks.protocols import Split
from manitorch.cli.main import main as command

PROTOCOLS = ("rice", "digits-any-angle", "digits")
FOLDERS = ("rice-files", "digit-files", "shifted-digit-files")
_COPIES, _TEMPLATES = 900, 400
_QUICK_TEMPLATES = 40
_TESTED = 100  # files of a class
_MAX_SHIFT = 1.5  # pixels, of the shifted digits


def _accuracy(answers: torch.Tensor, split: Split) -> float:
    return 100 * float((answers == split.test_labels).float().mean())


def _nearest_copy(split: Split) -> float:
    manifold = next(iter(split.manifolds.values()))
    low, high = map(math.degrees, manifold.domain.bounds["angle"])
    angles = np.linspace(low, high, _COPIES // len(split.train), endpoint=round(high - low) < 360)
    images = split.train.cpu().numpy()
    copies = [ndimage.rotate(images, angle, axes=(1, 2), reshape=False) for angle in angles]
    rows = manifold.prepare(np.concatenate(copies)).flatten(1)
    nearest = prototypes.Labelled(rows, split.train_labels.repeat(len(angles)))
    return _accuracy(nearest.predict(manifold.prepare(split.test).flatten(1)), split)


def _in_python(split: Split, seed: int, options: argparse.Namespace) -> dict[str, float]:
    size = _QUICK_TEMPLATES if options.quick else _TEMPLATES
    given: Any = {"signals": split.train, "labels": split.train_labels, "seed": seed}
    bank, seconds = common.timed(lambda: mt.learn(split.manifolds, size, **given), options.device)
    learned = _accuracy(bank.predict(split.test), split)
    return {"copies": _nearest_copy(split), "learn": learned, "learn seconds": seconds}


def _on_protocol(case: str, count: int, seed: int, options: argparse.Namespace) -> dict[str, float]:
    split = protocols.load(case, options.data, seed, options.device, options.quick)
    return _in_python(split.with_few(count), seed, options)


def _on_files(case: str, count: int, seed: int, options: argparse.Namespace) -> dict[str, float]:
    """The command with no flags. The others get the files as they are, and its ranges."""
    with tempfile.TemporaryDirectory() as scratch:
        train, test, saved = (Path(scratch) / name for name in ("train", "test", "bank"))
        for name, images in _class_images(case, count, seed, options).items():
            for number, image in enumerate(images):
                folder = (train if number < count else test) / name
                folder.mkdir(parents=True, exist_ok=True)
                image.save(folder / f"{number}.png", compress_level=1)
        flags = ["--seed", seed, *["-n", _QUICK_TEMPLATES] * options.quick]
        fit = functools.partial(_run, options, "fit", train, "-o", saved, *flags)
        seconds = common.timed(fit, options.device)[1]
        rows = json.loads(_run(options, "match", saved, test, "--format", "json"))
        right = statistics.fmean(Path(row["file"]).parent.name == row["class"] for row in rows)
        bank = mt.Bank.load(saved)
        split = _read_split(train, test, bank.manifolds[0], options.device)
    figures = {"fit": 100 * right, "fit seconds": seconds, "fit templates": len(bank)}
    return _in_python(split, seed, options) | figures


def _class_images(
    case: str, count: int, seed: int, options: argparse.Namespace
) -> dict[str, list[Image.Image]]:
    """The training images of each class, and then those to test."""
    random = np.random.default_rng(seed)
    total = count + _TESTED // (20 if options.quick else 1)
    if case == "rice-files":
        folders = sorted(path for path in (options.data / "rice").iterdir() if path.is_dir())
        drawn = {folder.name: random.permutation(mt.list_images(folder)) for folder in folders}
        return {
            name: [Image.open(p).copy() for p in paths[:total]] for name, paths in drawn.items()
        }

    def drawn_digit(values: np.ndarray) -> Image.Image:
        """By Pillow: bicubic, at any angle, and smaller if it is shifted."""
        is_shifted = case == "shifted-digit-files"
        side, canvas = (20, 28) if is_shifted else (24, 32)
        digit = Image.fromarray((values * 255 / 16).astype(np.uint8))
        image = Image.new("L", (canvas, canvas))
        image.paste(digit.resize((side, side), Image.Resampling.BICUBIC), (4, 4))
        shift = tuple(random.uniform(-_MAX_SHIFT, _MAX_SHIFT, 2) * is_shifted)
        return image.rotate(random.uniform(0, 360), Image.Resampling.BICUBIC, translate=shift)

    digits = load_digits()
    classes = {str(n): random.permutation(digits.images[digits.target == n]) for n in range(10)}
    return {name: list(map(drawn_digit, values[:total])) for name, values in classes.items()}


def _read_split(train: Path, test: Path, like: mt.Manifold, device: torch.device) -> Split:
    """The first example of each class is its pattern, at whatever angle it has."""
    height, width = like.signal_shape
    known, unknown = (mt.load_image_classes(folder, (height, width)) for folder in (train, test))
    ranges: Any = {name: like.domain.bounds[name] for name in ("shift_x", "shift_y")}
    manifolds: dict[str, mt.Manifold] = {
        name: mt.PatternManifold(
            known.images[known.labels == label][0], **ranges, center="mass"
        ).to(device)
        for label, name in enumerate(known.class_names)
    }
    fields = (known.images, known.labels, unknown.images, unknown.labels)
    return Split(manifolds, *(field.to(device) for field in fields))


def _run(options: argparse.Namespace, *arguments: Any) -> str:
    output = io.StringIO()
    with contextlib.redirect_stdout(output), warnings.catch_warnings(action="ignore"):
        if command([*map(str, arguments), "--device", str(options.device)]):
            raise RuntimeError(f"manitorch {arguments} failed")
    return output.getvalue()


def _row(case: str, count: int, options: argparse.Namespace) -> list[Any]:
    work = _on_protocol if case in PROTOCOLS else _on_files
    runs = [
        common.resumed(
            options,
            f"few-{case}-{count}-{seed}",
            functools.partial(work, case, count, seed, options),
        )
        for seed in options.repetitions[: 1 if options.quick else None]
    ]

    def mean(field: str, digits: int = 1) -> str:
        if field not in runs[0]:
            return ""
        return f"{statistics.fmean(run[field] for run in runs):.{digits}f}"

    lead = common.mean_and_error([run["learn"] - run["copies"] for run in runs], 1)
    figures = [mean("copies"), mean("learn"), lead, mean("fit"), mean("fit templates", 0)]
    return [case, count, *figures, mean("learn seconds"), mean("fit seconds")]


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--cases", nargs="+", choices=PROTOCOLS + FOLDERS)
    flags.add_argument("--examples", nargs="+", type=int, default=[5], help="of each class")
    flags.add_argument("--repetitions", nargs="+", type=int, default=range(5), help="their seeds")
    options = common.options_from(flags)
    cases = options.cases or (["digit-files"] if options.quick else PROTOCOLS + FOLDERS)
    rows = [_row(case, count, options) for case in cases for count in options.examples]
    header = ["case", "examples", "copies", "learn", "lead", "fit", "its size"]
    common.print_table("test accuracy in %", [*header, "learn, s", "fit, s"], rows)


if __name__ == "__main__":
    main()
