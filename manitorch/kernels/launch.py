"""Compiling kernels, and running them on torch's own threads.

Kernels are serial and release the GIL. Numba's thread pool stays out of it: depending on its
layer it aborts in a forked ``DataLoader`` worker or when two Python threads enter it.
"""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from torch import Tensor

_THREADS_FROM = 50_000  # values; less work than this is done before a second thread wakes
_PIECE_VALUES = 2**22  # each piece hands the GIL over, so only long work is split for balance
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

try:
    # After each torch operation its OpenMP workers spin, and would starve any other threads.
    _openmp_parallel: Any = ctypes.CDLL(torch._C.__file__).GOMP_parallel
except (OSError, AttributeError):
    _openmp_parallel = None


def kernel(function: Callable[..., Any], *, reorder: bool = True) -> Any:
    """Compile on first call. ``reorder`` lets sums vectorize; NaN and infinity still work."""
    flags = {"reassoc", "contract", "nsz"} if reorder else False
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(**options)(function)


def strict_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that rounds each operation as written."""
    return kernel(function, reorder=False)


def launch(function: Callable[..., None], rows: int, row_values: int, *arguments: Any) -> None:
    """Call ``function(start, stop, *arguments)`` over all rows. Tensors arrive as arrays."""
    arrays = [a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments]
    threads = min(torch.get_num_threads(), rows)
    if threads <= 1 or rows * row_values < _THREADS_FROM:
        function(0, rows, *arrays)
        return
    step = -(-rows // (threads * min(max(rows * row_values // (threads * _PIECE_VALUES), 1), 4)))
    starts = iter(range(0, rows, step))
    failures: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for start in starts:
                function(start, min(start + step, rows), *arrays)
        except BaseException as failure:  # nothing can propagate through a C caller
            failures.append(failure)

    if _openmp_parallel is not None:
        _openmp_parallel(_Task(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if failures:
        raise failures[0]
    work(None)  # whatever an interrupted callback left over
