"""Which code a device runs, and the modes that a public call runs under.

On an accelerator, small work costs what its launches cost, and the host's waits for it. So code
there does a little more arithmetic where that saves either.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

_HOSTS = ("cpu",)
_usable_memory: ContextVar[dict[torch.device, int]] = ContextVar("usable_memory")


def sync_is_free(device: torch.device) -> bool:
    """Whether the host can read a value of the device without stalling it."""
    return device.type in _HOSTS


def sum_type(like: Tensor) -> torch.dtype:
    """The type for long sums: float64 on the CPU. Other devices may not have it."""
    return torch.float64 if like.is_cpu else like.dtype


def free_cuda_memory(device: torch.device) -> int:
    """The bytes that torch could still allocate. The driver is asked once in a ``public_call``."""
    usable = _usable_memory.get({})
    if device not in usable:
        usable[device] = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return usable[device] - torch.cuda.memory_allocated(device)


def public_call(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """The scope of one call: the module's own precision, also within a caller's autocast."""
    return _no_autocast(device) if torch.compiler.is_compiling() else _eager_call(device)


@contextlib.contextmanager
def no_grad_call(device: torch.device) -> Iterator[None]:
    """A ``public_call`` without a graph, and with ordinary tensors even in inference mode."""
    with torch.inference_mode(False), torch.no_grad(), public_call(device):
        yield


def detached_copy(tensor: Tensor) -> Tensor:
    """A copy for a module to keep, which autograd may use wherever it was made."""
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def _eager_call(device: torch.device) -> Iterator[None]:
    outer = _usable_memory.set(_usable_memory.get({}))
    try:
        with _no_autocast(device):
            yield
    finally:
        _usable_memory.reset(outer)


def _no_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
