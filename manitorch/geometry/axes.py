"""The geometry of a box of named parameters: its bounds, its seams and its steps.

Algorithms move through a domain by steps, and never add to parameters themselves. Here a step is
a difference along an ordinary axis, and the logarithm of a ratio along a logarithmic one.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor, require_count, require_finite
from manitorch.geometry.sequences import golden_ratio_sequence

Bounds = tuple[float, float]
_LEAST_STEPS = 64  # numbers that a float type must have within each range
PROBES = 64  # evenly spread points that stay on the device, for checks and estimates


class Axes(nn.Module):
    """The part of a ``Domain`` that no constraint changes."""

    low: Tensor
    high: Tensor
    is_periodic: Tensor
    _logs: Tensor
    _extent: Tensor
    _period: Tensor  # the width of periodic parameters, and 0 for the others
    _seam: Tensor  # ``high`` of periodic parameters, and infinity for the others
    _walls: Tensor  # the bounds that stop a step, which periodic parameters have not
    _probes: Tensor

    def __init__(
        self, bounds: Mapping[str, Bounds], periodic: Iterable[str], log: Iterable[str]
    ) -> None:
        super().__init__()
        if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
            raise TypeError("bounds must map names to (low, high), such as {'angle': (0, 1)}")
        if not bounds:
            raise ValueError("bounds is empty; give at least one parameter a (low, high) range")
        self.bounds = {name: check_bounds(name, pair) for name, pair in bounds.items()}
        self.names = tuple(bounds)
        self.periodic, self.log = self._among("periodic", periodic), self._among("log", log)
        for name in self.log:
            if self.bounds[name][0] <= 0:
                raise ValueError(
                    f"{name!r} is logarithmic, so its bounds must lie above 0, got "
                    f"{self.bounds[name]}; start it at the smallest value that matters"
                )
            if name in self.periodic:
                raise ValueError(f"{name!r} cannot be both periodic and logarithmic")
        device = torch.empty(0).device  # torch 2.9's get_default_device fails once it was reset
        # Bounds are needed as numbers, which the meta device cannot hold.
        self._place(torch.device("cpu") if device.type == "meta" else device, None)

    def _among(self, option: str, names: Iterable[str]) -> tuple[str, ...]:
        chosen = {names} if isinstance(names, str) else set(names)
        if unknown := chosen - set(self.names):
            raise ValueError(f"{option} names {sorted(unknown)} are not among {list(self.names)}")
        return tuple(name for name in self.names if name in chosen)

    def _place(self, device: torch.device, dtype: torch.dtype | None) -> None:
        with torch.inference_mode(False):
            low, high = torch.tensor(list(self.bounds.values()), device="cpu", dtype=dtype).T
            kinds = [(name in self.periodic, name in self.log) for name in self.names]
            wraps, logs = torch.tensor(kinds, device="cpu").T
            extent = torch.where(logs, high.log() - low.log(), high - low)
            walls = [low.masked_fill(wraps, -torch.inf), high.masked_fill(wraps, torch.inf)]
            buffers = {
                "low": low,
                "high": high,
                "is_periodic": wraps,
                "_logs": logs,
                "_extent": extent,
            }
            buffers |= {"_period": extent * wraps, "_seam": torch.where(wraps, high, torch.inf)}
            buffers |= {"_walls": torch.stack(walls), **self._own_buffers(low)}
            for name, values in buffers.items():
                own = values.to(device, copy=True).contiguous()
                self.register_buffer(name, own, persistent=False)
            self._unresolved: list[str] = []
            probes = self._at(golden_ratio_sequence(PROBES, len(self)).to(self.low))
            self.register_buffer("_probes", probes, persistent=False)
        info = torch.finfo(low.dtype)
        self._unresolved = [
            name
            for name, (a, b) in self.bounds.items()
            if b - a < _LEAST_STEPS * info.eps * max(abs(a), abs(b))
            or (name in self.log and a < max(info.tiny, b / info.max))
        ]

    def _own_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A cast from float32 would keep its rounding, and a period would no longer be 2 pi.
        if (moved := fn(self.low)).is_complex():
            raise TypeError("parameters are real; call .double() for complex128 signals")
        if moved is not self.low:
            self._place(moved.device, moved.dtype)
        return self

    def __len__(self) -> int:
        return len(self.names)

    def extra_repr(self) -> str:
        ranges = [
            f"{name}=({low:.4g}, {high:.4g})"
            + " periodic" * (name in self.periodic)
            + " log" * (name in self.log)
            for name, (low, high) in self.bounds.items()
        ]
        return ", ".join(ranges)

    @property
    def width(self) -> Tensor:
        """``high - low``, of shape ``(d,)``."""
        self._resolved_extent()
        return self.high - self.low

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The step ``to - start``: the short way round if periodic, the log of a ratio if log."""
        to, start = as_tensor(to, "to").to(self.low), as_tensor(start, "start").to(self.low)
        step = self._plain_step(to, start)
        turns = (step.detach() / self._resolved_extent()).round_()
        return step.addcmul(turns, self._period, value=-1)

    # From here on, the methods are for the package's own algorithms.

    @property
    def extent(self) -> Tensor:
        """The ``(d,)`` steps that cross the box. Not to be changed in place."""
        return self._resolved_extent()

    def lattice_shape(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
        """The ``grid`` shape of at most ``count`` cells that is most even at these ``speeds``.

        With it come the steps across a cell. Both they and the speeds are on the CPU.
        """
        extent, shape = self.extent.cpu().to(speeds), [1] * len(self)
        lengths = (extent * speeds).tolist()
        for _ in range(count):
            cells = math.prod(shape)
            if not (free := [a for a, n in enumerate(shape) if cells + cells // n <= count]):
                break
            shape[max(free, key=lambda axis: lengths[axis] / (shape[axis] + 0.5))] += 1
        return shape, extent / extent.new_tensor(shape)

    def to_step_derivatives(self, params: Tensor, slopes: Tensor) -> Tensor:
        """Turn ``(B, d, n)`` derivatives in the parameters into ones along steps, in place."""
        return slopes.mul_(params.where(self._logs, 1)[..., None]) if self.log else slopes

    def span(self, to: Tensor, start: Tensor) -> Tensor:
        """How much the parameters themselves differ between two points of a ``straddle``."""
        return torch.where(self._logs, to - start, self.difference(to, start))

    def blocked(self, params: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters sit on a bound that a descent against ``gradient`` would cross."""
        return params == torch.where(gradient > 0, self._walls[0], self._walls[1])

    def room(self, params: Tensor) -> Tensor:
        """``(B, 2 d)``: how far a step may go up each axis, and then down, within the bounds."""
        unit = self._unit(params)
        sides = torch.stack([1 - unit, unit], dim=1) * self.extent
        return sides.masked_fill_(self.is_periodic, torch.inf).flatten(1)

    def check_params(self, params: Any, name: str = "params") -> Tensor:
        """User parameters as a finite ``(B, d)`` tensor of this domain's device and type."""
        rows = as_tensor(params, name).to(self.low)
        if rows.ndim != 2 or rows.shape[1] != len(self):
            raise ValueError(
                f"{name} must have shape (B, {len(self)}), a column for each of {self.names}; "
                f"got {tuple(rows.shape)}"
            )
        require_finite(rows, name)
        return rows

    def _checked_shape(self, shape: Sequence[int]) -> list[int]:
        if len(shape) != len(self):
            raise ValueError(f"shape {tuple(shape)} needs one count for each of {self.names}")
        return [require_count(count, "shape") for count in shape]

    def _plain_end(self, params: Tensor, step: Tensor) -> Tensor:
        if not self.log:
            return params + step
        return torch.where(self._logs, params * step.exp(), params + step)

    def _plain_step(self, to: Tensor, start: Tensor) -> Tensor:
        if not self.log:
            return to - start
        ratio = to.where(self._logs, 1) / start.where(self._logs, 1)
        return torch.where(self._logs, ratio.log(), to - start)

    def _at(self, unit: Tensor) -> Tensor:
        """The parameters of points of the unit cube. Uniform points give uniform parameters."""
        return self._plain_end(self.low, unit * self._resolved_extent())

    def _unit(self, params: Tensor) -> Tensor:
        return self._plain_step(params.detach(), self.low) / self._resolved_extent()

    def _boxed(self, params: Tensor) -> Tensor:
        extent = self._resolved_extent()
        if self.periodic:
            params = params.clamp(*self._walls)
            turns = (params.detach() - self.low).div_(extent, rounding_mode="floor")
            params = params.addcmul(turns, self._period, value=-1)
            params = torch.where(params >= self._seam, self.low, params)
        return params.clamp(self.low, self.high)

    def _resolved_extent(self) -> Tensor:
        # Checked on use and not at construction, which comes before any call of ``.double()``.
        if self._unresolved:
            name = self._unresolved[0]
            raise ValueError(
                f"{self.low.dtype} cannot tell values of {name!r} apart in {self.bounds[name]}; "
                "subtract their offset, or call .double() on the manifold"
            )
        return self._extent


def check_bounds(name: str, pair: Any, if_fixed: str = "leave a fixed parameter out") -> Bounds:
    """``(low, high)`` as two finite floats in rising order. ``if_fixed`` advises on equal ones."""
    try:
        low, high = (float(bound) for bound in pair)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the bounds of {name!r} must be (low, high), got {pair!r}") from error
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"the bounds of {name!r} must be finite, got ({low}, {high})")
    if low >= high:
        remedy = "swap them" if low > high else if_fixed
        raise ValueError(f"the bounds of {name!r} need low < high, got ({low}, {high}); {remedy}")
    return low, high
