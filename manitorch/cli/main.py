"""Parsing the command line, and turning errors into one line each."""

import argparse
import contextlib
import functools
import io
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch

from manitorch import __version__
from manitorch.cli.demo import demo
from manitorch.cli.errors import REPORTED_ERRORS, describe_error
from manitorch.cli.fit import fit
from manitorch.cli.formats import FORMATS
from manitorch.cli.info import info
from manitorch.cli.locate import locate
from manitorch.cli.match import match
from manitorch.cli.pose import pose
from manitorch.cli.register import add_register_arguments, register
from manitorch.fitting.budget import COVERAGE
from manitorch.fitting.methods import METHODS
from manitorch.io.decode import FRAMES
from manitorch.io.preprocessing import BACKGROUNDS
from manitorch.metrics.normalization import NORMALIZATIONS

_BANK: Any = {"type": Path, "help": "a file written by fit or Bank.save"}
_SOURCES: Any = {"type": Path, "nargs": "+", "help": "images, meshes, folders or class folders"}
_SCALE: Any = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH"), "help": "default: no scaling"}
_FRAMES: Any = {"choices": FRAMES, "help": "which frames of a stack to read (default: first)"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"manitorch: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal may not encode a file name
    warn_once = functools.cache(functools.partial(_print_message, "warning"))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except ExceptionGroup as group:
        for failure in group.exceptions:
            _print_message("error", describe_error(failure))
        return 1
    except REPORTED_ERRORS as error:
        _print_message("error", describe_error(error))
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _print_message(kind: str, message: object) -> None:
    print(f"manitorch: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _parse_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"{name!r} is not available on this machine") from error
    return torch.device(name)


def _parse_degrees(degrees: str) -> float:
    """The angle in radians."""
    try:
        return math.radians(float(degrees))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{degrees!r} is not a number of degrees") from error


def _parse_tilt(degrees: str) -> float:
    radians = _parse_degrees(degrees)
    if not 0 <= radians < math.pi / 2:
        raise argparse.ArgumentTypeError(f"{degrees!r} is not at least 0 and below 90 degrees")
    return radians


def _parse_fraction(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def _parse_count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    description = (
        "Fit template banks, match images with them, find patterns in scenes, "
        "register stacks, and estimate the poses of 3-D objects."
    )
    parser = _Parser(prog="manitorch", description=description)
    parser.add_argument("--version", action="version", version=f"manitorch {__version__}")
    device: Any = {"type": _parse_device, "help": "where to compute, such as cuda (default: cpu)"}
    parser.add_argument("--device", default="cpu", **device)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(run: Any) -> argparse.ArgumentParser:
        summary = run.__doc__
        subparser = commands.add_parser(
            run.__name__, help=summary, description=summary, allow_abbrev=False
        )
        subparser.add_argument("--device", default=argparse.SUPPRESS, **device)
        subparser.set_defaults(run=run)
        return subparser

    _add_fit_arguments(add_command(fit))

    add = add_command(match).add_argument
    add("bank", **_BANK)
    add("sources", **_SOURCES)
    add("--refine", action="store_true", help="give the exact pose, not the nearest template's")
    add("--aligned", type=Path, metavar="FOLDER", help="write aligned images; implies --refine")
    _add_report_arguments(add)
    _add_background_arguments(add, "as the bank was fitted")
    add("--frames", default="first", **_FRAMES)

    _add_locate_arguments(add_command(locate))
    _add_pose_arguments(add_command(pose))
    add_register_arguments(add_command(register))

    add_command(info).add_argument("file", type=Path, help="a saved bank, locator or estimator")

    add = add_command(demo).add_argument
    add("-o", "--output", type=Path, default=Path("manitorch-demo.png"), help="the figure's file")
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", **_SOURCES)
    add("-o", "--output", type=Path, default=Path("bank.safetensors"), help="default: %(default)s")
    budget = parser.add_mutually_exclusive_group().add_argument
    budget(
        "-n",
        "--size",
        type=int,
        help="number of templates (default: 16 per class and at least 64, or up to three times "
        "that for several classes, chosen on held-out signals)",
    )
    budget("--tolerance", type=float, help="use the fewest templates for this registration error")
    add(
        "--coverage",
        type=float,
        default=COVERAGE,
        help="fraction of signals that must be within --tolerance (default: %(default)s)",
    )
    add("--max-size", type=int, help="largest number of templates for --tolerance")
    add("--method", choices=METHODS, help="default: learn from the images or views, else auto")
    add("--seed", type=int, default=0, help="default: 0")
    add("--normalize", choices=NORMALIZATIONS, default="l2", help="default: l2")
    add("--features", choices=("edges",), help="compare edge directions, not brightness")
    add("--resize", type=int, nargs=2, metavar=("H", "W"), help="default: 50 on the longer side")
    add(
        "--angle",
        type=_parse_degrees,
        metavar="DEGREES",
        help="largest rotation in either direction (default: 180, or 45 for meshes)",
    )

    add = parser.add_argument_group("images").add_argument
    add(
        "--pattern",
        action="append",
        metavar="[CLASS=]PATH",
        help="the image at angle 0; repeat it for each class, or give a folder with an image "
        "named after each (default: each class's first image)",
    )
    add(
        "--shift",
        type=float,
        metavar="PIXELS",
        help="largest shift in either direction, after resizing (default: 12%% of the longer side, "
        "or more if the objects need it)",
    )
    add("--scale", **_SCALE)
    add("--aspect", **_SCALE | {"help": "factors on width over height (default: no stretching)"})
    add("--shear", type=float, help="largest shift in x for a unit of y, in either direction")
    add(
        "--perspective",
        type=float,
        help="largest relative change of depth from the pattern's centre to its edge, below 0.5",
    )
    add(
        "--center",
        choices=("mass", "image"),
        help="the pattern's centre of rotation; a shift is its offset from the centre of the "
        "image, so with mass even the pattern's image has a shift (default: mass)",
    )
    add("--color", action="store_true", default=None, help="keep RGB")
    _add_background_arguments(add, "auto")
    add("--frames", **_FRAMES)

    add = parser.add_argument_group("meshes").add_argument
    add("--align", choices=("pca", "none"), help="rotate to principal axes first (default: pca)")


def _add_locate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(usage_error=parser.error)
    add = parser.add_argument
    default = "(default: %(default)s)"
    add(
        "pattern",
        type=Path,
        help="an image of the part, a folder with one for each class, or a saved locator",
    )
    scenes = add("scenes", type=Path, nargs="+", help="images, or folders; optional with --save")
    scenes.required = False  # nargs="*" would refuse a flag between the pattern and the scenes
    add("--min-score", type=_parse_fraction, help="minimum score (default: 0.7, lower for edges)")
    add("--max-count", type=_parse_count, help="maximum detections per scene (default: all)")
    add(
        "--max-overlap",
        type=_parse_fraction,
        default=0.7,
        help=f"maximum overlap of two detections {default}",
    )
    add(
        "--region",
        type=float,
        nargs=4,
        metavar=("LEFT", "TOP", "RIGHT", "BOTTOM"),
        help="the pixels between which the centres lie (default: the whole scene)",
    )
    add(
        "--angle",
        type=_parse_degrees,
        metavar="DEGREES",
        help="largest rotation in either direction (default: 180)",
    )
    add("--scale", **_SCALE)
    add(
        "--tilt",
        type=_parse_tilt,
        metavar="DEGREES",
        help="largest angle between the pattern's normal and the line of sight (default: none)",
    )
    add(
        "--features",
        choices=("edges",),
        help="compare edge directions, for parts that are partly hidden or lit differently",
    )
    add(
        "--mask",
        type=Path,
        help="white on the pattern's pixels to compare (default: its opaque ones)",
    )
    add("--color", action="store_true", default=None, help="compare RGB")
    add("--frames", default="first", **_FRAMES)
    add("--draw", type=Path, metavar="FOLDER", help="write each scene with its detections")
    add("--rectify", type=Path, metavar="FOLDER", help="write each instance in its pattern's frame")
    add(
        "--save", type=Path, metavar="FILE", help="save the locator, to use in place of the pattern"
    )
    _add_report_arguments(add)


def _add_pose_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(usage_error=parser.error)
    add = parser.add_argument
    add("meshes", type=Path, help="meshes, a folder of them, a saved estimator, or a BOP folder")
    photographs = add(
        "photographs",
        type=Path,
        nargs="+",
        help="images, folders, or a BOP folder; optional with --save, or after a BOP folder",
    )
    photographs.required = False  # as for the scenes of locate
    add(
        "--intrinsics",
        nargs="+",
        metavar="VALUE",
        help="FX FY CX CY in pixels, or a JSON or text file with the 3 x 3 camera matrix",
    )
    marks = parser.add_mutually_exclusive_group().add_argument
    marks(
        "--masks",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="an image for each object, white on its visible part, or a folder in which a.png or "
        "a_*.png belongs to a.jpg; for BOP, the name of each scene's folder (default: mask_visib)",
    )
    marks(
        "--boxes",
        nargs="*",
        metavar="VALUE",
        help="LEFT TOP RIGHT BOTTOM of each object, or a CSV or JSON file of them, for SAM 2.1 to "
        "segment; for BOP, no value",
    )
    add(
        "--labels",
        nargs="+",
        metavar="CLASS",
        help="each object's class, or one for all (default: the class that fits best)",
    )
    add("--size", type=_parse_count, help="number of views of each mesh (default: 4096)")
    add("--draw", type=Path, metavar="FOLDER", help="write each photograph with outlines and axes")
    add("--save", type=Path, metavar="FILE", help="save the estimator, to use in place of meshes")
    _add_report_arguments(add)

    add = parser.add_argument_group("BOP folders").add_argument
    add("--split", help="the subfolder that holds the scenes (default: test)")
    add("--bop-results", type=Path, metavar="FILE", help="also write the benchmark's CSV file")


def _add_report_arguments(add: Any) -> None:
    add("--format", choices=FORMATS, help="default: by the suffix of --output, else table")
    add("-o", "--output", type=Path, help="write to this file, not to the terminal")


def _add_background_arguments(add: Any, default: str) -> None:
    add(
        "--background",
        choices=BACKGROUNDS,
        help="auto estimates and subtracts each image's background, dark changes nothing, and "
        f"light subtracts the image from its median (default: {default})",
    )
    add(
        "--threshold",
        type=float,
        help="zero the pixels below this, in the file's units or as a fraction of full scale "
        "(default: with auto, the noise level)",
    )
