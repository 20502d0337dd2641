"""Writing results. Each path is checked before any long work, and none may replace an input."""

import contextlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from manitorch.cli.formats import FORMATS, Row, format_rows
from manitorch.io.atomic import atomic_write, naming_write_errors

_DESCRIPTOR_FOLDER = re.compile(r"/dev/fd|/proc/.+/fd")


def warn(message: str) -> None:
    """Issue a warning, which ``main`` prints once, on one line."""
    warnings.warn(message, stacklevel=2)


def require_safe_output(output: Path, inputs: list[Path], flag: str = "--output") -> None:
    """Refuse an output that cannot be written or would replace an input."""
    if output.is_dir() or not output.absolute().parent.is_dir():
        raise ValueError(f"{flag} {output} must be a file in a folder that exists")
    if output.exists() and any(map(output.samefile, filter(os.path.exists, inputs))):
        raise ValueError(f"{flag} {output} is also an input; choose another name")


@contextlib.contextmanager
def writing(output: Path) -> Iterator[Path]:
    """The path to write an output to. It has the same suffix, and is temporary where it can be."""
    if os.path.exists(output) and not _is_replaceable(output):
        with naming_write_errors(output):
            yield output
    else:
        with atomic_write(output, output.suffix) as temporary:
            yield temporary


def _is_replaceable(path: Path) -> bool:
    """Whether it is a regular, writable file in a writable folder, and not an open descriptor."""
    while path.is_symlink() and not _is_descriptor(path):
        path = path.parent / path.readlink()
    is_writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
    return path.is_file() and is_writable and not _is_descriptor(path)


def _is_descriptor(path: Path) -> bool:
    """``/dev/stdout`` leads to such a path, whose file the shell holds open."""
    return bool(_DESCRIPTOR_FOLDER.fullmatch(os.path.realpath(path.parent)))


class Report:
    """Rows for the terminal, or for the file of ``--output`` in the format of its suffix."""

    def __init__(self, output: Path | None, kind: str | None, inputs: list[Path]) -> None:
        if output:
            require_safe_output(output, inputs)
        suffix = output.suffix.lower()[1:] if output else None
        self._output = output
        self._kind = kind or (suffix if suffix in FORMATS else "table")

    def write(self, columns: Sequence[str], rows: list[Row]) -> None:
        text = format_rows(columns, rows, self._kind)
        if self._output:
            # Spreadsheets read a CSV file as UTF-8 only after a byte-order mark.
            encoding = "utf-8-sig" if self._kind == "csv" else "utf-8"
            with writing(self._output) as path:
                path.write_bytes(text.encode(encoding, "backslashreplace"))
        else:
            print(text, end="", flush=True)


class MirroredFolder:
    """An output folder with a file for each source, which mirrors the sources' subfolders."""

    def __init__(
        self, flag: str, folder: Path, sources: list[Path], other_inputs: Sequence[Path] = ()
    ) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{flag} {folder} must be a folder")
        absolute = {source: Path(os.path.abspath(source)) for source in sources}
        root = os.path.commonpath([path.parent for path in absolute.values()])
        outputs = {source: folder / path.relative_to(root) for source, path in absolute.items()}
        inputs = list(filter(os.path.exists, (*sources, *other_inputs)))
        input_folders = {path.parent.resolve() for path in inputs}
        input_folders |= {path.resolve().parent for path in inputs}  # the targets of links
        if any(output.parent.resolve() in input_folders for output in outputs.values()):
            raise ValueError(f"{flag} {folder} would write among the images; choose another")
        # To avoid a collision, a.jpg and a.png become a.jpg.png and a.png.png.
        stems = {source: output.with_suffix("") for source, output in outputs.items()}
        uses = Counter(str(stem).casefold() for stem in stems.values())
        self._stems = {
            source: stem if uses[str(stem).casefold()] == 1 else outputs[source]
            for source, stem in stems.items()
        }

    def output_path(self, source: Path, frame: int | None, suffix: str) -> Path:
        """The path for a source, or for one of its frames. Creates the folder if needed."""
        stem = self._stems[source]
        stem.parent.mkdir(parents=True, exist_ok=True)
        return stem.with_name(stem.name + ("" if frame is None else f"-{frame:04}") + suffix)
