"""Which code a device runs, and the modes that a public call runs under."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

_KERNEL_DEVICES = ("cpu",)


def has_kernels(device: torch.device) -> bool:
    """Whether a Numba kernel may stand in for its torch twin, given that no gradient is needed."""
    return device.type in _KERNEL_DEVICES


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Keep the module's own precision inside a caller's autocast region."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """No graph and no autocast, with ordinary tensors even inside ``torch.inference_mode()``."""
    with torch.inference_mode(False), torch.no_grad(), no_autocast(device):
        yield


def owned(tensor: Tensor) -> Tensor:
    """A copy for a module to keep, which autograd may use wherever it was made."""
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)
