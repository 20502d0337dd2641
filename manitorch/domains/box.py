"""The box of parameters that a manifold is defined on (the paper's Lambda)."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor, require_count, require_finite

Bounds = tuple[float, float]
_LEAST_STEPS = 64  # numbers that a float type must have within each range
_TOUCHING = 1e-3  # of a range; a descent may stop this far short of a bound
PROBES = 64  # points of ``spread`` that stay on the device, for checks and estimates


class Domain(nn.Module):
    """A box of named parameters, some of which may wrap round.

    Args:
        bounds: maps each name to ``(low, high)``, in the order of the parameter vector.
        periodic: the names for which ``high`` is the same point as ``low``.

    Example:
        >>> domain = Domain({"hour": (0, 24), "gain": (1, 2)}, periodic=["hour"])
        >>> domain.wrap(torch.tensor([[25.0, 3.0]]))
        tensor([[1., 2.]])
        >>> domain.difference(torch.tensor([1.0, 2.0]), torch.tensor([23.0, 1.0]))
        tensor([2., 1.])
    """

    low: Tensor
    high: Tensor
    wraps: Tensor
    _width: Tensor
    _period: Tensor  # the width of periodic parameters, and 0 for the others
    _seam: Tensor  # ``high`` of periodic parameters, and infinity for the others
    _walls: Tensor  # the bounds that stop a step, which periodic parameters have not
    _probes: Tensor

    def __init__(self, bounds: Mapping[str, Bounds], periodic: Iterable[str] = ()) -> None:
        super().__init__()
        if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
            raise TypeError("bounds must map names to (low, high), such as {'angle': (0, 1)}")
        if not bounds:
            raise ValueError("bounds is empty; give at least one parameter a (low, high) range")
        self.bounds = {name: checked_bounds(name, pair) for name, pair in bounds.items()}
        self.names = tuple(bounds)
        wrapping = {periodic} if isinstance(periodic, str) else set(periodic)
        if unknown := wrapping - set(self.names):
            raise ValueError(f"periodic names {sorted(unknown)} are not among {list(self.names)}")
        self.periodic = tuple(name for name in self.names if name in wrapping)
        device = torch.empty(0).device  # torch 2.9's get_default_device fails once it was reset
        # Bounds are needed as numbers, which the meta device cannot hold.
        self._place(torch.device("cpu") if device.type == "meta" else device, None)

    def _place(self, device: torch.device, dtype: torch.dtype | None) -> None:
        with torch.inference_mode(False):
            low, high = torch.tensor(list(self.bounds.values()), device="cpu", dtype=dtype).T
            wraps = torch.tensor([name in self.periodic for name in self.names], device="cpu")
            width, seam = high - low, torch.where(wraps, high, torch.inf)
            walls = [low.masked_fill(wraps, -torch.inf), high.masked_fill(wraps, torch.inf)]
            buffers = {"low": low, "high": high, "wraps": wraps, "_width": width, "_seam": seam}
            buffers |= {"_period": width * wraps, "_walls": torch.stack(walls)}
            buffers["_probes"] = low + _even_sequence(PROBES, len(self)).to(low) * width
            for name, values in buffers.items():
                own = values.to(device, copy=True).contiguous()
                self.register_buffer(name, own, persistent=False)
        least = _LEAST_STEPS * torch.finfo(low.dtype).eps
        self._unresolved = [
            name for name, (a, b) in self.bounds.items() if b - a < least * max(abs(a), abs(b))
        ]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Domain":
        # A cast from float32 would keep its rounding, and a period would no longer be 2 pi.
        moved = fn(self.low)
        if moved is not self.low:
            self._place(moved.device, moved.dtype)
        return self

    def __len__(self) -> int:
        return len(self.names)

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}=({low:.4g}, {high:.4g}){' periodic' * (name in self.periodic)}"
            for name, (low, high) in self.bounds.items()
        )

    @property
    def width(self) -> Tensor:
        """``high - low``, of shape ``(d,)``."""
        return self._resolved_width().clone()

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """``(n, d)`` uniform draws. Without a generator they are fresh on each call."""
        n = require_count(n, "n", minimum=0)
        if generator is None:
            generator = torch.Generator()
            generator.seed()
        elif not isinstance(generator, torch.Generator):
            raise TypeError("generator must be such as torch.Generator().manual_seed(0)")
        unit = torch.rand(
            n, len(self), generator=generator, device=generator.device, dtype=self.low.dtype
        )
        return self.wrap(self.low + unit.to(self.low.device) * self._resolved_width())

    def grid(self, shape: int | Sequence[int]) -> Tensor:
        """The cell centres of a regular grid, last parameter fastest.

        ``shape`` is a count per parameter, or a total to be factored as evenly as it allows,
        with the larger counts first.
        """
        if not isinstance(shape, Sequence):
            shape = _even_factors(require_count(shape, "shape"), len(self))
        if len(shape) != len(self):
            raise ValueError(f"shape {tuple(shape)} needs one count for each of {self.names}")
        counts = [require_count(count, "shape") for count in shape]
        like: dict[str, Any] = {"device": self.low.device, "dtype": self.low.dtype}
        axes = [(torch.arange(count, **like) + 0.5) / count for count in counts]
        return self.low + torch.cartesian_prod(*axes).reshape(-1, len(self)) * self.width

    def wrap(self, params: Tensor) -> Tensor:
        """Bring ``(..., d)`` parameters into the box: periodic ones wrap, the others clamp."""
        params, width = as_tensor(params, "params").to(self.low), self._resolved_width()
        if self.periodic:
            params = params.clamp(*self._walls)
            turns = (params.detach() - self.low).div_(width, rounding_mode="floor")
            params = params.addcmul(turns, self._period, value=-1)
            params = torch.where(params >= self._seam, self.low, params)
        return params.clamp(self.low, self.high)

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """``to - start``, the short way round on periodic parameters."""
        step = as_tensor(to, "to").to(self.low) - as_tensor(start, "start").to(self.low)
        turns = (step.detach() / self._resolved_width()).round_()
        return step.addcmul(turns, self._period, value=-1)

    # From here on, the methods are for the package's own algorithms.

    def spread(self, n: int) -> Tensor:
        """``n`` fixed points that fill the box evenly in any number of dimensions."""
        width = self._resolved_width()
        if n <= PROBES:
            return self._probes[:n].clone()
        return self.low + _even_sequence(n, len(self)).to(self.low) * width

    def advanced(self, params: Tensor, step: Tensor) -> Tensor:
        """The end of a step, which bounds stop. Periodic parameters are left to ``wrap``."""
        return (params + step).clamp_(*self._walls)

    def blocked(self, params: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters sit on a bound that a descent against ``gradient`` would cross."""
        return params == torch.where(gradient > 0, self._walls[0], self._walls[1])

    def on_a_bound(self, params: Tensor) -> Tensor:
        """Which rows of parameters a bound has stopped, or all but."""
        return ((params[:, None] - self._walls).abs() <= _TOUCHING * self._width).flatten(1).any(1)

    def checked_inside(self, params: Tensor) -> Tensor:
        """``wrap``, which here refuses to clamp by more than rounding."""
        wrapped = self.wrap(params)
        outside = ((wrapped - params).abs() > 1e-4 * self.width) & ~self.wraps
        if len(found := outside.nonzero()):
            row, axis = found[0].tolist()
            name = self.names[axis]
            raise ValueError(
                f"params[{row}] has {name}={float(params[row, axis]):g}, outside "
                f"{self.bounds[name]}; check its units, or widen the domain"
            )
        return wrapped

    def checked_rows(self, params: Any, name: str = "params") -> Tensor:
        """User parameters as a finite ``(B, d)`` tensor of this domain's device and type."""
        rows = as_tensor(params, name).to(self.low)
        if rows.ndim != 2 or rows.shape[1] != len(self):
            raise ValueError(
                f"{name} must have shape (B, {len(self)}), a column for each of {self.names}; "
                f"got {tuple(rows.shape)}"
            )
        require_finite(rows, name)
        return rows

    def _resolved_width(self) -> Tensor:
        # Checked on use and not at construction, which comes before any call of ``.double()``.
        if self._unresolved:
            name = self._unresolved[0]
            raise ValueError(
                f"{self.low.dtype} cannot tell values of {name!r} apart in {self.bounds[name]}; "
                "subtract their offset, or call .double() on the manifold"
            )
        return self._width


def checked_bounds(name: str, pair: Any, if_fixed: str = "leave a fixed parameter out") -> Bounds:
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


def _even_sequence(n: int, dimensions: int) -> Tensor:
    """Points of the unit cube, by a recurrence on powers of the generalized golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -torch.arange(1, dimensions + 1, device="cpu", dtype=torch.float64)
    return (0.5 + torch.arange(n, device="cpu")[:, None] * steps) % 1


def _even_factors(total: int, parts: int) -> tuple[int, ...]:
    if parts == 1 or total == 1:
        return (total,) + (1,) * (parts - 1)
    smallest = (k for k in range(1, round(total ** (1 / parts)) + 1) if total % k == 0)
    options = (sorted((*_even_factors(total // k, parts - 1), k), reverse=True) for k in smallest)
    return tuple(min(options, key=sum))
