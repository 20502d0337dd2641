"""A safetensors file with a JSON header and a checksum, which is replaced atomically."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.io.atomic import atomic_write
from manitorch.io.files import PathLike

_HEADER_KEY = "manitorch"
_DEFAULT_KIND = "bank"  # a bank's header names no kind
_LOADERS = {"bank": "Bank.load", "locator": "Locator.load", "pose estimator": "PoseEstimator.load"}


def write_tensor_file(header: str, tensors: dict[str, Tensor], path: PathLike) -> None:
    """Replace ``path`` in one step, once the new file is wholly on disk."""
    from safetensors.torch import save

    data = save(tensors, {_HEADER_KEY: header, "sha256": _checksum(header, tensors)})
    with atomic_write(Path(path).expanduser()) as temporary:
        temporary.write_bytes(data)


def read_tensor_file(
    path: Path, kind: str, precheck: Callable[[str, Any], None]
) -> tuple[str, dict[str, Tensor]]:
    """The header and the CPU tensors. ``precheck`` sees the header and the open file first."""
    with _open(path, kind) as file:
        metadata = file.metadata()
        if (actual := _kind(file)) != kind:
            remedy = (
                f"open it with {_LOADERS[actual]}" if actual in _LOADERS else "upgrade manitorch"
            )
            raise ValueError(f"it holds a {actual}, not a {kind}; {remedy}")
        precheck(metadata[_HEADER_KEY], file)
        # Copies, since a memory-mapped file may later change or be replaced.
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    if _checksum(metadata[_HEADER_KEY], tensors) != metadata["sha256"]:
        raise ValueError("it is damaged: its checksum does not match")
    return metadata[_HEADER_KEY], tensors


def kind_of(path: Path) -> str | None:
    """What a file holds, such as ``"bank"``, or ``None`` if its header cannot be read."""
    if not path.is_file():  # reading would empty a pipe
        return None
    try:
        with naming_read_errors(path), _open(path, _DEFAULT_KIND) as file:
            return _kind(file)
    except ValueError:
        return None


def require_version(header: str, newest: int) -> None:
    """Refuse a file of a format that this release does not know."""
    version = json.loads(header)["version"]
    if version not in range(1, newest + 1):
        raise ValueError(
            f"it has format version {version}, and this release reads up to {newest}; "
            "upgrade manitorch"
        )


@contextlib.contextmanager
def naming_read_errors(path: Path) -> Iterator[None]:
    """Turn what a bad file causes into a ``ValueError`` that names it."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be opened: it is inconsistent ({error!r})") from error
    except ValueError as error:
        raise ValueError(f"{path} cannot be opened: {error}") from error


@contextlib.contextmanager
def _open(path: Path, kind: str) -> Iterator[Any]:
    """The open file, if it has a header. Errors call it by the ``kind`` that was expected."""
    from safetensors import SafetensorError, safe_open

    if path.is_dir():
        raise ValueError("it is a folder")
    try:
        with (
            _utf8_path(path) as readable,
            safe_open(readable, framework="pt", device="cpu") as file,
            torch.device("cpu"),
        ):
            if _HEADER_KEY not in (file.metadata() or {}):
                raise ValueError(f"it is a safetensors file, but not a manitorch {kind}")
            yield file
    except SafetensorError as error:
        raise ValueError(f"it is truncated, damaged or not a {kind} file ({error})") from error


def _kind(file: Any) -> str:
    return json.loads(file.metadata()[_HEADER_KEY]).get("kind", _DEFAULT_KIND)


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
