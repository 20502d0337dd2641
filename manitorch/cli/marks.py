"""The masks and boxes that mark objects for ``manitorch pose``, and whose photographs they are."""

import csv
import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manitorch.io.decode import decode
from manitorch.objects.masks import binarize

_SIDES = ("left", "top", "right", "bottom")


class Mark(NamedTuple):
    """One object: its mask's file or its box, and its class if that is known."""

    mask: Path | None = None
    box: tuple[float, ...] | None = None
    label: str | None = None


def masks_by_name(masks: list[Path], photographs: list[Path]) -> dict[Path, list[Mark]]:
    """Each photograph's masks: ``a.png`` and ``a_*.png`` belong to ``a.jpg``."""
    by_stem: dict[str, Path] = {}
    for path in photographs:
        if (other := by_stem.setdefault(path.stem, path)) != path:
            raise ValueError(f"{other} and {path} have one name, so masks cannot be matched by it")
    marks = defaultdict(list)
    for mask in masks:
        stem = mask.stem
        while stem and stem not in by_stem:  # the longest name wins: a_1_0.png is a_1.jpg's
            stem = stem.rpartition("_")[0]
        if stem:
            marks[by_stem[stem]].append(Mark(mask=mask))
    if not marks:
        stem = photographs[0].stem
        raise ValueError(
            f"no mask is named after a photograph; those of {photographs[0]} would be "
            f"{stem}.png or {stem}_*.png, not {masks[0].name}"
        )
    return marks


def read_mask(path: Path, photograph: Path, size: tuple[int, ...]) -> Tensor:
    """``(H, W)`` booleans: where the file is bright, or where it is opaque if it is a cutout."""
    try:
        (image,) = decode(path, "first")
    except OSError as error:
        raise ValueError(f"its mask {path} cannot be read: {error.strerror or error}") from error
    is_cutout = image.alpha is not None and np.ptp(image.alpha) > 0
    values = np.max(image.alpha if is_cutout else image.values, axis=2)  # type: ignore[arg-type]
    if values.shape != size:
        is_rotated = values.shape[::-1] == size
        remedy = "rotate it as the photograph's EXIF tag does" if is_rotated else "resize it"
        raise ValueError(
            f"the mask {path} is {values.shape[1]} x {values.shape[0]} pixels, but {photograph} "
            f"is {size[1]} x {size[0]}; {remedy}"
        )
    normalized = torch.from_numpy(values / (values.max() or 1))
    return binarize(normalized[None], [f"the mask {path}"])[0]


def read_boxes(path: Path, photographs: list[Path]) -> dict[Path, list[Mark]]:
    """Each photograph's boxes in a CSV or JSON file. A row without a file is for all of them."""
    by_name = defaultdict(list)
    for photograph in dict.fromkeys(photographs):
        for name in {os.path.abspath(photograph), photograph.name, photograph.stem}:
            by_name[name].append(photograph)
    marks = defaultdict(list)
    for file, mark in _box_rows(path):
        owners = by_name[file] or by_name[os.path.abspath(file)] if file else photographs
        if file and len(owners) > 1:
            raise ValueError(f"{file} in {path} may be {owners[0]} or {owners[1]}; give its path")
        for photograph in dict.fromkeys(owners):
            marks[photograph].append(mark)
    if not marks:
        raise ValueError(f"{path} has no box for any of the photographs, such as {photographs[0]}")
    return marks


def _box_rows(path: Path) -> list[tuple[str | None, Mark]]:
    try:
        text = path.read_text("utf-8-sig")
        if text.lstrip().startswith(("[", "{")):
            return [_box_row(row) for row in json.loads(text)]
        return [_box_row(row) for row in _csv_rows(text)]
    except (ValueError, TypeError, KeyError, csv.Error) as error:
        cause = f"a row has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} cannot be read as boxes: {cause}; each row needs the fields left, top, right "
            "and bottom, and may have file and class"
        ) from error


def _csv_rows(text: str) -> list[dict[str, str]]:
    """The rows that are not blank, with commas, semicolons or tabs as the delimiter."""
    lines = text.strip().splitlines(keepends=True) or [""]
    delimiter = max(",;\t", key=lines[0].count)
    header, *rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    names = [name.strip().lower() for name in header]
    rows = [[cell.strip() for cell in row] for row in rows]
    for row in rows:
        if any(row[len(names) :]):
            raise ValueError(f"the row {row} has more values than the header has names")
    return [dict(zip(names, row, strict=False)) for row in rows if any(row)]


def _box_row(row: Any) -> tuple[str | None, Mark]:
    fields = row if isinstance(row, dict) else dict(zip(_SIDES, row, strict=True))
    file, label = (
        None if fields.get(key) in (None, "") else str(fields[key]) for key in ("file", "class")
    )
    return file, Mark(box=tuple(float(fields[side]) for side in _SIDES), label=label)
