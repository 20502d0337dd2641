"""Refuses work that would not fit in memory before it starts, not when an allocation fails."""

import math
import re
from pathlib import Path

import torch

from manitorch.core import devices

_MIN_CHECKED_BYTES = 2**27  # a check reads several files, and less than this fits anywhere
_ROOT = Path("/")


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs more bytes than ``device`` is known to have free."""
    free = free_bytes(device) if needed > _MIN_CHECKED_BYTES else math.inf
    if needed > free:
        raise ValueError(
            f"{what} needs {needed / 1e9:.3g} GB of memory, but {max(free, 0) / 1e9:.3g} GB are "
            f"free on {device}; {remedy}"
        )


def free_bytes(device: torch.device) -> float:
    """An upper bound on what can still be allocated: infinite if the system does not report it."""
    if device.type == "cuda":
        return devices.free_cuda_memory(device)
    if device.type != "cpu":
        return math.inf
    machine = 1024 * (
        _read_number("proc/meminfo", "MemAvailable:") + _read_number("proc/meminfo", "SwapFree:")
    )
    resident = 1024 * _read_number("proc/self/status", "RssAnon:", 0)
    container = min(
        _read_number(f"sys/fs/cgroup/{name}")
        for name in ("memory.max", "memory/memory.limit_in_bytes")
    )
    mapped = 1024 * _read_number("proc/self/status", "VmSize:", 0)
    address_space = _read_number("proc/self/limits", "Max address space")
    return min(machine, container - resident, address_space - mapped)


def _read_number(path: str, label: str = "", default: float = math.inf) -> float:
    """The number after ``label`` in a file of /proc or /sys."""
    try:
        match = re.search(rf"(?m)^{label}\s*(\d+)", (_ROOT / path).read_text())
    except OSError:
        return default
    return int(match[1]) if match else default
