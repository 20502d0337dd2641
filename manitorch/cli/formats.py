"""Rows of results as a table, CSV or JSON."""

import csv
import io
import json
import re
from typing import Any

FORMATS = ("table", "csv", "json")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_NOT_TEXT = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$()+-]|(?<=\d)e|[ap]m|{_MONTH})+", re.IGNORECASE
)

Row = dict[str, str | int | float | None]


def formatted(rows: list[Row], kind: str) -> str:
    """Rows with the same keys, in one of the ``FORMATS``."""
    return {"table": _table, "csv": _csv, "json": _json}[kind](rows)


def _table(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:z.3f}" if isinstance(value, float) else "" if value is None else str(value)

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
