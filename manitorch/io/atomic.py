"""Replacing a file in one step, so that a write that fails leaves the old file whole."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_write(path: Path, suffix: str = "") -> Iterator[Path]:
    """A hidden file to write to, which replaces ``path`` once it is wholly on disk.

    A symbolic link is followed. The hidden file's name ends in ``suffix``, for writers that choose
    their format by it.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save {path}: it is not a regular file; name one")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp{suffix}")
    with naming_write_errors(path):
        # It stays private until it has the old file's permissions.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        try:
            yield temporary
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                _copy_permissions(target, temporary)
            _replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def naming_write_errors(path: Path) -> Iterator[None]:
    """Name ``path`` in any ``OSError``, which keeps its type."""
    try:
        yield
    except OSError as error:
        message = f"cannot save {path}: {error.strerror or error}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


def _copy_permissions(source: Path, destination: Path) -> None:
    if hasattr(os, "chown"):
        status = source.stat()
        with contextlib.suppress(OSError):  # the group needs a member of it, and the owner root
            os.chown(destination, -1, status.st_gid)
            os.chown(destination, status.st_uid, -1)
    shutil.copymode(source, destination)


def _replace(source: Path, destination: Path) -> None:
    try:
        os.replace(source, destination)
    except OSError as error:
        # A file that is mounted by itself, or is another user's in /tmp, can only be overwritten.
        if error.errno not in (errno.EBUSY, errno.EPERM):
            raise
        shutil.copyfile(source, destination)
