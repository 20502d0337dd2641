"""The pose estimator's file, which ``docs/format.md`` describes."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.io.files import PathLike
from manitorch.io.tensor_file import read_tensor_file, require_version, write_tensor_file

KIND = "pose estimator"
VERSION = 1  # the newest format
_MESH_PARTS = ("vertices", "faces", "colors")


class EstimatorContents(NamedTuple):
    """All that defines a pose estimator, with ``C`` classes and ``N`` templates."""

    class_names: tuple[str, ...]
    levels: list[list[Any]]  # coarse to fine, the vertices, faces and colours of each class
    centres: Tensor  # (C, 3)
    radii: Tensor  # (C,)
    params: Tensor  # (N, 6)
    labels: Tensor  # (N,)
    templates: Tensor  # (N, rank + 1)
    mean: Tensor  # (D,)
    directions: Tensor  # (rank, D)


_TENSORS = EstimatorContents._fields[2:]


def write(contents: EstimatorContents, path: PathLike) -> None:
    """Save an estimator. A file already at ``path`` stays whole if that fails."""
    tensors = {name: getattr(contents, name) for name in _TENSORS}
    for level, meshes in enumerate(contents.levels):
        for label, mesh in enumerate(meshes):
            names = (f"{part}.{level}.{label}" for part in _MESH_PARTS)
            tensors.update(zip(names, mesh, strict=True))
    layout = torch.contiguous_format
    tensors = {name: values.cpu().clone(memory_format=layout) for name, values in tensors.items()}
    header = {"kind": KIND, "version": VERSION, "class_names": contents.class_names}
    text = json.dumps(header | {"levels": len(contents.levels)})
    _parse(json.loads(text), tensors)  # never replace a good file by one that would not open
    write_tensor_file(text, tensors, path)


def read(path: Path) -> EstimatorContents:
    """A file's contents, on the CPU."""
    text, tensors = read_tensor_file(path, KIND, lambda text, _: require_version(text, VERSION))
    return _parse(json.loads(text), tensors)


def _parse(header: dict[str, Any], tensors: dict[str, Tensor]) -> EstimatorContents:
    names = tuple(header["class_names"])
    levels = [
        [
            [tensors[f"{part}.{level}.{label}"] for part in _MESH_PARTS]
            for label in range(len(names))
        ]
        for level in range(header["levels"])
    ]
    contents = EstimatorContents(names, levels, *(tensors[name] for name in _TENSORS))
    if contents.params.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{contents.params.dtype} is too coarse for it; use .float() or .double()")
    count, (rank, length) = len(contents.labels), contents.directions.shape
    classes = len(names)
    shapes = [(classes, 3), (classes,), (count, 6), (count,), (count, rank + 1), (length,)]
    is_consistent = (
        all(tensors[name].shape == shape for name, shape in zip(_TENSORS[:-1], shapes, strict=True))
        and contents.labels.unique_consecutive().tolist() == list(range(classes))
        and all(values.isfinite().all() for values in tensors.values())
        and all(_is_mesh(*mesh) for meshes in levels for mesh in meshes)
    )
    if not is_consistent:
        raise ValueError("it is inconsistent: its tensors do not fit one another")
    return contents


def _is_mesh(vertices: Tensor, faces: Tensor, colors: Tensor) -> bool:
    has_shapes = vertices.shape[1:] == faces.shape[1:] == (3,) and colors.shape == faces.shape
    return has_shapes and bool(faces.min() >= 0 and faces.max() < len(vertices))
