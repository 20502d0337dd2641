"""``manitorch match`` and ``manitorch info``."""

import csv
import io
import json
import math
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.cli.sources import files_by_class, is_mesh, require_safe_output
from manitorch.io.images import load_images
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold

FORMATS = ("table", "csv", "json")
_FILES_AT_ONCE = 4096
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_NOT_TEXT = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$()+-]|(?<=\d)e|[ap]m|{_MONTH})+", re.IGNORECASE
)

Row = dict[str, str | int | float | None]


def info(options: Namespace) -> None:
    """Describe a saved bank."""
    print(summary(Bank.load(options.bank, device=options.device)))


def match(options: Namespace) -> None:
    """Give the class, pose and distance of each image."""
    bank = Bank.load(options.bank, device=options.device)
    paths = [path for files in files_by_class(options.sources).values() for path in files]
    kind = options.format or "table"
    if options.output:
        require_safe_output(options.output, [options.bank, *paths])
        suffix = options.output.suffix.lower()[1:]
        kind = options.format or (suffix if suffix in FORMATS else "table")
    parts = range(0, len(paths), _FILES_AT_ONCE)
    batches = (_signals(bank, paths[at : at + _FILES_AT_ONCE], options) for at in parts)
    found = bank.match(batches, options.refine)
    columns = [_columns(manifold) for manifold in bank.manifolds]
    blank: Row = {name: None for own in columns for name in own}
    rows: list[Row] = []
    fields = (found.label, found.index, found.distance, found.params)
    for path, label, index, distance, params in zip(
        paths, *(f.tolist() for f in fields), strict=True
    ):
        pose = {
            name: v * unit for (name, unit), v in zip(columns[label].items(), params, strict=False)
        }
        head: Row = {"file": str(path), "class": bank.class_names[label], "template": index}
        rows.append({**head, "distance": distance, **blank, **pose})
    text = {"table": _table, "csv": _csv, "json": _json}[kind](rows)
    if options.output:
        # Spreadsheets read a CSV file as UTF-8 only after a byte-order mark.
        encoding = "utf-8-sig" if kind == "csv" else "utf-8"
        options.output.write_bytes(text.encode(encoding, "backslashreplace"))
    else:
        print(text, end="")


def summary(bank: Bank) -> str:
    """A few lines on what a bank holds and how it was fitted."""
    first, history = bank.manifolds[0], bank.history
    shape = " x ".join(map(str, first.signal_shape))
    lines = [f"{len(bank)} templates of {shape} values, normalize={first.normalize}"]
    for name, manifold, count in zip(bank.class_names, bank.manifolds, bank._counts, strict=True):
        pairs = zip(_columns(manifold).items(), manifold.domain.bounds.values(), strict=True)
        ranges = [f"{c} {low * unit:.4g} to {high * unit:.4g}" for (c, unit), (low, high) in pairs]
        lines.append(f"  {name}: {count} templates; {', '.join(ranges)}")
    lines.append(f"method {history.method}: {history.reason}")
    if history.errors:
        change = f"{history.errors[0]:.4g} at the start, {history.errors[-1]:.4g} at the end"
        lines.append(f"{history.measure} on {history.signals:,} signals: {change}")
    if history.coverage is not None:
        lines.append(f"{history.coverage:.1%} of held-out signals within {history.tolerance:g}")
    if preparation := bank.metadata.get("preparation"):
        lines.append("prepared with " + ", ".join(f"{k}={v}" for k, v in preparation.items()))
    return "\n".join(lines)


def _signals(bank: Bank, paths: list[Path], options: Namespace) -> Tensor:
    shape, saved = bank.manifolds[0].signal_shape, bank.metadata.get("preparation", {})
    if len(shape) < 2 or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(f"the bank holds signals of shape {shape}, not images; match in Python")
    size = (shape[-2], shape[-1])
    if is_mesh(paths[0]):
        views = [ObjectManifold(path, size, align=saved.get("align")) for path in paths]
        return torch.cat([view.render(view.domain.low[None] * 0) for view in views])
    background = options.background or saved.get("background", "dark")
    threshold = saved.get("threshold", 0) if options.threshold is None else options.threshold
    images = load_images(
        paths, size, color=shape[:-2] == (3,), background=background, threshold=threshold
    )
    return images.reshape(len(paths), *shape)


def _columns(manifold: Manifold) -> dict[str, float]:
    """Each parameter's column name, with its unit, and the factor to that unit."""
    if not isinstance(manifold, PatternManifold | ObjectManifold):
        taken = ("file", "class", "template", "distance")
        return {name + "_param" * (name in taken): 1.0 for name in manifold.domain.names}
    units = {"angle": ("_deg", math.degrees(1)), "shift": ("_px", 1.0), "scale": ("", 1.0)}
    return {name + units[name[:5]][0]: units[name[:5]][1] for name in manifold.domain.names}


def _table(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.3f}" if isinstance(value, float) else "" if value is None else str(value)

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.ljust if isinstance(value, str) else str.rjust for value in rows[0].values()]
    return "".join(
        "  ".join(align(text, n) for align, text, n in zip(aligns, line, widths, strict=True))
        + "\n"
        for line in lines
    )


def _json(rows: list[Row]) -> str:
    return json.dumps(rows, indent=2) + "\n"


def _csv(rows: list[Row]) -> str:
    buffer = io.StringIO()
    for values in [list(rows[0]), *(row.values() for row in rows)]:
        cells = [_as_text(v) if isinstance(v, str) else v for v in values]
        csv.writer(buffer).writerow([f"{c:.7g}" if isinstance(c, float) else c for c in cells])
    return buffer.getvalue()


def _as_text(name: str) -> str:
    """Lead with an apostrophe what a spreadsheet would read as a formula, number, date or truth."""
    converted = name.lstrip().startswith(tuple("=+-@'\"")) or _NOT_TEXT.fullmatch(name.strip())
    return "'" + name if converted or name[:1] in "\t\r\n" else name
