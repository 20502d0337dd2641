"""The locator file, which ``docs/format.md`` describes."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.io.files import PathLike
from manitorch.io.tensor_file import read_tensor_file, require_version, write_tensor_file

KIND = "locator"
VERSION = 1  # the newest format


class LocatorContents(NamedTuple):
    """All that defines a locator. Several patterns may share a class name.

    Attributes:
        options: the keyword arguments ``angle``, ``scale``, ``tilt`` and ``features``.
    """

    class_names: tuple[str, ...]
    patterns: list[Tensor]
    masks: list[Tensor]
    options: dict[str, Any]


def write(contents: LocatorContents, path: PathLike) -> None:
    """Save a locator. A file already at ``path`` stays whole if that fails."""
    tensors = {}
    for label, (pattern, mask) in enumerate(zip(contents.patterns, contents.masks, strict=True)):
        # A module may have been cast to 16 bits, in which no locator is built.
        dtype = torch.promote_types(pattern.dtype, torch.float32)
        tensors[f"patterns.{label}"] = pattern.detach().cpu().to(dtype).contiguous()
        tensors[f"masks.{label}"] = mask.cpu().contiguous()
    header = {"kind": KIND, "version": VERSION, "class_names": contents.class_names}
    text = json.dumps(header | contents.options, allow_nan=False)
    _parse(json.loads(text), tensors)  # never replace a good file by one that would not open
    write_tensor_file(text, tensors, path)


def read(path: Path) -> LocatorContents:
    """A file's contents, on the CPU. ``Locator`` checks their values, as it does a user's."""
    text, tensors = read_tensor_file(path, KIND, lambda text, _: require_version(text, VERSION))
    return _parse(json.loads(text), tensors)


def _parse(header: dict[str, Any], tensors: dict[str, Tensor]) -> LocatorContents:
    names = header["class_names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"class_names must be a list of strings, got {names!r}")
    if len(tensors) != 2 * len(names):
        raise ValueError("it is inconsistent: each class name needs one pattern and one mask")
    return LocatorContents(
        class_names=tuple(names),
        patterns=[tensors[f"patterns.{label}"] for label in range(len(names))],
        masks=[tensors[f"masks.{label}"] for label in range(len(names))],
        options={name: header[name] for name in ("angle", "scale", "tilt", "features")},
    )
