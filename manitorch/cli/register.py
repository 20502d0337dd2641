"""``manitorch register``."""

import contextlib
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.cli.formats import Row
from manitorch.cli.outputs import Report, require_safe_output, warn, writing
from manitorch.core.progress import progress_bar
from manitorch.io.files import existing_path, image_files
from manitorch.io.stacks import FileStack
from manitorch.register import register as register_frames
from manitorch.stacks.frames import Frames
from manitorch.stacks.reference import MODELS
from manitorch.stacks.registration import INTERPOLATIONS, Registration, undo_motion

_MATRIX_COLUMNS = tuple(f"m{row}{column}" for row in range(3) for column in range(3))
_COLUMNS = ("frame", "file", "score", "converged", *_MATRIX_COLUMNS)
_MAX_NAMED_FRAMES = 20


def add_register_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    default = "default: %(default)s"
    add("frames", type=Path, nargs="+", help="a multi-page TIFF, or images, or a folder of them")
    add("-o", "--output", type=Path, default=Path("registered.tif"), help=default)
    add(
        "--matrices",
        type=Path,
        metavar="FILE",
        help="a CSV or JSON file (default: the output's name, ending in -matrices.csv)",
    )
    add(
        "--reference",
        default="0",
        metavar="FRAME",
        help="a position from 0, a negative one from the end, or an image file (default: 0)",
    )
    add("--model", choices=MODELS, default="rigid", help=default)
    add("--channel", type=int, help="compare only this channel, counted from 0 (default: all)")
    add("--interpolation", choices=INTERPOLATIONS, default="bilinear", help=default)


def register(options: Namespace) -> None:
    """Undo the drift of a time-lapse stack, and write it as one TIFF with its matrices."""
    paths = image_files(options.frames)
    is_position = options.reference.removeprefix("-").isdecimal()
    reference_paths = [] if is_position else [existing_path(options.reference)]
    output, table = _checked_outputs(options, paths + reference_paths)
    with contextlib.closing(FileStack(paths)) as stack:
        compared = _Compared(stack, options.channel, options.device)
        reference = int(options.reference) if is_position else _read_reference(options)
        found = register_frames(compared, reference=reference, model=options.model)
        with writing(output) as temporary:
            stack.write_like(_aligned(stack, found.matrices, options.interpolation), temporary)
    kind = "json" if table.suffix.lower() == ".json" else "csv"
    Report(table, kind, []).write(_COLUMNS, list(_rows(stack, found)))
    print(f"wrote {stack.shape[0]} frames to {output}, and their matrices to {table}")
    if unfit := (~found.converged).nonzero()[:, 0].tolist():
        named = ", ".join(map(str, unfit[:_MAX_NAMED_FRAMES]))
        warn(
            f"{len(unfit)} of {stack.shape[0]} frames do not fit the reference, and move as their "
            f"neighbour does: {named}{', ...' * (len(unfit) > _MAX_NAMED_FRAMES)}; if that is "
            "wrong, try another --reference or --model"
        )


class _Compared:
    """A lazy array of one channel of a stack, or of all, which it reads to a device."""

    def __init__(self, stack: FileStack, channel: int | None, device: torch.device) -> None:
        count, channels, height, width = stack.shape
        if channel is not None and not 0 <= channel < channels:
            raise ValueError(f"--channel is {channel}, but must be from 0 to {channels - 1}")
        self._stack = stack
        self._channels = slice(None) if channel is None else slice(channel, channel + 1)
        self.shape = count, channels if channel is None else 1, height, width
        self.device = device

    def __getitem__(self, positions: slice) -> Tensor:
        return _as_floats(self._stack[positions][:, self._channels], self.device)


def _checked_outputs(options: Namespace, inputs: list[Path]) -> tuple[Path, Path]:
    output = options.output.expanduser()
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"--output {output} is a TIFF file, so its name must end in .tif")
    table = (options.matrices or output.with_name(f"{output.stem}-matrices.csv")).expanduser()
    require_safe_output(output, inputs)
    require_safe_output(table, inputs, "--matrices")
    if table.resolve() == output.resolve():
        raise ValueError(f"--matrices and --output are both {output}; choose another name")
    return output, table


def _read_reference(options: Namespace) -> Tensor:
    path = existing_path(options.reference)
    with contextlib.closing(FileStack([path], may_be_one_image=True)) as stack:
        if stack.shape[0] > 1:
            raise ValueError(f"--reference {path} has {stack.shape[0]} frames; give one image")
        channel = options.channel if stack.shape[1] > 1 else None
        return _Compared(stack, channel, options.device)[:1][0]


def _as_floats(values: ndarray, device: torch.device) -> Tensor:
    """Float32 if that holds the values exactly, or else float64."""
    return torch.from_numpy(values.astype(np.result_type(values.dtype, np.float32))).to(device)


def _aligned(stack: FileStack, matrices: Tensor, interpolation: str) -> Iterator[ndarray]:
    """Each ``(C, H, W)`` frame with its motion undone, in the type of the stack."""
    with progress_bar("writing", len(matrices)) as bar:
        for part in Frames(stack).chunks(range(len(matrices))):
            rows = slice(part.start, part.stop)
            frames = _as_floats(stack[rows], matrices.device)
            values = undo_motion(frames, matrices[rows], interpolation).cpu().numpy()
            if stack.dtype.kind != "f":
                limits = np.iinfo(stack.dtype)
                values = values.round().clip(limits.min, limits.max)
            yield from values.astype(stack.dtype)
            bar.update(len(part))


def _rows(stack: FileStack, found: Registration) -> Iterator[Row]:
    fields = found.score.tolist(), found.converged.tolist(), found.matrices.flatten(1).tolist()
    for frame, (score, converged, matrix) in enumerate(zip(*fields, strict=True)):
        values: tuple[Any, ...] = frame, str(stack.path_of(frame)), score, converged, *matrix
        yield dict(zip(_COLUMNS, values, strict=True))
