"""``manitorch fit``."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank, matcher_of
from manitorch.bank.file import SAVING_COPIES
from manitorch.bank.outliers import template_contrast
from manitorch.cli.class_patterns import pattern_files
from manitorch.cli.info import summary
from manitorch.cli.outputs import require_safe_output, warn
from manitorch.cli.photos import (
    choose_preparation,
    max_centroid_radius,
    required_shift,
    valid_pixel_mask,
)
from manitorch.cli.sources import files_by_class, is_mesh
from manitorch.core.checks import image_size
from manitorch.core.limits import require_bank_fits
from manitorch.discretize import discretize
from manitorch.fitting.budget import COVERAGE
from manitorch.fitting.learning.size import choose_size
from manitorch.io.decode import decode
from manitorch.io.images import load_images
from manitorch.io.resampling import limit_size
from manitorch.learn import learn
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold

_SIDE = 50  # pixels; enough to show a pose, and quick to fit
_DEFAULT_SHIFT = 0.12  # as a fraction of the longer side
_SHIFT_MARGIN = 0.5  # pixels by which a pose's shift may differ from the centre of mass
_MAX_TYPICAL_DISTANCE = 0.7  # fraction of a template's contrast; a correlation of about 0.75
_VIEWS_PER_CLASS = 500  # training views that are rendered from a class's meshes
_MIN_SIZE = 64  # templates; enough to start refining any pose from
_MIN_SIZE_PER_CLASS = 16
_SIZE_FACTORS = (2, 3)  # on that size, which are tried too; with more, accuracy hardly rises
_MAX_TRIED_SIZE = 1024  # training takes minutes beyond this
_POSE_FLAGS = ("shift", "scale", "aspect", "shear", "perspective", "center")
_IMAGE_FLAGS = ("pattern", *_POSE_FLAGS, "color", "background", "threshold", "frames")
_DEFAULT_TARGET = {"tolerance": None, "coverage": COVERAGE, "max_size": None}

# The manifolds by class, the training signals of each class, and the arguments for load_images.
_FitInputs = tuple[dict[str, Manifold], list[Tensor] | None, dict[str, Any]]


def fit(options: Namespace) -> None:
    """Fit a bank to images, meshes or a folder per class."""
    classes = files_by_class(options.sources)
    paths = [path for files in classes.values() for path in files]
    has_meshes = is_mesh(paths[0])
    for flag in _IMAGE_FLAGS if has_meshes else ("align",):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} does not apply to {'meshes' if has_meshes else 'images'}")
    options.pattern = options.pattern and pattern_files(options.pattern, list(classes))
    require_safe_output(options.output, paths + (options.pattern or []))
    options.frames = options.frames or "first"
    read_inputs = _read_meshes if has_meshes else _read_images
    manifolds, signals, preparation = read_inputs(classes, options)
    size = options.size
    if size is None and options.tolerance is None:
        size = max(_MIN_SIZE, _MIN_SIZE_PER_CLASS * len(classes))
    length = math.prod(next(iter(manifolds.values())).signal_shape)
    require_bank_fits(size or 0, length, torch.empty(0), 1 + SAVING_COPIES)
    training = signals and torch.cat(signals)
    labels = [label for label, batch in enumerate(signals or []) for _ in batch]
    common: Any = {"signals": training, "labels": labels or None, "seed": options.seed}
    target = {name: getattr(options, name) for name in _DEFAULT_TARGET}
    if signals and options.method is None and target == _DEFAULT_TARGET:
        if options.size is None and len(classes) > 1:
            size = _choose_size(list(manifolds.values()), size, **common)
        bank = learn(manifolds, size, **common)
    else:
        bank = discretize(manifolds, size, method=options.method or "auto", **target, **common)
    if signals and bank.calibration is None:  # the method did not read the signals
        bank.calibrate(training)
    if preparation:
        _warn_if_poor_fit(bank)
        bank.metadata["preparation"] = preparation
    bank.save(options.output)
    print(f"{summary(bank)}\nsaved {options.output}")


def _choose_size(
    manifolds: list[Manifold], smallest: int, signals: Tensor, labels: list[int], seed: int
) -> int:
    """The size that held-out signals call for, which is printed with its reason."""
    larger = (factor * smallest for factor in _SIZE_FACTORS)
    sizes = [smallest, *(size for size in larger if size <= _MAX_TRIED_SIZE)]
    if len(sizes) == 1:
        return smallest
    choice = choose_size(manifolds, signals, torch.tensor(labels, device="cpu"), sizes, seed)
    reason = "too few signals can be held out to show that fewer are as good"
    if choice.accuracies:
        trials = (f"{size} got {accuracy:.1%}" for size, accuracy in choice.accuracies.items())
        verdict = "no fewer are" if choice.size == sizes[-1] else "the fewest that are"
        reason = (
            f"{verdict} clearly as good as {sizes[-1]}; in a short trial on {choice.held_out} "
            f"held-out signals, {', '.join(trials)}"
        )
    print(f"chose {choice.size} templates: {reason}", flush=True)
    return choice.size


def _warn_if_poor_fit(bank: Bank) -> None:
    """A bank calibrated on poor matches takes them as typical, and marks none as doubtful."""
    contrast = template_contrast(matcher_of(bank))
    if bank.calibration and bank.calibration.typical > _MAX_TYPICAL_DISTANCE * contrast:
        warn(
            "most images hardly resemble the pattern in any pose, so do not trust their poses; "
            "they should show one kind of object, without clutter, within --shift and --scale"
        )


def symmetric_range(extent: float, flag: str) -> tuple[float, float] | None:
    """The range of a flag such as ``--angle`` or ``--shift``, or ``None`` if the flag is 0."""
    if not extent >= 0:
        raise ValueError(f"{flag} applies in both directions, and cannot be negative")
    if flag == "--angle" and extent > math.pi:
        raise ValueError("--angle is at most 180 degrees, which covers every rotation")
    return (-extent, extent) if extent else None


def _read_images(classes: dict[str, list[Path]], options: Namespace) -> _FitInputs:
    pattern_paths = options.pattern or [files[0] for files in classes.values()]
    angle = symmetric_range(math.pi if options.angle is None else options.angle, "--angle")
    size = image_size(options.resize or _default_size(pattern_paths[0], options.frames))
    preparation, finding = choose_preparation(list(classes.values()), size, options)

    def read(paths: Path | list[Path]) -> Tensor:
        color = bool(options.color)
        images = load_images(paths, size, color=color, frames=options.frames, **preparation)
        return images.to(options.device)

    signals = [read(files) for files in classes.values()]
    patterns = [batch[0] for batch in (map(read, pattern_paths) if options.pattern else signals)]
    for path, pattern in zip(pattern_paths, patterns, strict=True):
        if not pattern.any():
            raise ValueError(f"{path} is blank once prepared; check --background and --threshold")
    fills_frame = finding is not None and preparation["background"] == "dark"
    shift = _shift_range(options, patterns, signals, fills_frame)
    distortions: Any = {
        "aspect": options.aspect,
        "shear": symmetric_range(options.shear or 0, "--shear"),
        "perspective": symmetric_range(options.perspective or 0, "--perspective"),
    }
    mask = None
    if fills_frame:
        max_angle = angle[1] if angle else 0
        max_shift = _DEFAULT_SHIFT * max(size) if options.shift is None else options.shift
        min_scale = min(options.scale or [1])
        mask = valid_pixel_mask(patterns, max_angle, max_shift, min_scale, **distortions)
    if finding:
        note = "" if mask is None else "; comparing only the central pixels that every pose covers"
        print(finding + note, flush=True)
    if not (angle or shift or options.scale or any(distortions.values())):
        angle = (0, 0)  # a manifold needs a parameter, even a fixed one
    settings: Any = {"angle": angle, "shift_x": shift, "shift_y": shift, "scale": options.scale}
    settings |= {"center": options.center or "mass", "normalize": options.normalize, "mask": mask}
    settings |= distortions | {"features": options.features}
    manifolds: dict[str, Manifold] = {
        name: PatternManifold(pattern, **settings)
        for name, pattern in zip(classes, patterns, strict=True)
    }
    # One image of a class says nothing about its distribution of poses, so a uniform one is used.
    return manifolds, None if all(len(batch) == 1 for batch in signals) else signals, preparation


def _default_size(path: Path, frames: str) -> tuple[int, int]:
    return limit_size(next(decode(path, frames)).values.shape[:2], _SIDE)


def _shift_range(
    options: Namespace, patterns: list[Tensor], signals: list[Tensor], fills_frame: bool
) -> tuple[float, float] | None:
    """The range of ``--shift``. By default it is widened to reach the objects in the images."""
    default = _DEFAULT_SHIFT * max(patterns[0].shape[-2:])
    required = 0.0
    if options.center != "image":
        required = required_shift(patterns, signals)
        if fills_frame and options.shift is None:
            # A subject that fills the frame is cropped, so its centre of mass hides its shift.
            radius = max_centroid_radius(patterns) * max(options.scale or [1])
            required = max(required, default + radius)
    sufficient = math.ceil(required + _SHIFT_MARGIN)
    if options.shift is not None and 0 <= options.shift < required - _SHIFT_MARGIN:
        warn(
            f"the objects are up to {required:.1f} px from the centre of the resized images, "
            f"beyond --shift {options.shift:g}, so poses will be wrong; try --shift {sufficient}"
        )
    if required + _SHIFT_MARGIN > default:
        default = sufficient
    return symmetric_range(default if options.shift is None else options.shift, "--shift")


def _read_meshes(classes: dict[str, list[Path]], options: Namespace) -> _FitInputs:
    angle = symmetric_range(math.pi / 4 if options.angle is None else options.angle, "--angle")
    align = None if options.align == "none" else "pca"
    settings: Any = dict.fromkeys(("angle_x", "angle_y", "angle_z"), angle or (0, 0))
    settings |= {"size": options.resize or (_SIDE, _SIDE), "normalize": options.normalize}
    settings["features"] = options.features

    def load_manifold(path: Path) -> Manifold:
        return ObjectManifold(path, align=align, **settings).to(options.device)

    manifolds = {name: load_manifold(files[0]) for name, files in classes.items()}
    if all(len(files) == 1 for files in classes.values()):
        return manifolds, None, {}
    generator = torch.Generator().manual_seed(options.seed)
    signals = []
    for files in classes.values():
        count = math.ceil(_VIEWS_PER_CLASS / len(files))
        members = map(load_manifold, files)
        views = [manifold(manifold.domain.sample(count, generator)) for manifold in members]
        signals.append(torch.cat(views))
    return manifolds, signals, {}
