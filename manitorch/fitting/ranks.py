"""The processes that fit one bank together. Alone, every operation hands its input back.

Ranks stay in step because each decision rests on values that were reduced or broadcast here.
Tensors must be on the manifold's device, since NCCL takes none from the CPU. Python objects must
hold only CPU tensors, since any other would be unpickled onto its sender's GPU.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from manitorch.core import devices

# torch imports distributed.nn during a fit, and that binds the live group into default arguments.
# Such a group is never freed, and its threads can abort the process at exit. So import it first.
if dist.is_available() and not dist.is_initialized():
    import torch.distributed.nn


class Ranks:
    """Collective operations over a ``torch.distributed`` process group, or over none."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError("group must be a process group, such as torch.distributed.group.WORLD")
        self._group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    def all_reduce(self, values: Tensor) -> Tensor:
        """The sum over all ranks. ``values`` may be overwritten."""
        if self.size > 1:
            values = values.contiguous()
            dist.all_reduce(values, group=self._group)
        return values

    def count(self, rows: Tensor) -> int:
        """How many rows all ranks have together."""
        if self.size == 1:
            return len(rows)
        return int(self.all_reduce(rows.new_full((), len(rows), dtype=torch.long)))

    def mean(self, values: Tensor) -> float:
        """The mean of all ranks' values together, or 0 if there are none."""
        return float(self.total(values)) / max(self.count(values), 1)

    def total(self, values: Tensor) -> Tensor:
        """The sum of all ranks' values together, as a tensor on the device."""
        return self.all_reduce(values.sum(dtype=devices.sum_type(values)))

    def broadcast(self, values: Tensor) -> Tensor:
        """The first rank's values, so that machines that round differently do not drift apart."""
        if self.size > 1:
            values = values.clone(memory_format=torch.contiguous_format)
            dist.broadcast(values, group=self._group, group_src=0)
        return values

    def all_gather(self, rows: Tensor) -> Tensor:
        """All ranks' rows, in the order of the ranks. Their numbers may differ."""
        if self.size == 1:
            return rows
        counts = rows.new_zeros(self.size, dtype=torch.long)
        counts[self.rank] = len(rows)
        sizes = self.all_reduce(counts).tolist()
        gathered = rows.new_zeros(sum(sizes), *rows.shape[1:])
        gathered.split(sizes)[self.rank].copy_(rows)
        return self.all_reduce(gathered)

    def all_gather_object(self, item: Any) -> list[Any]:
        """One small Python object from each rank."""
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item, group=self._group)
        return items

    def require_same(self, settings: Any) -> None:
        """Refuse a fit whose ranks would not stay in step."""
        if any(other != settings for other in self.all_gather_object(settings)):
            raise ValueError(
                "the ranks differ in their arguments; only signals and labels may differ"
            )

    @contextlib.contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """Run local work. If it fails on one rank it raises on all, so that none waits forever."""
        try:
            yield
        except Exception as error:
            self.all_gather_object(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.all_gather_object(None)):
            if failure is not None:
                raise ValueError(f"rank {rank} failed with {failure}")
