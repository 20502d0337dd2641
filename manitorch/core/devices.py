"""Properties of devices, and the autograd and autocast modes in which a public call runs.

On a GPU, the time of small work goes to kernel launches and host syncs. Code for it therefore does
a little more arithmetic wherever that saves either.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

_HOSTS = ("cpu",)  # tests empty this, to run the code of other devices on the CPU
_usable_memory: ContextVar[dict[torch.device, int]] = ContextVar("usable_memory")


def sync_is_free(device: torch.device) -> bool:
    """Whether the host can read a value of the device without stalling it."""
    return device.type in _HOSTS


def sum_type(values: Tensor) -> torch.dtype:
    """The dtype for long sums: float64 on the CPU only, since other devices may lack it."""
    return torch.float64 if values.is_cpu else values.dtype


def free_cuda_memory(device: torch.device) -> int:
    """The bytes that torch could still allocate. The driver is asked once in a ``public_call``."""
    usable = _usable_memory.get({})
    if device not in usable:
        usable[device] = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return usable[device] - torch.cuda.memory_allocated(device)


def public_call(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """The context of a user's call. It turns autocast off, and caches the GPU's memory size."""
    return _no_autocast(device) if torch.compiler.is_compiling() else _eager_call(device)


@contextlib.contextmanager
def no_grad_call(device: torch.device) -> Iterator[None]:
    """A ``public_call`` without gradients. It leaves inference mode, so results can be cached."""
    with torch.inference_mode(False), torch.no_grad(), public_call(device):
        yield


def detached_copy(tensor: Tensor) -> Tensor:
    """A copy for a module to keep, which autograd can use even if it is made in inference mode."""
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def _eager_call(device: torch.device) -> Iterator[None]:
    token = _usable_memory.set(_usable_memory.get({}))
    try:
        with _no_autocast(device):
            yield
    finally:
        _usable_memory.reset(token)


def _no_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
