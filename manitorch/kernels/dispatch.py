"""The one place that chooses between a Numba kernel and its torch reference implementation."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.tracing import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def has_kernels(device: torch.device) -> bool:
    """Whether kernels can read the tensors of this device. They cannot be traced."""
    return devices.sync_is_free(device) and not is_traced()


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
    """

    def decorate(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(reference)
        def dispatch(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            tensors = [value for value in args if isinstance(value, Tensor)]
            if has_kernels(tensors[0].device) and (when is None or when(*args, **kwargs)):
                return load(name)(*args, **kwargs)
            return reference(*args, **kwargs)

        return dispatch

    return decorate
