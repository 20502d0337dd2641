"""Grouping the paths on a command line into classes of images or meshes."""

from pathlib import Path

from manitorch.cli.outputs import warn
from manitorch.io.files import MESH_SUFFIXES, existing_path, files_in, folders_in, images_in


def is_mesh(path: Path) -> bool:
    """Whether a file has the suffix of a mesh format."""
    return path.suffix.lower() in MESH_SUFFIXES


def files_by_class(sources: list[Path]) -> dict[str, list[Path]]:
    """A class for each folder, or for each of its subfolders if those hold the files.

    Images that are named individually form one class. Each mesh that is named individually, or is
    in the only folder given, is a class.
    """
    classes: list[tuple[str, list[Path]]] = []
    single_files = []
    for source in map(existing_path, sources):
        if not source.is_dir():
            single_files.append(source)
            continue
        subfolders = [(folder.name, _list_inputs(folder)) for folder in folders_in(source)]
        for name, files in subfolders:
            if not files and folders_in(source / name):
                warn(f"skipping {source / name}, which holds only deeper folders")
        subfolders = [(name, files) for name, files in subfolders if files]
        top_files = _list_inputs(source)
        if top_files and subfolders:
            use_subfolders = len(subfolders) > 1 and len(top_files) < len(subfolders[0][1])
            kept = "subfolders" if use_subfolders else "files"
            warn(f"{source} has both files and subfolders; using only its {kept}")
            top_files = [] if use_subfolders else top_files
        if top_files and is_mesh(top_files[0]) and len(sources) == 1:
            single_files += top_files
        elif top_files or subfolders:
            classes += [(source.resolve().name, top_files)] if top_files else subfolders
        else:
            raise ValueError(f"{source} holds no images or meshes, nor do its subfolders")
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


def all_files(sources: list[Path]) -> list[Path]:
    """The files of ``files_by_class`` as one list."""
    return [path for files in files_by_class(sources).values() for path in files]


def _list_inputs(folder: Path) -> list[Path]:
    meshes = files_in(folder, MESH_SUFFIXES)
    images = images_in(folder)
    if meshes and images:
        warn(f"{folder} has meshes, so its {len(images)} images are skipped as textures")
    return meshes or images
