"""Rows of results as a table, CSV or JSON."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

FORMATS = ("table", "csv", "json")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_NOT_TEXT = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$()+-]|(?<=\d)e|[ap]m|{_MONTH})+", re.IGNORECASE
)

Row = dict[str, str | int | float | None]


def formatted(columns: Sequence[str], rows: list[Row], kind: str) -> str:
    """Any number of rows that have these keys, in one of the ``FORMATS``."""
    if kind == "json":
        return json.dumps(rows, indent=2) + "\n"
    lines: list[Any] = [list(columns), *([row[name] for name in columns] for row in rows)]
    return _csv(lines) if kind == "csv" else _table(lines)


def _table(values: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:z.3f}" if isinstance(value, float) else "" if value is None else str(value)

    lines = [[cell(value) for value in line] for line in values]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.ljust if isinstance(value, str) else str.rjust for value in values[-1]]
    return "".join(
        "  ".join(align(text, n) for align, text, n in zip(aligns, line, widths, strict=True))
        + "\n"
        for line in lines
    )


def _csv(lines: list[list[Any]]) -> str:
    buffer = io.StringIO()
    for values in lines:
        cells = [_as_text(v) if isinstance(v, str) else v for v in values]
        csv.writer(buffer).writerow([f"{c:.7g}" if isinstance(c, float) else c for c in cells])
    return buffer.getvalue()


def _as_text(name: str) -> str:
    """Lead with an apostrophe what a spreadsheet would read as a formula, number, date or truth."""
    converted = name.lstrip().startswith(tuple("=+-@'\"")) or _NOT_TEXT.fullmatch(name.strip())
    return "'" + name if converted or name[:1] in "\t\r\n" else name
