"""``manitorch fit``."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.cli.info import summary
from manitorch.cli.sources import files_by_class, is_mesh, require_safe_output
from manitorch.discretize import discretize
from manitorch.io.images import load_images
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold

_SIDE = 50  # pixels; enough to show a pose, and quick to fit
_SHIFT = 0.12  # of the longer side
_VIEWS = 500  # for each class of meshes
_IMAGE_FLAGS = ("pattern", "shift", "scale", "center", "color", "background", "threshold")

Problem = tuple[dict[str, Manifold], list[Tensor] | None, dict[str, Any]]


def fit(options: Namespace) -> None:
    """Fit a bank to images, meshes or a folder per class."""
    classes = files_by_class(options.sources)
    everything = [path for files in classes.values() for path in files]
    require_safe_output(options.output, everything + [options.pattern] * bool(options.pattern))
    meshes = is_mesh(everything[0])
    for flag in _IMAGE_FLAGS if meshes else ("align",):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} does not apply to {'meshes' if meshes else 'images'}")
    manifolds, signals, preparation = (_objects if meshes else _patterns)(classes, options)
    size = options.size
    if size is None and options.tolerance is None:
        size = max(64, 16 * len(classes))
    bank = discretize(
        manifolds,
        size,
        signals=signals and torch.cat(signals),
        labels=signals and [name for name, own in zip(classes, signals, strict=True) for _ in own],
        method=options.method,
        seed=options.seed,
        tolerance=options.tolerance,
        coverage=options.coverage,
        max_size=options.max_size,
    )
    if preparation:
        bank.metadata["preparation"] = preparation
    bank.save(options.output)
    print(f"{summary(bank)}\nsaved {options.output}")


def _either_way(extent: float | None, default: float, flag: str) -> tuple[float, float] | None:
    extent = default if extent is None else extent
    if not extent >= 0:
        raise ValueError(f"--{flag} is how far to go either way, and cannot be negative")
    return (-extent, extent) if extent else None


def _patterns(classes: dict[str, list[Path]], options: Namespace) -> Problem:
    if options.pattern and len(classes) > 1:
        raise ValueError(
            "--pattern is for a single class; with several, each takes its first image"
        )
    firsts = [options.pattern or files[0] for files in classes.values()]
    preparation: dict[str, Any] = {
        "background": options.background or "dark",
        "threshold": options.threshold or 0,
    }
    size = options.resize
    if size is None:
        original = load_images(firsts[0]).shape[-2:]
        size = [max(round(side * min(_SIDE / max(original), 1)), 1) for side in original]

    def read(paths: Path | list[Path]) -> Tensor:
        return load_images(paths, size, color=bool(options.color), **preparation).to(options.device)

    shift = _either_way(options.shift, _SHIFT * max(size), "shift")
    angle = _either_way(options.angle, math.pi, "angle")
    if angle and angle[1] > math.pi:
        raise ValueError("--angle is at most 180 degrees, which is a full turn")
    manifolds: dict[str, Manifold] = {}
    for name, first in zip(classes, firsts, strict=True):
        pattern = read(first)[0]
        if not pattern.any():
            raise ValueError(f"{first} is blank once prepared; check --background and --threshold")
        manifolds[name] = PatternManifold(
            pattern,
            angle=angle,
            shift_x=shift,
            shift_y=shift,
            scale=options.scale,
            center=options.center or "mass",
            normalize=options.normalize,
        )
    # One image of a class says nothing about its poses, so they are then drawn uniformly.
    if all(len(files) == 1 for files in classes.values()):
        return manifolds, None, preparation
    return manifolds, [read(files) for files in classes.values()], preparation


def _objects(classes: dict[str, list[Path]], options: Namespace) -> Problem:
    angle = _either_way(options.angle, math.pi / 4, "angle")
    if not angle or angle[1] > math.pi:
        raise ValueError("--angle must be above 0 and at most 180 degrees for meshes")
    align = None if options.align == "none" else "pca"
    ranges: Any = dict.fromkeys(("angle_x", "angle_y", "angle_z"), angle)
    ranges |= {"size": options.resize or (_SIDE, _SIDE), "normalize": options.normalize}

    def views_of(path: Path) -> Manifold:
        return ObjectManifold(path, align=align, **ranges).to(options.device)

    manifolds = {name: views_of(files[0]) for name, files in classes.items()}
    if all(len(files) == 1 for files in classes.values()):
        return manifolds, None, {}
    generator, signals = torch.Generator().manual_seed(options.seed), []
    for files in classes.values():
        count = math.ceil(_VIEWS / len(files))
        members = map(views_of, files)
        signals.append(torch.cat([m(m.domain.sample(count, generator)) for m in members]))
    return manifolds, signals, {}
