"""``manitorch locate``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from manitorch.cli.errors import BadFiles
from manitorch.cli.formats import Row
from manitorch.cli.outputs import MirroredFolder, Report, warn, writing
from manitorch.cli.patterns import build_locator, to_planes
from manitorch.cli.sources import all_files
from manitorch.core.progress import progress_bar
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.files import image_files
from manitorch.locator import Detections, Locator
from manitorch.plot.scenes import render_detections

_COLUMNS = ("class", "score", "x_px", "y_px", "angle_deg", "scale")


def locate(options: Namespace) -> None:
    """Find each instance of a pattern in scenes, with its position, angle and scale."""
    patterns = image_files(options.pattern)
    inputs = [*patterns, options.mask] if options.mask else patterns
    bad_files = BadFiles()
    scenes = all_files(options.scenes, bad_files)
    locator = build_locator(patterns, options).to(options.device)
    report = Report(options.output, options.format, inputs + scenes)
    drawings = options.draw and MirroredFolder("--draw", options.draw, scenes, inputs)
    all_frames = options.frames == "all"
    # matplotlib refuses a name that is not valid Unicode.
    labels = [name.encode(errors="replace").decode() for name in locator.class_names]
    rows: list[Row] = []
    counts: list[tuple[Path, int]] = []
    for path, frame, image, found in _search_scenes(locator, scenes, options, bad_files):
        source: Row = {"file": str(path)} | ({"frame": frame} if all_frames else {})
        rows += (source | row for row in _detection_rows(found, locator.class_names))
        counts.append((path, len(found)))
        if drawings:
            drawing = render_detections(image.values.transpose(2, 0, 1), found, labels)
            output = drawings.output_path(path, frame if all_frames else None, ".png")
            with writing(output) as temporary:
                drawing.save(temporary, compress_level=1)
    source_columns = ["file", "frame"] if all_frames else ["file"]
    if counts:
        report.write([*source_columns, *_COLUMNS], rows)
    empty = [path for path, count in counts if not count]
    if empty:
        warn(
            f"{len(empty)} of {len(counts)} scenes, such as {empty[0]}, have no detection; "
            "if that is wrong, try a lower --min-score, a wider --scale or a --mask"
        )
    bad_files.raise_errors()


def _search_scenes(
    locator: Locator, paths: list[Path], options: Namespace, bad_files: BadFiles
) -> Iterator[tuple[Path, int, DecodedImage, Detections]]:
    """Each frame that can be read and searched, with its detections."""
    find_options = {
        name: getattr(options, name) for name in ("min_score", "max_count", "max_overlap")
    }
    for path, frame, image in _read_scenes(paths, options.frames, bad_files):
        with bad_files.guard(path):
            try:
                found = locator.find(to_planes(image, path, options.color), **find_options)
            except ValueError as error:
                scene = f"frame {frame} of {path}" if frame else path
                raise ValueError(f"cannot search {scene}: {error}") from error
            yield path, frame, image, found


def _read_scenes(
    paths: list[Path], frames: str, bad_files: BadFiles
) -> Iterator[tuple[Path, int, DecodedImage]]:
    with progress_bar("searching scenes", len(paths)) as bar:
        for path in paths:
            with bad_files.guard(path):
                for frame, image in enumerate(decode(path, frames)):
                    yield path, frame, image
            bar.update()


def _detection_rows(found: Detections, names: tuple[str, ...]) -> Iterator[Row]:
    fields = (found.label, found.score, found.x, found.y, found.angle.rad2deg(), found.scale)
    for label, *values in zip(*(field.tolist() for field in fields), strict=True):
        yield dict(zip(_COLUMNS, (names[label], *values), strict=True))
