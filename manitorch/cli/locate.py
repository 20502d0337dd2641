"""``manitorch locate``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from manitorch.cli.fit import symmetric_range
from manitorch.cli.formats import Row
from manitorch.cli.outputs import MirroredFolder, Report, warn
from manitorch.cli.sources import files_of
from manitorch.core.progress import progress_bar
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.files import image_files
from manitorch.io.images import load_images
from manitorch.io.preparation import Preparation
from manitorch.locator import Detections, Locator
from manitorch.plot.scenes import drawn

_COLUMNS = ("class", "score", "x_px", "y_px", "angle_deg", "scale")
_OPAQUE = 0.95  # a fainter pixel of a cut-out shows what lies behind it
_ONE_COLOUR = 0.02  # of its peak; a cut-out that varies by less has only its outline to show


def locate(options: Namespace) -> None:
    """Give the place, angle and scale of each copy of a pattern in whole scenes."""
    patterns = image_files(options.pattern)
    given = [*patterns, *([options.mask] if options.mask else [])]
    scenes = files_of(options.scenes)
    locator = _locator(patterns, options).to(options.device)
    report = Report(options.output, options.format, given + scenes)
    drawings = options.draw and MirroredFolder("--draw", options.draw, scenes, given)
    limits = {name: getattr(options, name) for name in ("min_score", "max_count", "max_overlap")}
    numbered = options.frames == "all"
    rows: list[Row] = []
    counts: list[tuple[Path, int]] = []
    for path, frame, picture in _pictures(scenes, options.frames):
        try:
            found = locator.find(_planes(picture, path, options.color), **limits)
        except ValueError as error:
            raise ValueError(f"cannot search {path}: {error}") from error
        source: Row = {"file": str(path)} | ({"frame": frame} if numbered else {})
        rows += (source | row for row in _rows(found, locator.class_names))
        counts.append((path, len(found)))
        if drawings:
            image = drawn(picture.values.transpose(2, 0, 1), found, locator.class_names)
            image.save(drawings.place(path, frame if numbered else None, ".png"), compress_level=1)
    report.write(["file", *["frame"] * numbered, *_COLUMNS], rows)
    if empty := [path for path, count in counts if not count]:
        warn(
            f"{len(empty)} of {len(counts)} scenes, such as {empty[0]}, have no copy; if they "
            "should, try a lower --min-score, a wider --scale or a --mask"
        )


def _pictures(paths: list[Path], frames: str) -> Iterator[tuple[Path, int, DecodedImage]]:
    with progress_bar("searching scenes", len(paths)) as bar:
        for path in paths:
            yield from ((path, *numbered) for numbered in enumerate(decode(path, frames)))
            bar.update()


def _rows(found: Detections, names: tuple[str, ...]) -> Iterator[Row]:
    fields = (found.label, found.score, found.x, found.y, found.angle.rad2deg(), found.scale)
    for label, *values in zip(*(field.tolist() for field in fields), strict=True):
        yield dict(zip(_COLUMNS, (names[label], *values), strict=True))


def _locator(paths: list[Path], options: Namespace) -> Locator:
    """A class for each file, named after it."""
    distinct = len({path.stem for path in paths}) == len(paths)
    patterns, masks = {}, {}
    for path in paths:
        name = path.stem if distinct else path.name
        patterns[name], masks[name] = _pattern(path, options.color)
    mask = load_images(options.mask)[0] if options.mask else None
    return Locator(
        patterns,
        angle=symmetric_range(options.angle, "--angle"),
        scale=options.scale,
        mask=masks if mask is None else mask > mask.max() / 2,
    )


def _pattern(path: Path, color: bool) -> tuple[Tensor, Tensor | None]:
    """A pattern, and the mask that its opacity gives."""
    (picture,) = decode(path, "first")
    if picture.opacity is None:
        return _planes(picture, path, color), None
    opaque = picture.opacity[..., 0] >= _OPAQUE * picture.opacity.max()
    colours = picture.unpremultiply()
    inside = colours[opaque]
    if np.ptp(inside, axis=0).max() > _ONE_COLOUR * np.abs(inside).max():
        return _planes(DecodedImage(colours, None, None), path, color), torch.from_numpy(opaque)
    ground = (1 - picture.opacity) * (inside.mean() < 0.5)
    return _planes(DecodedImage(picture.values + ground, None, None), path, color), None


def _planes(picture: DecodedImage, path: Path, color: bool) -> Tensor:
    planes = torch.from_numpy(Preparation(color=color).apply(picture, path, 0).planes)
    return planes.expand(3 if color else 1, -1, -1)
