"""``manitorch locate``."""

import math
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from manitorch.cli.errors import BadFiles
from manitorch.cli.formats import Row
from manitorch.cli.outputs import MirroredFolder, Report, require_safe_output, warn, writing
from manitorch.cli.patterns import build_locator, to_planes
from manitorch.cli.rectified import RectifiedFiles
from manitorch.cli.sources import all_files
from manitorch.cli.workers import map_files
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
    find_options = {
        name: value for name in _FIND_FLAGS if (value := getattr(options, name)) is not None
    }
    all_frames = options.frames == "all"
    search = _FileSearch(locator, find_options, all_frames, with_corners, drawings, rectified)
    rows: list[Row] = []
    counts: list[tuple[Path, int]] = []
    with progress_bar("searching scenes", len(scenes)) as bar:
        for searched in map_files(search, scenes, options.device):
            rows += searched.rows
            counts += searched.counts
            bad_files.extend(searched.bad_files)
            bar.update()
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


@dataclass
class _SearchedFile:
    """What the report needs of one file."""

    rows: list[Row] = field(default_factory=list)
    counts: list[tuple[Path, int]] = field(default_factory=list)  # of instances, for each frame
    bad_files: BadFiles = field(default_factory=BadFiles)
    pixels: int = 0


@dataclass
class _FileSearch:
    """Searches each frame of a file that can be read, and writes the pictures of it."""

    locator: Locator
    find_options: dict[str, Any]
    all_frames: bool
    with_corners: bool
    drawings: MirroredFolder | None
    rectified: RectifiedFiles | None

    def __call__(self, path: Path) -> _SearchedFile:
        searched = _SearchedFile()
        for frame, image, found in self._search_frames(path, searched.bad_files):
            source: Row = {"file": str(path)} | ({"frame": frame} if self.all_frames else {})
            rows = _detection_rows(found, self.locator.class_names, self.with_corners)
            searched.rows += (source | row for row in rows)
            searched.counts.append((path, len(found)))
            searched.pixels = max(searched.pixels, math.prod(image.values.shape[:2]))
            self._write_pictures(path, frame if self.all_frames else None, image, found)
        return searched

    def _search_frames(
        self, path: Path, bad_files: BadFiles
    ) -> Iterator[tuple[int, DecodedImage, Detections]]:
        with bad_files.guard(path):
            for frame, image in enumerate(decode(path, "all" if self.all_frames else "first")):
                with bad_files.guard(path):  # the later frames are still searched
                    yield frame, image, self._find(path, frame, image)

    def _find(self, path: Path, frame: int, image: DecodedImage) -> Detections:
        color = contents_of(self.locator).patterns[0].shape[:-2] == (3,)
        try:
            return self.locator.find(to_planes(image, path, color), **self.find_options)
        except ValueError as error:
            scene = f"frame {frame} of {path}" if frame else path
            raise ValueError(f"cannot search {scene}: {error}") from error

    def _write_pictures(
        self, path: Path, frame: int | None, image: DecodedImage, found: Detections
    ) -> None:
        if self.rectified:
            self.rectified.write(path, frame, image, found)
        if self.drawings:
            # matplotlib refuses a name that is not valid Unicode.
            labels = [name.encode(errors="replace").decode() for name in self.locator.class_names]
            drawing = render_detections(image.values.transpose(2, 0, 1), found, labels)
            with writing(self.drawings.output_path(path, frame, ".png")) as temporary:
                drawing.save(temporary, compress_level=1)


def _detection_rows(found: Detections, names: tuple[str, ...], with_corners: bool) -> Iterator[Row]:
    columns: tuple[str, ...] = _COLUMNS
    fields = [found.label, found.score, found.x, found.y, found.angle.rad2deg(), found.scale]
    if with_corners:
        columns += _CORNER_COLUMNS
        fields += found.corners.flatten(1).unbind(1)
    for label, *values in zip(*(own.tolist() for own in fields), strict=True):
        yield dict(zip(columns, (names[label], *values), strict=True))
