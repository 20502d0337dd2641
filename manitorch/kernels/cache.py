"""Compiled kernels on disk, in place of Numba's ``cache=True``.

That notices a change only in a kernel's own file, though a kernel holds the code of all that it
calls, and it raises if a file is damaged or the disk is full. Here each version of the sources has
a folder, with one checksummed file for each kernel and signature. Any failure is a cache miss.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.types.containers import BaseNamedTuple, BaseTuple

# The only layer below the kernels, so any constant that they import is defined there.
_CORE = Path(__file__).parent.parent / "core"
_KEPT_VERSIONS = 4  # a checkout may serve a few environments or branches in turn


class KernelCache(caching.NullCache):
    """The cache of one kernel, in the place that Numba chooses, such as ``NUMBA_CACHE_DIR``."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._format = caching.CompileResultCacheImpl(function)
        self._sources = Path(inspect.getfile(function)).parent
        root = Path(self._format.locator.get_cache_path(), "manitorch-kernels")
        self._folder = root / _version_at_import(self._sources)
        # In a frozen application, which has no sources, this identifies the executable.
        self._stamp = repr(self._format.locator.get_source_stamp()).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or ``None``. Numba then compiles it, and saves it afresh."""
        context.refresh()
        with contextlib.suppress(Exception):
            if payload := self._read(self._path(signature, context.codegen())):
                return self._format.rebuild(context, pickle.loads(payload))
        return None

    def find_or_request(self, signature: Any, context: Any) -> bool:
        """Whether the compiled kernel is here. If not, it is compiled in the background."""
        path = self._path(signature, context.codegen())
        if self._read(path):
            return True
        from manitorch.kernels import compiler  # a warm start need not pay for its imports

        # The caller may have set the folder in Python, where another process would not see it.
        environment = {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
        compiler.request(path, self._function, signature, environment)
        return False

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save the compiled kernel, if possible. A partly written file fails its checksum."""
        with contextlib.suppress(Exception):
            edited_since_import = _version(self._sources) != self._folder.name
            if edited_since_import or not self._format.check_cachable(compiled):
                return
            self._folder.mkdir(parents=True, exist_ok=True)
            self._remove_old_versions()
            payload = serialize.dumps(self._format.reduce(compiled))
            path = self._path(signature, compiled.codegen)
            path.unlink(missing_ok=True)  # it may be read-only
            path.write_bytes(self._checksum(payload) + b"\n" + payload)

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = _digest([_describe(argument) for argument in signature], codegen.magic_tuple())
        return self._folder / f"{self._format.filename_base}.{variant}.nbc"

    def _read(self, path: Path) -> bytes | None:
        with contextlib.suppress(OSError):
            checksum, _, payload = path.read_bytes().partition(b"\n")
            if checksum == self._checksum(payload):  # damaged machine code would crash the process
                return payload
        return None

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).hexdigest().encode()

    def _remove_old_versions(self) -> None:
        others = [folder for folder in self._folder.parent.iterdir() if folder != self._folder]
        others.sort(key=lambda folder: folder.stat().st_mtime, reverse=True)
        for folder in others[_KEPT_VERSIONS - 1 :]:
            shutil.rmtree(folder, ignore_errors=True)


def _version(sources: Path) -> str:
    """A digest of the compiler's version, and of all that the kernels of a folder can import."""
    files = sorted([*sources.glob("*.py"), *_CORE.glob("*.py")])
    contents = [(file.name, hashlib.sha256(file.read_bytes()).digest()) for file in files]
    return _digest(numba.__version__, contents)


_version_at_import = functools.cache(_version)


def _describe(argument: Any) -> Any:
    """A Numba type in full. Callers define named tuples, and may move them or reorder fields."""
    if not isinstance(argument, BaseTuple):
        return str(argument)
    items = [_describe(item) for item in argument]
    if isinstance(argument, BaseNamedTuple):
        return argument.instance_class, argument.fields, items
    return items


def _digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]
