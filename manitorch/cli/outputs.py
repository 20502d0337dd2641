"""Where results go. Each place is checked before any long work, and none replaces an input."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from manitorch.cli.formats import FORMATS, Row, formatted


def warn(message: str) -> None:
    """Issue a warning, which ``main`` prints once, on one line."""
    warnings.warn(message, stacklevel=2)


def require_safe_output(output: Path, inputs: list[Path]) -> None:
    """Refuse an output that cannot be written or would replace an input."""
    if output.is_dir() or not output.absolute().parent.is_dir():
        raise ValueError(f"--output {output} must be a file in a folder that exists")
    if output.exists() and any(output.samefile(path) for path in inputs):
        raise ValueError(f"--output {output} is also an input; choose another name")


class Report:
    """Rows for the terminal, or for the file of ``--output`` in the format of its suffix."""

    def __init__(self, output: Path | None, kind: str | None, inputs: list[Path]) -> None:
        if output:
            require_safe_output(output, inputs)
        suffix = output.suffix.lower()[1:] if output else None
        self._output, self._kind = output, kind or (suffix if suffix in FORMATS else "table")

    def write(self, columns: Sequence[str], rows: list[Row]) -> None:
        text = formatted(columns, rows, self._kind)
        if self._output:
            # Spreadsheets read a CSV file as UTF-8 only after a byte-order mark.
            encoding = "utf-8-sig" if self._kind == "csv" else "utf-8"
            self._output.write_bytes(text.encode(encoding, "backslashreplace"))
        else:
            print(text, end="", flush=True)


class MirroredFolder:
    """A folder with a file for each source, in the sources' own subfolders."""

    def __init__(
        self, flag: str, folder: Path, sources: list[Path], others: Sequence[Path] = ()
    ) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{flag} {folder} must be a folder")
        whole = {path: Path(os.path.abspath(path)) for path in sources}
        root = os.path.commonpath([own.parent for own in whole.values()])
        places = {path: folder / own.relative_to(root) for path, own in whole.items()}
        inputs = (*sources, *others)
        taken = {own for path in inputs for own in (path.parent.resolve(), path.resolve().parent)}
        if any(place.parent.resolve() in taken for place in places.values()):
            raise ValueError(f"{flag} {folder} would write among the images; choose another")
        # Files that differ only in their suffix keep it.
        stems = {path: place.with_suffix("") for path, place in places.items()}
        uses = Counter(str(stem).casefold() for stem in stems.values())
        self._stems = {
            path: stem if uses[str(stem).casefold()] == 1 else places[path]
            for path, stem in stems.items()
        }

    def place(self, source: Path, frame: int | None, suffix: str) -> Path:
        """The path for a source, or for one of its frames. Its folder then exists."""
        stem = self._stems[source]
        stem.parent.mkdir(parents=True, exist_ok=True)
        return stem.with_name(stem.name + ("" if frame is None else f"-{frame:04}") + suffix)
