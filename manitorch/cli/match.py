"""``manitorch match``."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import torch

from manitorch.bank import Bank, Match, matcher_of
from manitorch.bank.outliers import outlier_and_boundary_masks
from manitorch.bank.records import PlaceholderManifold
from manitorch.cli.accuracy import accuracy_line
from manitorch.cli.aligned import AlignedFiles
from manitorch.cli.errors import BadFiles
from manitorch.cli.formats import Row
from manitorch.cli.info import parameter_columns
from manitorch.cli.outputs import Report, warn
from manitorch.cli.queries import Query, query_batches
from manitorch.cli.sources import all_files

# For each shift's column: its column in the file's pixels, and the axis of the image.
_FILE_SHIFTS = {"shift_x_px": ("shift_x_file_px", -1), "shift_y_px": ("shift_y_file_px", -2)}
# Why a row is doubtful; the first reason that applies is reported.
_DOUBTFUL_REASONS = (
    "the contrast is inverted compared with the bank's: check the object and the lighting",
    "the match is poor: check the object, or fit again with such images or a larger --shift",
    "the pose is at the end of its range: fit again with a larger --shift, --angle or --scale, "
    "or --aspect, --shear or --perspective",
)


def match(options: Namespace) -> None:
    """Give the class, pose and distance of each image, and mark the doubtful ones."""
    bank = Bank.load(options.bank, device=options.device)
    bad_files = BadFiles()
    paths = all_files(options.sources, bad_files)
    report = Report(options.output, options.format, [options.bank, *paths])
    aligned = options.aligned and AlignedFiles(bank, paths, options.aligned, options.frames)
    rows: list[Row] = []
    files_by_reason: dict[str, list[str]] = {}
    for queries in query_batches(bank, paths, options, bad_files):
        found, reasons = _match_queries(bank, queries, options.refine or bool(aligned))
        if aligned:
            aligned.write(queries, found)
        for row, reason in zip(
            _match_rows(bank, queries, found, options.frames), reasons, strict=True
        ):
            rows.append(row | {"doubtful": None if reason is None else bool(reason)})
            if reason:
                files_by_reason.setdefault(reason, []).append(str(row["file"]))
    if rows:
        report.write(list(rows[0]), rows)
    if accuracy := accuracy_line(rows, bank.class_names):
        print(accuracy, file=sys.stderr)  # other programs read the rows from standard output
    if files_by_reason:
        counts = (
            f"In {len(files)}, such as {files[0]}, {reason}."
            for reason, files in files_by_reason.items()
        )
        total = sum(map(len, files_by_reason.values()))
        warn(f"{total} of {len(rows)} rows are doubtful. {' '.join(counts)}")
    bad_files.raise_errors()


def _match_queries(
    bank: Bank, queries: list[Query], refine: bool
) -> tuple[Match, list[str | None]]:
    """The matches, and why each is doubtful: ``""`` if it is not, and ``None`` if unknown."""
    signals = torch.stack([query.signal for query in queries])
    found = bank.match(signals, refine)
    if any(isinstance(manifold, PlaceholderManifold) for manifold in bank.manifolds):
        return found, [None] * len(queries)
    matcher = matcher_of(bank)
    refined = found if refine else bank.match(signals, refine=True)
    too_far, on_boundary = outlier_and_boundary_masks(
        matcher, matcher.model.space.prepare(signals), refined
    )
    inverted = (query.inverted for query in queries)
    checks = zip(inverted, too_far.tolist(), on_boundary.tolist(), strict=True)
    return found, [
        _DOUBTFUL_REASONS[failed.index(True)] if any(failed) else "" for failed in checks
    ]


def _match_rows(bank: Bank, queries: list[Query], found: Match, frames: str) -> Iterator[Row]:
    columns = [parameter_columns(manifold) for manifold in bank.manifolds]
    blank: Row = {name: None for names in columns for name in names}
    shape = bank.manifolds[0].signal_shape
    fields = (field.tolist() for field in (found.label, found.index, found.distance, found.params))
    for query, label, index, distance, params in zip(queries, *fields, strict=True):
        row: Row = {"file": str(query.path)} | ({"frame": query.frame} if frames == "all" else {})
        row |= {"class": bank.class_names[label], "template": index, "distance": distance, **blank}
        units = columns[label].items()
        pose = {name: value * unit for (name, unit), value in zip(units, params, strict=False)}
        row |= pose
        for name, (column, axis) in _FILE_SHIFTS.items():
            if name in blank:
                row[column] = pose[name] * query.size[axis] / shape[axis] if name in pose else None
        yield row
