"""Refusing work that memory cannot hold before it starts, and not when an allocator gives up."""

import math
import re
from pathlib import Path

import torch

from manitorch.core import devices

_WORTH_ASKING = 2**27  # bytes; asking takes a few file reads, and less than this fits anywhere
_SYSTEM = Path("/")


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs more bytes than ``device`` is known to have free."""
    if needed > _WORTH_ASKING and needed > (free := free_bytes(device)):
        raise ValueError(
            f"{what} needs {needed / 1e9:.3g} GB of memory, but {max(free, 0) / 1e9:.3g} GB are "
            f"free on {device}; {remedy}"
        )


def free_bytes(device: torch.device) -> float:
    """An upper bound on what can still be allocated: infinite where the system does not tell."""
    if device.type == "cuda":
        return devices.free_cuda_memory(device)
    if device.type != "cpu":
        return math.inf
    machine = 1024 * (
        _number("proc/meminfo", "MemAvailable:") + _number("proc/meminfo", "SwapFree:")
    )
    held = 1024 * _number("proc/self/status", "RssAnon:", 0)
    container = min(
        _number(f"sys/fs/cgroup/{name}") for name in ("memory.max", "memory/memory.limit_in_bytes")
    )
    mapped = 1024 * _number("proc/self/status", "VmSize:", 0)
    return min(machine, container - held, _number("proc/self/limits", "Max address space") - mapped)


def _number(path: str, label: str = "", unknown: float = math.inf) -> float:
    """The number after ``label`` in one of Linux's files."""
    try:
        found = re.search(rf"(?m)^{label}\s*(\d+)", (_SYSTEM / path).read_text())
    except OSError:
        return unknown
    return int(found[1]) if found else unknown
