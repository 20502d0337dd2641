"""``manitorch fit``."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.bank.file import SAVING_COPIES
from manitorch.bank.outliers import variation_of
from manitorch.cli.info import summary
from manitorch.cli.outputs import require_safe_output, warn
from manitorch.cli.photos import always_covered, chosen_preparation, needed_shift, swing
from manitorch.cli.sources import files_by_class, is_mesh
from manitorch.core.checks import image_size
from manitorch.core.limits import require_bank_fits
from manitorch.discretize import discretize
from manitorch.fitting.budget import COVERAGE
from manitorch.io.decode import decode
from manitorch.io.images import load_images
from manitorch.io.resampling import limit_size
from manitorch.learn import learn
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold

_SIDE = 50  # pixels; enough to show a pose, and quick to fit
_SHIFT = 0.12  # of the longer side
_SPARE_SHIFT = 0.5  # pixels by which a pose may differ from the centre of mass
_UNEXPLAINED = 0.7  # of a template's variation; a correlation of about 0.75
_VIEWS = 500  # for each class of meshes
_IMAGE_FLAGS = ("pattern", "shift", "scale", "center", "color", "background", "threshold", "frames")
_NO_TARGET = {"tolerance": None, "coverage": COVERAGE, "max_size": None}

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
    options.frames = options.frames or "first"
    manifolds, signals, preparation = (_objects if meshes else _patterns)(classes, options)
    size = options.size
    if size is None and options.tolerance is None:
        size = max(64, 16 * len(classes))
    length = math.prod(next(iter(manifolds.values())).signal_shape)
    require_bank_fits(size or 0, length, torch.empty(0), 1 + SAVING_COPIES)
    training = signals and torch.cat(signals)
    labels = [label for label, own in enumerate(signals or []) for _ in own]
    common: Any = {"signals": training, "labels": labels or None, "seed": options.seed}
    target = {name: getattr(options, name) for name in _NO_TARGET}
    if signals and options.method is None and target == _NO_TARGET:
        bank = learn(manifolds, size, **common)
    else:
        bank = discretize(manifolds, size, method=options.method or "auto", **target, **common)
    if signals and bank.calibration is None:  # the method placed its templates without them
        bank.calibrate(training)
    if preparation:
        _warn_if_unexplained(bank)
        bank.metadata["preparation"] = preparation
    bank.save(options.output)
    print(f"{summary(bank)}\nsaved {options.output}")


def _warn_if_unexplained(bank: Bank) -> None:
    """Such a bank takes poor matches for ordinary ones, and so would doubt none of them."""
    variation = variation_of(model_of(bank.manifolds[0]), bank.templates)
    if bank.calibration and bank.calibration.typical > _UNEXPLAINED * variation:
        warn(
            "most images hardly resemble the pattern in any pose, so do not trust their poses; "
            "they should show one kind of object, without clutter, within --shift and --scale"
        )


def symmetric_range(extent: float, flag: str) -> tuple[float, float] | None:
    """The range of ``--angle`` or ``--shift``, or ``None`` if the flag is 0."""
    if not extent >= 0:
        raise ValueError(f"{flag} applies in both directions, and cannot be negative")
    if flag == "--angle" and extent > math.pi:
        raise ValueError("--angle is at most 180 degrees, which covers every rotation")
    return (-extent, extent) if extent else None


def _patterns(classes: dict[str, list[Path]], options: Namespace) -> Problem:
    if options.pattern and len(classes) > 1:
        raise ValueError(
            "--pattern is for a single class; with several, each takes its first image"
        )
    firsts = [options.pattern or files[0] for files in classes.values()]
    frames, center = options.frames, options.center or "mass"
    angle = symmetric_range(math.pi if options.angle is None else options.angle, "--angle")
    size = image_size(
        options.resize or limit_size(next(decode(firsts[0], frames)).values.shape[:2], _SIDE)
    )
    preparation, ground = chosen_preparation(list(classes.values()), size, options)

    def read(paths: Path | list[Path]) -> Tensor:
        images = load_images(paths, size, color=bool(options.color), frames=frames, **preparation)
        return images.to(options.device)

    signals = [read(files) for files in classes.values()]
    patterns = [read(options.pattern)[0]] if options.pattern else [own[0] for own in signals]
    for first, pattern in zip(firsts, patterns, strict=True):
        if not pattern.any():
            raise ValueError(f"{first} is blank once prepared; check --background and --threshold")
    mask, cropped = None, ground is not None and preparation["background"] == "dark"
    shift = _shift(options, patterns, signals, cropped)
    if ground and cropped:
        reach = _SHIFT * max(size) if options.shift is None else options.shift
        mask = always_covered(patterns, angle[1] if angle else 0, reach, min(options.scale or [1]))
        ground += "" if mask is None else "; comparing their middles, which every pose covers"
    if ground:
        print(ground, flush=True)
    ranges: Any = {"angle": angle, "shift_x": shift, "shift_y": shift, "scale": options.scale}
    manifolds: dict[str, Manifold] = {
        name: PatternManifold(own, **ranges, center=center, normalize=options.normalize, mask=mask)
        for name, own in zip(classes, patterns, strict=True)
    }
    # One image of a class says nothing about its poses, so they are then drawn uniformly.
    return manifolds, None if all(len(own) == 1 for own in signals) else signals, preparation


def _shift(
    options: Namespace, patterns: list[Tensor], signals: list[Tensor], cropped: bool
) -> tuple[float, float] | None:
    usual, needed = _SHIFT * max(patterns[0].shape[-2:]), 0.0
    if options.center != "image":
        needed = needed_shift(patterns, signals)
        if cropped and options.shift is None:
            # A cropped picture's centre of mass does not tell how far the pattern's has gone.
            needed = max(needed, usual + swing(patterns) * max(options.scale or [1]))
    enough = math.ceil(needed + _SPARE_SHIFT)
    if options.shift is not None and 0 <= options.shift < needed - _SPARE_SHIFT:
        warn(
            f"the objects lie up to {needed:.1f} px from the middle of the resized images, beyond "
            f"--shift {options.shift:g}, so poses will be wrong; try --shift {enough}"
        )
    default = usual if needed + _SPARE_SHIFT <= usual else enough
    return symmetric_range(default if options.shift is None else options.shift, "--shift")


def _objects(classes: dict[str, list[Path]], options: Namespace) -> Problem:
    angle = symmetric_range(math.pi / 4 if options.angle is None else options.angle, "--angle")
    if angle is None:
        raise ValueError("--angle must be above 0 for meshes")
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
