"""The one place that chooses between a Numba kernel and its torch reference implementation.

Compiling a kernel takes longer than a small job does without it. So the reference stands in while
another process compiles, until that has cost so much time that the job is clearly not small.
"""

import functools
import importlib
import os
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.tracing import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# CPU seconds that references may stand in, and so the most that a long job loses. A first result
# needs up to 2, and compiling a job's kernels takes 10 to 30.
_PATIENCE = 4.0
_PAUSE = 30.0  # seconds without a stand-in after which a new job begins, such as a notebook's cell


class NotCompiledError(Exception):
    """Raised by a kernel in place of waiting for the compiler. ``kernel_or_reference`` takes it."""


class _StandIns:
    """The time that the current job has spent in references for want of their kernels."""

    def __init__(self) -> None:
        self._seconds = self._last_end = 0.0

    @property
    def seconds(self) -> float:
        return self._seconds if time.monotonic() - self._last_end < _PAUSE else 0.0

    def run(self, reference: Callable[[], Result]) -> Result:
        """Call it and count its time. References that it calls in turn are not counted twice."""
        before, start = self.seconds, time.thread_time()
        result = reference()
        self._seconds = max(self.seconds, before + time.thread_time() - start)
        self._last_end = time.monotonic()
        return result


_stand_ins = _StandIns()


def waits_for_compiler() -> bool:
    """Whether a kernel that is not in the cache is to be compiled now, by its caller."""
    mode = os.environ.get("MANITORCH_COMPILE") or "background"
    if mode not in ("background", "wait"):
        raise ValueError(f"MANITORCH_COMPILE must be 'background' or 'wait', got {mode!r}")
    return mode == "wait" or _stand_ins.seconds >= _PATIENCE


def kernel_or_reference(kernel: Callable[[], Result], reference: Callable[[], Result]) -> Result:
    """Call ``kernel``, or ``reference`` if that meets code which is not compiled yet.

    ``kernel`` may have done part of its work by then, so it must not write to their inputs.
    """
    try:
        return kernel()
    except NotCompiledError:
        pass  # outside this block, the reference's own errors are not chained to it
    return _stand_ins.run(reference)


def has_kernels(device: torch.device) -> bool:
    """Whether kernels can read the tensors of this device. They cannot be traced."""
    return devices.sync_is_free(device) and not is_traced()


@functools.cache
def load(name: str) -> Any:
    """The function ``"module.function"`` of this package. Numba is imported on first use."""
    module, function = name.split(".")
    return getattr(importlib.import_module(f"manitorch.kernels.{module}"), function)


def with_kernel(
    name: str, when: Callable[..., bool] | None = None
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a torch reference, so that the kernel ``name`` replaces it on the CPU.

    Both take the same arguments, and the first tensor among them decides the device. Kernels give
    no gradients. ``when`` takes those arguments too, and says whether the kernel covers the case.
    The reference also stands in until the kernel is compiled, so it must accept all that the kernel
    does, and neither may write to an argument.
    """

    def decorate(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(reference)
        def dispatch(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            tensors = [value for value in args if isinstance(value, Tensor)]
            if has_kernels(tensors[0].device) and (when is None or when(*args, **kwargs)):
                return kernel_or_reference(
                    lambda: load(name)(*args, **kwargs), lambda: reference(*args, **kwargs)
                )
            return reference(*args, **kwargs)

        return dispatch

    return decorate
