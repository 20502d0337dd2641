"""Finding a user's files, in the order that a file manager shows them."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from manitorch.io.formats import IMAGE_SUFFIXES, UNSUPPORTED_SUFFIXES, why_unreadable

PathLike = str | os.PathLike[str]
Source = PathLike | Iterable[PathLike]
# Gives the context in which a path is read, which may suppress an error to skip that path.
Guard = Callable[[Path], AbstractContextManager[object]]

MESH_SUFFIXES = (".off", ".obj", ".ply", ".stl", ".glb")


def image_files(source: Source) -> list[Path]:
    """The files that a source names, with the images of each folder in natural order."""
    if not isinstance(source, str | os.PathLike | Iterable):
        raise TypeError(f"source must be a path or a list of paths, not {type(source).__name__}")
    paths = []
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        path = existing_path(item)
        files = images_in(path, required=True) if path.is_dir() else [path]
        if not files:
            hint = "; for a folder per class use load_image_classes" if folders_in(path) else ""
            raise ValueError(f"{path} holds no images ({', '.join(IMAGE_SUFFIXES)}){hint}")
        paths += files
    if not paths:
        raise ValueError("source is empty; name at least one file or folder")
    return paths


def images_in(folder: Path, required: bool = False) -> list[Path]:
    """The images of a folder, with a warning for those in a format that cannot be read.

    If an image is ``required`` and the folder has only those, the warning is an error.
    """
    readable = []
    skipped: dict[str, list[Path]] = {}
    for path in files_in(folder, IMAGE_SUFFIXES + UNSUPPORTED_SUFFIXES):
        if cause := why_unreadable(path.suffix):
            skipped.setdefault(cause, []).append(path)
        else:
            readable.append(path)
    for cause, paths in skipped.items():
        if required and not readable:
            raise ValueError(f"{folder} holds no images but those like {paths[0].name}; {cause}")
        warnings.warn(f"skipping {len(paths)} files such as {paths[0]}; {cause}", stacklevel=3)
    return readable


def existing_path(path: PathLike) -> Path:
    """``path`` with ``~`` expanded. Raises ``FileNotFoundError`` if it does not exist."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a path, not {type(path).__name__}")
    resolved = Path(path).expanduser()
    if not resolved.exists():
        raise FileNotFoundError(f"{resolved} does not exist")
    return resolved


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of these suffixes, in any letter case."""
    entries = _visible_entries(folder)
    return [path for path in entries if path.suffix.lower() in suffixes and not os.path.isdir(path)]


def folders_in(folder: Path) -> list[Path]:
    """The visible subfolders."""
    return [path for path in _visible_entries(folder) if os.path.isdir(path)]


def _visible_entries(folder: Path) -> list[Path]:
    visible = (p for p in folder.iterdir() if not p.name.startswith((".", "__MACOSX")))
    return sorted(visible, key=_natural_key)


def _natural_key(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"(\d+)", path.stem.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.name
