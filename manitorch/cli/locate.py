"""``manitorch locate``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from manitorch.cli.formats import Row
from manitorch.cli.outputs import MirroredFolder, Report, warn
from manitorch.cli.patterns import build_locator, to_planes
from manitorch.cli.sources import all_files
from manitorch.core.progress import progress_bar
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.files import image_files
from manitorch.locator import Detections
from manitorch.plot.scenes import render_detections

_COLUMNS = ("class", "score", "x_px", "y_px", "angle_deg", "scale")


def locate(options: Namespace) -> None:
    """Find each instance of a pattern in scenes, with its position, angle and scale."""
    patterns = image_files(options.pattern)
    inputs = [*patterns, options.mask] if options.mask else patterns
    scenes = all_files(options.scenes)
    locator = build_locator(patterns, options).to(options.device)
    report = Report(options.output, options.format, inputs + scenes)
    drawings = options.draw and MirroredFolder("--draw", options.draw, scenes, inputs)
    find_options = {
        name: getattr(options, name) for name in ("min_score", "max_count", "max_overlap")
    }
    all_frames = options.frames == "all"
    rows: list[Row] = []
    counts: list[tuple[Path, int]] = []
    for path, frame, image in _read_scenes(scenes, options.frames):
        try:
            found = locator.find(to_planes(image, path, options.color), **find_options)
        except ValueError as error:
            raise ValueError(f"cannot search {path}: {error}") from error
        source: Row = {"file": str(path)} | ({"frame": frame} if all_frames else {})
        rows += (source | row for row in _detection_rows(found, locator.class_names))
        counts.append((path, len(found)))
        if drawings:
            drawing = render_detections(image.values.transpose(2, 0, 1), found, locator.class_names)
            output = drawings.output_path(path, frame if all_frames else None, ".png")
            drawing.save(output, compress_level=1)
    source_columns = ["file", "frame"] if all_frames else ["file"]
    report.write([*source_columns, *_COLUMNS], rows)
    empty = [path for path, count in counts if not count]
    if empty:
        warn(
            f"{len(empty)} of {len(counts)} scenes, such as {empty[0]}, have no detection; "
            "if that is wrong, try a lower --min-score, a wider --scale or a --mask"
        )


def _read_scenes(paths: list[Path], frames: str) -> Iterator[tuple[Path, int, DecodedImage]]:
    with progress_bar("searching scenes", len(paths)) as bar:
        for path in paths:
            for frame, image in enumerate(decode(path, frames)):
                yield path, frame, image
            bar.update()


def _detection_rows(found: Detections, names: tuple[str, ...]) -> Iterator[Row]:
    fields = (found.label, found.score, found.x, found.y, found.angle.rad2deg(), found.scale)
    for label, *values in zip(*(field.tolist() for field in fields), strict=True):
        yield dict(zip(_COLUMNS, (names[label], *values), strict=True))
