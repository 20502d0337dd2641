"""What the paths on a command line hold: images or meshes, of one class or several."""

from pathlib import Path

from manitorch.cli.outputs import warn
from manitorch.io.files import (
    IMAGE_SUFFIXES,
    MESH_SUFFIXES,
    existing_path,
    files_in,
    folders_in,
    image_files,
)


def is_mesh(path: Path) -> bool:
    """Whether a file is named like a mesh."""
    return path.suffix.lower() in MESH_SUFFIXES


def files_by_class(sources: list[Path]) -> dict[str, list[Path]]:
    """A class for each folder, or for each of its subfolders if those hold the files.

    Loose images form one class. Loose meshes, and those of a single folder, are a class each.
    """
    classes: list[tuple[str, list[Path]]] = []
    loose = []
    for source in map(existing_path, sources):
        if not source.is_dir():
            loose.append(source)
            continue
        inner = [(folder.name, _contents(folder)) for folder in folders_in(source)]
        for name, files in inner:
            if not files and folders_in(source / name):
                warn(f"skipping {source / name}, which holds only deeper folders")
        inner = [(name, files) for name, files in inner if files]
        own = _contents(source)
        if own and inner:
            kept = "subfolders" if len(inner) > 1 and len(own) < len(inner[0][1]) else "own files"
            warn(f"{source} has both files and subfolders; using its {kept}")
            own = own if kept == "own files" else []
        if own and is_mesh(own[0]) and len(sources) == 1:
            loose += own
        elif own or inner:
            classes += [(source.resolve().name, own)] if own else inner
        else:
            raise ValueError(f"{source} holds no images or meshes, nor do its subfolders")
    classes += [(path.stem, [path]) for path in loose if is_mesh(path)]
    if images := [path for path in loose if not is_mesh(path)]:
        classes.append((images[0].stem, images))
    merged: dict[str, list[Path]] = {}
    for name, files in classes:
        if name in merged:
            warn(f"several sources are named {name!r}; they form one class")
        merged.setdefault(name, []).extend(files)
    if len({is_mesh(path) for files in merged.values() for path in files}) > 1:
        raise ValueError("the sources mix images and meshes; give one kind")
    return merged


def files_of(sources: list[Path]) -> list[Path]:
    """The same files, whatever their class."""
    return [path for files in files_by_class(sources).values() for path in files]


def _contents(folder: Path) -> list[Path]:
    meshes, images = files_in(folder, MESH_SUFFIXES), files_in(folder, IMAGE_SUFFIXES)
    if meshes and images:
        warn(f"{folder} has meshes, so its {len(images)} images are skipped as textures")
    return meshes or (image_files(folder) if images else [])
