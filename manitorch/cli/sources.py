"""Grouping the paths on a command line into classes of images or meshes."""

from contextlib import nullcontext
from pathlib import Path

from manitorch.cli.errors import BadFiles
from manitorch.cli.outputs import warn
from manitorch.io.files import MESH_SUFFIXES, Guard, existing_path, files_in, folders_in, images_in


def is_mesh(path: Path) -> bool:
    """Whether a file has the suffix of a mesh format."""
    return path.suffix.lower() in MESH_SUFFIXES


def files_by_class(sources: list[Path], guard: Guard = nullcontext) -> dict[str, list[Path]]:
    """A class for each folder, or for each of its subfolders if those hold the files.

    Images that are named individually form one class. Each mesh that is named individually, or is
    in the only folder given, is a class.
    """
    classes: list[tuple[str, list[Path]]] = []
    single_files = []
    for source in sources:
        with guard(source):
            path = existing_path(source)
            if not path.is_dir():
                single_files.append(path)
                continue
            top_files, subfolders = _list_folder(path, guard)
            if top_files and is_mesh(top_files[0]) and len(sources) == 1:
                single_files += top_files
            else:
                classes += [(path.resolve().name, top_files)] if top_files else subfolders
    classes += [(path.stem, [path]) for path in single_files if is_mesh(path)]
    images = [path for path in single_files if not is_mesh(path)]
    if images:
        classes.append((images[0].stem, images))
    merged: dict[str, list[Path]] = {}
    for name, files in classes:
        if name in merged:
            warn(f"several sources are named {name!r}; they form one class")
        merged.setdefault(name, []).extend(files)
    if len({is_mesh(path) for files in merged.values() for path in files}) > 1:
        raise ValueError("the sources mix images and meshes; give one kind")
    return merged


def all_files(sources: list[Path], bad_files: BadFiles) -> list[Path]:
    """The files of ``files_by_class`` as one list, without the sources that cannot be listed."""
    paths = [path for files in files_by_class(sources, bad_files.guard).values() for path in files]
    if not paths:
        bad_files.raise_errors()
    return paths


def _list_folder(folder: Path, guard: Guard) -> tuple[list[Path], list[tuple[str, list[Path]]]]:
    """A folder's files, or none if its subfolders are the classes, and those by name."""
    subfolders = []
    for subfolder in folders_in(folder):
        with guard(subfolder):
            if files := _list_inputs(subfolder):
                subfolders.append((subfolder.name, files))
            elif folders_in(subfolder):
                warn(f"skipping {subfolder}, which holds only deeper folders")
    top_files = _list_inputs(folder)
    if not top_files and not subfolders:
        raise ValueError(f"{folder} holds no images or meshes, nor do its subfolders")
    if top_files and subfolders:
        use_subfolders = len(subfolders) > 1 and len(top_files) < len(subfolders[0][1])
        kept = "subfolders" if use_subfolders else "files"
        warn(f"{folder} has both files and subfolders; using only its {kept}")
        top_files = [] if use_subfolders else top_files
    return top_files, subfolders


def _list_inputs(folder: Path) -> list[Path]:
    meshes = files_in(folder, MESH_SUFFIXES)
    images = images_in(folder)
    if meshes and images:
        warn(f"{folder} has meshes, so its {len(images)} images are skipped as textures")
    return meshes or images
