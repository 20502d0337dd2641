"""Compiling kernels, and running them on torch's own threads.

Kernels are serial and release the GIL. Numba's thread pool is not used: depending on its
threading layer, it aborts in a forked ``DataLoader`` worker or when two Python threads enter it.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from torch import Tensor

from manitorch.kernels import threads
from manitorch.kernels.cache import KernelCache
from manitorch.kernels.dispatch import NotCompiledError, waits_for_compiler

_MIN_THREADED_VALUES = 150_000  # less work is finished before a second thread wakes up
_MIN_TASK_VALUES = 2**22  # each task takes the GIL, so only long work is split to balance load
_MAX_TASKS_PER_THREAD = 4


def kernel(function: Callable[..., Any], *, reorder: bool = True, allocates: bool = True) -> Any:
    """Compile when needed. ``reorder`` lets sums vectorize; NaN and infinity still work."""
    flags = {"reassoc", "contract", "nsz"} if reorder else False
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}
    options["forceinline"] = True  # a call would count the references to every array it is given
    options["_nrt"] = allocates  # Numba's runtime, which counts references
    dispatcher = numba.njit(**options)(function)
    cache = None
    with contextlib.suppress(Exception):  # such as no writable folder for the cache
        dispatcher._cache = cache = KernelCache(function)  # noqa: SLF001 (Numba has no public way)

    def load_or_compile(*arguments: Any) -> Any:
        """Numba calls this when Python, and not another kernel, brings new types of arguments."""
        if not waits_for_compiler():
            signature = tuple(map(numba.typeof, arguments))
            if not (cache and cache.find_or_request(signature, dispatcher.targetctx)):
                raise NotCompiledError(function.__name__)
        return type(dispatcher)._compile_for_args(dispatcher, *arguments)  # noqa: SLF001

    dispatcher._compile_for_args = load_or_compile  # noqa: SLF001
    return dispatcher


def strict_kernel(function: Callable[..., Any]) -> Any:
    """A kernel without fast-math, which rounds each operation as it is written."""
    return kernel(function, reorder=False)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel for inner loops, which neither makes nor returns an array.

    It then counts no references to its views, which would cost as much as a little arithmetic.
    """
    return kernel(function, allocates=False)


def with_arrays(fields: Any) -> Any:
    """A copy of a named tuple in which each tensor is an array."""
    return fields._make(map(_as_argument, fields))


def _as_argument(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (value.detach() if value.requires_grad else value).contiguous().numpy()


def launch(function: Callable[..., Any], rows: int, row_values: int, *arguments: Any) -> list[Any]:
    """Call ``function(start, stop, *arguments)`` over all rows, and list its results in order.

    Tensors arrive as arrays.
    """
    arrays = [_as_argument(argument) for argument in arguments]
    count = _thread_count(rows, row_values)
    if count == 1:
        return [function(0, rows, *arrays)]
    tasks_per_thread = rows * row_values // (count * _MIN_TASK_VALUES)
    step = math.ceil(rows / (count * min(max(tasks_per_thread, 1), _MAX_TASKS_PER_THREAD)))
    bounds = [(start, min(start + step, rows)) for start in range(0, rows, step)]
    return threads.run_tasks([functools.partial(function, *own, *arrays) for own in bounds])


def launch_dynamic(
    function: Callable[..., None], rows: int, row_values: int, *arguments: Any
) -> None:
    """For rows of uneven cost: each thread calls ``function(counter, *arguments)``.

    That takes one ``next_row(counter)`` after another, until none is left.
    """
    task = functools.partial(function, np.zeros(1, np.int64), *map(_as_argument, arguments))
    count = _thread_count(rows, row_values)
    if count == 1:
        task()
    else:
        threads.run_tasks([task] * count)


@intrinsic
def next_row(_: Any, counter: Any) -> Any:
    """The counter's value, which is then incremented atomically."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.make_array(counter)(context, builder, values[0]).data
        one = context.get_constant(signature.return_type, 1)
        return builder.atomic_rmw("add", pointer, one, "monotonic")

    return counter.dtype(counter), generate


def _thread_count(rows: int, row_values: int) -> int:
    return 1 if rows * row_values < _MIN_THREADED_VALUES else min(threads.usable_count(), rows)
