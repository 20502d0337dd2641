"""The errors that a command reports in one line, and carrying on after a bad input file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

REPORTED_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError)


def describe_error(error: Exception) -> str:
    """The error's message for a user."""
    # torch's CPU allocator raises a plain RuntimeError.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "CPUAllocator" in str(error):
        return "out of memory; use fewer templates, or fewer or smaller images"
    return str(error) or type(error).__name__


class BadFiles:
    """The first error of each input that failed, kept until the other results are written."""

    def __init__(self) -> None:
        self.messages: dict[Path, str] = {}

    @contextlib.contextmanager
    def guard(self, path: Path) -> Iterator[None]:
        """Record an error in the block as this file's, and carry on after the block."""
        try:
            yield
        except REPORTED_ERRORS as error:
            message = describe_error(error)
            if isinstance(error, OSError) and error.strerror:
                message = f"{path} cannot be read: {error.strerror}"
            self.messages.setdefault(
                path, message if str(path) in message else f"{path}: {message}"
            )

    def extend(self, later: "BadFiles") -> None:
        """Add the errors that were recorded elsewhere, such as in another process."""
        for path, message in later.messages.items():
            self.messages.setdefault(path, message)

    def raise_errors(self) -> None:
        """Raise a group with an error for each file, if any failed."""
        if self.messages:
            raise ExceptionGroup("bad files", list(map(ValueError, self.messages.values())))
