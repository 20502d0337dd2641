"""Running tasks on torch's own threads, while those are not held up by other work.

After each torch operation its OpenMP workers spin, and would starve the threads of any other pool.
They also spin at the end of each parallel region, until all have arrived. If another process holds
a core, that often takes a time slice of the scheduler, which is longer than most regions.
"""

import contextlib
import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

# In seconds. Threads are paused once they have lost this much time against a single one, after
# their gains. It is more than an idle core takes to wake.
_MAX_LOSS = 0.006
# A pause doubles until the threads gain as much again, so that trying them costs little.
_MIN_PAUSE = 0.5
_MAX_PAUSE = 16.0

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

try:
    _library = ctypes.CDLL(torch._C.__file__)
    _openmp_parallel: Any = _library.GOMP_parallel
    # Unlike ``torch.set_num_threads``, this holds for the calling thread alone.
    _set_thread_count: Any = _library.omp_set_num_threads
except (OSError, AttributeError):
    _openmp_parallel = _set_thread_count = None


class _Contention:
    """Compares the time of parallel regions with the time that one thread would have taken."""

    def __init__(self) -> None:
        self._loss = self._gain = self._paused_until = 0.0
        self._pause = _MIN_PAUSE

    @property
    def is_high(self) -> bool:
        return time.monotonic() < self._paused_until

    def record(self, seconds: float, serial_seconds: float) -> None:
        self._loss = max(self._loss + seconds - serial_seconds, 0)
        self._gain += serial_seconds - seconds
        if self._gain > _MAX_LOSS:
            self._pause = _MIN_PAUSE
        if self._loss > _MAX_LOSS:
            self._paused_until = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, _MAX_PAUSE)
            self._loss = self._gain = 0.0


_contention = _Contention()


def usable_count() -> int:
    """The number of torch's threads, or 1 while they do not pay."""
    return 1 if _contention.is_high else torch.get_num_threads()


@contextlib.contextmanager
def serial_if_contended() -> Iterator[None]:
    """For a short call of many small operations: torch too then uses the ``usable_count``."""
    count = torch.get_num_threads()
    if _set_thread_count is None or usable_count() == count:
        yield
        return
    _set_thread_count(1)
    try:
        yield
    finally:
        _set_thread_count(count)


def run_tasks(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of tasks that release the GIL. Each thread takes the next one that is left."""
    pending = iter(range(len(tasks)))
    results: list[Any] = [None] * len(tasks)
    cpu_seconds = [0.0] * len(tasks)
    failures: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for index in pending:
                cpu_start = time.thread_time()
                results[index] = tasks[index]()
                cpu_seconds[index] = time.thread_time() - cpu_start
        except BaseException as failure:  # an exception cannot pass through C code
            failures.append(failure)

    count = torch.get_num_threads()
    start = time.perf_counter()
    if _openmp_parallel is not None:
        _openmp_parallel(_Callback(work), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            pool.map(work, range(count))
    work(None)  # runs any tasks that an interrupted callback skipped
    if failures:
        raise failures[0]
    _contention.record(time.perf_counter() - start, sum(cpu_seconds))
    return results
