"""The background process that compiles requested kernels into the cache, and then ends.

It outlives its caller, so that short scripts get their kernels too. A thread would not, and would
hold the GIL. This file runs as a script, and imports the package only once it has the lock.
"""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import filelock

_NICENESS = 10  # it gets a tenth of a core that the caller's threads want too
_WINDOWS_FLAGS = ("BELOW_NORMAL_PRIORITY_CLASS", "CREATE_NEW_PROCESS_GROUP", "CREATE_NO_WINDOW")

_requested: set[Path] = set()  # each only once, or a failing compiler would start again and again
_watcher = threading.Thread()  # alive while the compiler that this process started runs


def request(path: Path, function: Any, signature: Any, environment: dict[str, str]) -> None:
    """Queue a kernel for the cache file ``path``, and see that a compiler serves its folder."""
    if path in _requested or not _can_start_python():
        return
    _requested.add(path)
    with contextlib.suppress(Exception):  # such as a full disk, or a compiler that holds the lock
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.draft")
        draft.write_bytes(pickle.dumps((function.__module__, function.__name__, signature)))
        draft.replace(path.with_suffix(".request"))
        if not _watcher.is_alive():
            with _lock(path.parent):
                pass
            _start(path.parent, environment)


def _can_start_python() -> bool:
    """In a frozen application or an embedded interpreter, the executable is another program."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


def _lock(folder: Path) -> filelock.BaseFileLock:
    """Entering it raises ``filelock.Timeout`` while a compiler serves the folder."""
    return filelock.FileLock(folder / "compiler.lock", timeout=0)


def _start(folder: Path, environment: dict[str, str]) -> None:
    global _watcher
    import_path = os.pathsep.join(map(os.path.abspath, sys.path))
    process = subprocess.Popen(
        [sys.executable, "-P", __file__, folder.absolute()],
        env=os.environ | environment | {"PYTHONPATH": import_path, "OMP_NUM_THREADS": "1"},
        # Whoever reads the caller's output would otherwise wait for the compiler too.
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,  # a notebook's interrupt is not meant for it
        creationflags=sum(getattr(subprocess, flag, 0) for flag in _WINDOWS_FLAGS),
    )
    _watcher = threading.Thread(target=process.wait, daemon=True)  # leaves no zombie
    _watcher.start()


def _serve(folder: Path) -> None:
    """Compile the oldest request until none is left, unless another compiler is at work."""
    # A request may come just before the lock is released, so the folder is read again after.
    while any(folder.glob("*.request")):
        with _lock(folder):
            while requests := list(folder.glob("*.request")):
                _compile(min(requests, key=os.path.getmtime))


def _compile(request_file: Path) -> None:
    content = request_file.read_bytes()
    request_file.unlink()  # first, so that a kernel which crashes the compiler blocks no others
    with contextlib.suppress(Exception):  # a caller that compiles it itself will see the error
        module, name, signature = pickle.loads(content)
        getattr(importlib.import_module(module), name).compile(signature)


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    _serve(Path(sys.argv[1]))
    os._exit(0)  # at once, since its caller starts no other compiler while it lives
