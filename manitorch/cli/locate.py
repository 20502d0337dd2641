"""``manitorch locate``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from manitorch.cli.errors import BadFiles
from manitorch.cli.formats import Row
from manitorch.cli.outputs import MirroredFolder, Report, require_safe_output, warn, writing
from manitorch.cli.patterns import build_locator, to_planes
from manitorch.cli.rectified import RectifiedFiles
from manitorch.cli.sources import all_files
from manitorch.core.progress import progress_bar
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.files import image_files
from manitorch.io.tensor_file import kind_of
from manitorch.locator import Locator, contents_of
from manitorch.plot.scenes import render_detections
from manitorch.scenes.detections import Detections

_COLUMNS = ("class", "score", "x_px", "y_px", "angle_deg", "scale")
_CORNER_COLUMNS = tuple(
    f"{corner}_{axis}_px"
    for corner in ("top_left", "top_right", "bottom_right", "bottom_left")
    for axis in "xy"
)
_LOCATOR_FLAGS = ("angle", "scale", "tilt", "features", "mask", "color")  # a saved one fixes these
_FIND_FLAGS = ("min_score", "max_count", "max_overlap", "region")


def locate(options: Namespace) -> None:
    """Find each instance of a pattern in scenes, with its position, angle and scale."""
    if not (options.scenes or options.save):
        options.usage_error("the following arguments are required: scenes")
    patterns = image_files(options.pattern)
    inputs = [*patterns, options.mask] if options.mask else patterns
    bad_files = BadFiles()
    scenes = all_files(options.scenes, bad_files) if options.scenes else []
    locator = _load_or_build(patterns, options).to(options.device)
    if not scenes:
        _save(locator, options, inputs)
        return
    report = Report(options.output, options.format, inputs + scenes)
    drawings = options.draw and MirroredFolder("--draw", options.draw, scenes, inputs)
    rectified = options.rectify and RectifiedFiles(locator, options.rectify, scenes, inputs)
    if options.save:
        _save(locator, options, inputs + scenes)
    with_corners = options.tilt is not None or contents_of(locator).options["tilt"] is not None
    all_frames = options.frames == "all"
    # matplotlib refuses a name that is not valid Unicode.
    labels = [name.encode(errors="replace").decode() for name in locator.class_names]
    rows: list[Row] = []
    counts: list[tuple[Path, int]] = []
    for path, frame, image, found in _search_scenes(locator, scenes, options, bad_files):
        source: Row = {"file": str(path)} | ({"frame": frame} if all_frames else {})
        rows += (source | row for row in _detection_rows(found, locator.class_names, with_corners))
        counts.append((path, len(found)))
        if rectified:
            rectified.write(path, frame if all_frames else None, image, found)
        if drawings:
            drawing = render_detections(image.values.transpose(2, 0, 1), found, labels)
            output = drawings.output_path(path, frame if all_frames else None, ".png")
            with writing(output) as temporary:
                drawing.save(temporary, compress_level=1)
    source_columns = ["file", "frame"] if all_frames else ["file"]
    if counts:
        report.write([*source_columns, *_COLUMNS, *(_CORNER_COLUMNS if with_corners else ())], rows)
    empty = [path for path, count in counts if not count]
    if empty:
        warn(
            f"{len(empty)} of {len(counts)} scenes, such as {empty[0]}, have no detection; "
            "if that is wrong, try a lower --min-score, a wider --scale, a --mask, a --tilt "
            "or --features edges"
        )
    bad_files.raise_errors()


def _load_or_build(paths: list[Path], options: Namespace) -> Locator:
    """The saved locator that stands in place of the pattern, or else one of the images."""
    # A damaged file has no kind, but its suffix may still tell that it is no image.
    if paths[0].suffix != ".safetensors" and kind_of(paths[0]) is None:
        return build_locator(paths, options)
    locator = Locator.load(paths[0])
    if given := [f"--{name}" for name in _LOCATOR_FLAGS if getattr(options, name) is not None]:
        options.usage_error(f"a saved locator has its own options; leave out {', '.join(given)}")
    return locator


def _save(locator: Locator, options: Namespace, inputs: list[Path]) -> None:
    path = options.save.expanduser()
    require_safe_output(path, inputs, "--save")
    if options.output and options.output.resolve() == path.resolve():
        raise ValueError(f"--save and --output are both {path}; choose another name")
    locator.save(path)


def _search_scenes(
    locator: Locator, paths: list[Path], options: Namespace, bad_files: BadFiles
) -> Iterator[tuple[Path, int, DecodedImage, Detections]]:
    """Each frame that can be read and searched, with its detections."""
    find_options = {
        name: value for name in _FIND_FLAGS if (value := getattr(options, name)) is not None
    }
    color = contents_of(locator).patterns[0].shape[:-2] == (3,)
    for path, frame, image in _read_scenes(paths, options.frames, bad_files):
        with bad_files.guard(path):
            try:
                found = locator.find(to_planes(image, path, color), **find_options)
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


def _detection_rows(found: Detections, names: tuple[str, ...], with_corners: bool) -> Iterator[Row]:
    columns: tuple[str, ...] = _COLUMNS
    fields = [found.label, found.score, found.x, found.y, found.angle.rad2deg(), found.scale]
    if with_corners:
        columns += _CORNER_COLUMNS
        fields += found.corners.flatten(1).unbind(1)
    for label, *values in zip(*(field.tolist() for field in fields), strict=True):
        yield dict(zip(columns, (names[label], *values), strict=True))
