"""A safetensors file with a JSON header and a checksum, which is replaced atomically."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.io.atomic import atomic_write
from manitorch.io.files import PathLike

_HEADER_KEY = "manitorch"


def write_tensor_file(header: str, tensors: dict[str, Tensor], path: PathLike) -> None:
    """Replace ``path`` in one step, once the new file is wholly on disk."""
    from safetensors.torch import save

    data = save(tensors, {_HEADER_KEY: header, "sha256": _checksum(header, tensors)})
    with atomic_write(Path(path).expanduser()) as temporary:
        temporary.write_bytes(data)


def read_tensor_file(
    path: Path, precheck: Callable[[str, Any], None]
) -> tuple[str, dict[str, Tensor]]:
    """The header and the CPU tensors. ``precheck`` sees the header and the open file first."""
    from safetensors import SafetensorError, safe_open

    if path.is_dir():
        raise ValueError("it is a folder")
    try:
        with (
            _utf8_path(path) as readable,
            safe_open(readable, framework="pt", device="cpu") as file,
            torch.device("cpu"),
        ):
            metadata = file.metadata() or {}
            if _HEADER_KEY not in metadata:
                raise ValueError("it is a safetensors file, but not a manitorch bank")
            precheck(metadata[_HEADER_KEY], file)
            # Copies, since a memory-mapped file may later change or be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"it is truncated, damaged or not a bank file ({error})") from error
    if _checksum(metadata[_HEADER_KEY], tensors) != metadata["sha256"]:
        raise ValueError("it is damaged: its checksum does not match")
    return metadata[_HEADER_KEY], tensors


@contextlib.contextmanager
def _utf8_path(path: Path) -> Iterator[str]:
    """A path to the same file that is valid UTF-8, since safetensors opens no other."""
    with open(path, "rb") as file:
        try:
            os.fsencode(path).decode()
            name = str(path)
        except UnicodeDecodeError:
            name = f"/dev/fd/{file.fileno()}"
        yield name


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        values = tensors[name].numpy()
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}".encode())
        digest.update(values.data)
    return digest.hexdigest()
