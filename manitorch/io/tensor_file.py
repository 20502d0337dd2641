"""A safetensors file with a JSON header and a checksum, which is replaced atomically."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.io.files import PathLike

_HEADER_KEY = "manitorch"


def write_tensor_file(header: str, tensors: dict[str, Tensor], path: PathLike) -> None:
    """Replace ``path`` in one step, once the new file is wholly on disk."""
    from safetensors.torch import save

    data = save(tensors, {_HEADER_KEY: header, "sha256": _checksum(header, tensors)})
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save {path}: it is not a regular file; name one")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot save {path}: {error.strerror}") from error
    finally:
        temporary.unlink(missing_ok=True)


def read_tensor_file(
    path: Path, precheck: Callable[[str, Any], None]
) -> tuple[str, dict[str, Tensor]]:
    """The header and the CPU tensors. ``precheck`` sees the header and the open file first."""
    from safetensors import SafetensorError, safe_open

    if path.is_dir():
        raise ValueError("it is a folder")
    try:
        with safe_open(path, framework="pt", device="cpu") as file, torch.device("cpu"):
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


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        values = tensors[name].numpy()
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}".encode())
        digest.update(values.data)
    return digest.hexdigest()
