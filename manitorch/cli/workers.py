"""Working through image files on every core, with results, warnings and errors in their order.

Each core gets whole files, in a process of its own. torch's threads would share only the search
and not decoding or drawing, and Python threads would wait for the GIL.
"""

import contextlib
import functools
import math
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch.utils.data import DataLoader

from manitorch.cli.errors import REPORTED_ERRORS
from manitorch.core.memory import free_bytes

# A forked worker starts at once, but only Linux forks safely. Any other must import torch first,
# which pays only for a job that has already taken a few seconds.
_START_METHOD, _START_SECONDS = ("fork", 0.1) if sys.platform == "linux" else ("spawn", 4.0)
_MIN_WORKERS = 4  # on more cores than this, fewer workers would be slower than torch's threads
_WORKER_BYTES = 3e8  # of one worker, before it holds an image
_PIXEL_BYTES = 80  # to decode, search and draw a colour image
_ASSUMED_FREE_BYTES = 8e9  # where the system does not tell


class FileResult(Protocol):
    @property
    def pixels(self) -> int:
        """Those of the file's largest frame."""


Result = TypeVar("Result", bound=FileResult)


class _Outcome(NamedTuple):
    number: int
    result: Any
    error: Exception | None
    warnings: list[tuple[str, type[Warning], str, int]]


def map_files(
    work: Callable[[Path], Result], paths: list[Path], device: torch.device
) -> Iterator[Result]:
    """``map(work, paths)``. The work and its results must pickle, and the results be small."""
    if device.type != "cpu":
        yield from map(work, paths)
        return
    finished: dict[int, _Outcome] = {}
    with contextlib.closing(_outcomes(functools.partial(_attempt, work), paths)) as outcomes:
        for number in range(len(paths)):
            while number not in finished:
                outcome = next(outcomes)
                finished[outcome.number] = outcome
            outcome = finished.pop(number)
            for warning in outcome.warnings:
                warnings.showwarning(*warning)
            if outcome.error:
                raise outcome.error
            yield outcome.result


def _attempt(work: Callable[[Path], Any], task: tuple[int, Path]) -> _Outcome:
    number, path = task
    result = error = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = work(path)
        except REPORTED_ERRORS as failure:
            error = failure
    issued = [(str(own.message), own.category, own.filename, own.lineno) for own in caught]
    return _Outcome(number, result, error, issued)


def _outcomes(
    attempt: Callable[[Any], _Outcome], paths: list[Path]
) -> Generator[_Outcome, None, None]:
    """In any order. This process begins, so that forked workers inherit its loaded kernels."""
    tasks = list(enumerate(paths))
    # The largest file goes first, and tells how many workers fit in memory.
    tasks.insert(0, tasks.pop(max(range(len(paths)), key=lambda n: _file_size(paths[n]))))
    start, pixels = time.monotonic(), 0
    for done, task in enumerate(tasks, 1):
        yield (outcome := attempt(task))
        pixels = max(pixels, outcome.result.pixels if outcome.result else 0)
        if pixels and time.monotonic() - start >= _START_SECONDS:
            yield from _in_workers(attempt, tasks[done:], pixels)
            return


def _in_workers(
    attempt: Callable[[Any], _Outcome], tasks: list[Any], pixels: int
) -> Iterator[_Outcome]:
    """Workers run on one thread each, and end with this process. If none can help, it goes on."""
    cores, free = torch.get_num_threads(), free_bytes(torch.device("cpu"))
    usable = (free if math.isfinite(free) else _ASSUMED_FREE_BYTES) / 2
    count = min(cores, len(tasks), int(usable / (_WORKER_BYTES + _PIXEL_BYTES * pixels)))
    if count < max(2, min(cores, _MIN_WORKERS)) or multiprocessing.current_process().daemon:
        return map(attempt, tasks)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This DataLoader will create")  # more than the cores
            loader: Any = DataLoader(
                tasks,  # type: ignore[arg-type]
                batch_size=None,
                collate_fn=attempt,
                in_order=False,  # or the others would wait for a worker with a slow file
                num_workers=count,
                multiprocessing_context=_START_METHOD,
            )
            return iter(loader)
    except OSError:  # such as a sandbox without semaphores
        return map(attempt, tasks)


def _file_size(path: Path) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0
