"""Formatting rows of results as a table, CSV or JSON."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

FORMATS = ("table", "csv", "json")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
# Text that a spreadsheet would convert to a boolean, a number, a date or a time.
_NOT_TEXT = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$()+-]|(?<=\d)e|[ap]m|{_MONTH})+", re.IGNORECASE
)

Row = dict[str, str | int | float | None]


def format_rows(columns: Sequence[str], rows: list[Row], kind: str) -> str:
    """The rows, whose keys are ``columns``, as text in one of the ``FORMATS``."""
    if kind == "json":
        return json.dumps(rows, indent=2) + "\n"
    lines: list[Any] = [list(columns), *([row[name] for name in columns] for row in rows)]
    return _format_csv(lines) if kind == "csv" else _format_table(lines)


def _format_table(values: list[list[Any]]) -> str:
    def format_cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return f"{value:z.3f}"
        return "" if value is None else str(value)

    lines = [[format_cell(value) for value in line] for line in values]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.ljust if isinstance(value, str) else str.rjust for value in values[-1]]
    columns = zip(aligns, widths, zip(*lines, strict=True), strict=True)
    padded = [[align(text, width) for text in texts] for align, width, texts in columns]
    return "".join("  ".join(line) + "\n" for line in zip(*padded, strict=True))


def _format_csv(lines: list[list[Any]]) -> str:
    def format_cell(value: Any) -> Any:
        if isinstance(value, str):
            return _escape_for_spreadsheet(value)
        return f"{value:.7g}" if isinstance(value, float) else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(format_cell, line) for line in lines)
    return buffer.getvalue()


def _escape_for_spreadsheet(name: str) -> str:
    """Prefix an apostrophe if a spreadsheet would evaluate the name or convert its type."""
    is_converted = name.lstrip().startswith(tuple("=+-@'\"")) or _NOT_TEXT.fullmatch(name.strip())
    return "'" + name if is_converted or name[:1] in "\t\r\n" else name
