"""The box of parameters that a manifold is defined on (the paper's Lambda).

Algorithms move through a domain by steps, and never add to parameters themselves. Here a step is
a difference along an ordinary axis, and the logarithm of a ratio along a logarithmic one.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor, require_count, require_finite
from manitorch.domains import constraint
from manitorch.domains.evenness import cell_centres, even_factors, even_sequence, sobol_sequence

Bounds = tuple[float, float]
_LEAST_STEPS = 64  # numbers that a float type must have within each range
_TOUCHING = 1e-3  # of a range; a descent may stop this far short of a bound
_MOST_DRAWS = 2**22  # at once, of which a constraint keeps some
PROBES = 64  # points of ``spread`` that stay on the device, for checks and estimates


class Domain(nn.Module):
    """A box of named parameters, or the part of one that a constraint allows.

    Args:
        bounds: maps each name to ``(low, high)``, in the order of the parameter vector.
        periodic: the names for which ``high`` is the same point as ``low``.
        log: the names that are drawn, spaced and stepped by ratios. They keep their own units.
        where: maps ``(B, d)`` parameters to ``(B,)`` booleans. No sample or result lies where it
            is false.

    Example:
        >>> domain = Domain({"hour": (0, 24), "gain": (1, 2)}, periodic=["hour"])
        >>> domain.wrap(torch.tensor([[25.0, 3.0]]))
        tensor([[1., 2.]])
        >>> domain.difference(torch.tensor([1.0, 2.0]), torch.tensor([23.0, 1.0]))
        tensor([2., 1.])
        >>> Domain({"seconds": (0.1, 1000)}, log=["seconds"], where=lambda p: p[:, 0] > 1).grid([2])
        tensor([[100.0000]])
    """

    low: Tensor
    high: Tensor
    wraps: Tensor
    _logs: Tensor
    _extent: Tensor
    _period: Tensor  # the width of periodic parameters, and 0 for the others
    _seam: Tensor  # ``high`` of periodic parameters, and infinity for the others
    _walls: Tensor  # the bounds that stop a step, which periodic parameters have not
    _probes: Tensor
    _surveyed: tuple[Tensor, float] | None

    def __init__(
        self,
        bounds: Mapping[str, Bounds],
        periodic: Iterable[str] = (),
        *,
        log: Iterable[str] = (),
        where: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
            raise TypeError("bounds must map names to (low, high), such as {'angle': (0, 1)}")
        if not bounds:
            raise ValueError("bounds is empty; give at least one parameter a (low, high) range")
        if where is not None and not callable(where):
            raise TypeError("where must be a function, such as lambda p: p[:, 1] < p[:, 0]")
        self.bounds = {name: checked_bounds(name, pair) for name, pair in bounds.items()}
        self.names = tuple(bounds)
        self.periodic, self.log = self._among("periodic", periodic), self._among("log", log)
        self.where = where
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
        if where is not None:
            try:
                self._survey()
            except RuntimeError as error:  # it may hold tensors of a later device or type
                if "ambiguous" in str(error):
                    raise ValueError(
                        "where must join conditions by & and |, not by words"
                    ) from error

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
            buffers = {"low": low, "high": high, "wraps": wraps, "_logs": logs, "_extent": extent}
            buffers |= {"_period": extent * wraps, "_seam": torch.where(wraps, high, torch.inf)}
            buffers |= {"_walls": torch.stack(walls), **self._own_buffers(low)}
            for name, values in buffers.items():
                own = values.to(device, copy=True).contiguous()
                self.register_buffer(name, own, persistent=False)
            self._unresolved: list[str] = []
            probes = self._at(even_sequence(PROBES, len(self)).to(self.low))
            self.register_buffer("_probes", probes, persistent=False)
        info, self._surveyed = torch.finfo(low.dtype), None
        self._unresolved = [
            name
            for name, (a, b) in self.bounds.items()
            if b - a < _LEAST_STEPS * info.eps * max(abs(a), abs(b))
            or (name in self.log and a < max(info.tiny, b / info.max))
        ]

    def _own_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Domain":
        # A cast from float32 would keep its rounding, and a period would no longer be 2 pi.
        if (moved := fn(self.low)).is_complex():
            raise TypeError("parameters are real; call .double() for complex128 signals")
        if moved is not self.low:
            self._place(moved.device, moved.dtype)
        if isinstance(self.where, nn.Module):
            self.where.to(moved)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "log" not in state:  # an older pickle
            self.log, self.where = (), None
            self._place(self.low.device, self.low.dtype)

    def __len__(self) -> int:
        return len(self.names)

    def extra_repr(self) -> str:
        ranges = [
            f"{name}=({low:.4g}, {high:.4g})"
            + " periodic" * (name in self.periodic)
            + " log" * (name in self.log)
            for name, (low, high) in self.bounds.items()
        ]
        return ", ".join(ranges) + ", constrained" * (self.where is not None)

    @property
    def width(self) -> Tensor:
        """``high - low``, of shape ``(d,)``."""
        self._resolved_extent()
        return self.high - self.low

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """``(n, d)`` uniform draws. Without a generator they are fresh on each call."""
        n = require_count(n, "n", minimum=0)
        if generator is None:
            generator = torch.Generator()
            generator.seed()
        elif not isinstance(generator, torch.Generator):
            raise TypeError("generator must be such as torch.Generator().manual_seed(0)")
        like: dict[str, Any] = {"device": generator.device, "dtype": self.low.dtype}

        def draws(count: int, _: int) -> Tensor:
            unit = torch.rand(count, len(self), generator=generator, **like)
            return self._boxed(self._at(unit.to(self.low.device)))

        return self._first_allowed(n, draws)

    def grid(self, shape: int | Sequence[int]) -> Tensor:
        """The cell centres of a regular grid, last parameter fastest.

        ``shape`` is a count per parameter, or a total to be factored as evenly as it allows,
        with the larger counts first. A constraint drops points from the first kind, and thins a
        finer grid to the total for the second.
        """
        if isinstance(shape, Sequence):
            params = self._at(cell_centres(self._checked_shape(shape), self.low))
            return params if self.where is None else params[self.contains(params)]
        total = require_count(shape, "shape")
        if self.where is None:
            return self.grid(even_factors(total, len(self)))
        counts = [max(int((total / self.share) ** (1 / len(self))) - 1, 1)] * len(self)
        while len(params := self.grid(counts)) < total:
            counts[counts.index(min(counts))] += 1
        return params[torch.arange(total, device=params.device) * len(params) // total]

    def wrap(self, params: Tensor) -> Tensor:
        """Bring ``(..., d)`` parameters into the domain: periodic ones wrap, the others clamp.

        Those that a constraint refuses go to its wall.
        """
        params = self._boxed(as_tensor(params, "params").to(self.low))
        if self.where is None:
            return params
        rows = params.reshape(-1, len(self))
        if not len(refused := (~self.contains(rows)).nonzero()[:, 0]):
            return params
        back = constraint.retreat(self._allows, self._survey()[0], self._unit(rows[refused]))
        return rows.index_copy(0, refused, self._boxed(self._at(back))).view(params.shape)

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

    @property
    def share(self) -> float:
        """How much of the box the constraint allows."""
        return 1.0 if self.where is None else self._survey()[1]

    def spread(self, n: int, seed: int | None = None) -> Tensor:
        """``n`` fixed points that fill the domain evenly in any number of dimensions.

        A ``seed`` gives points fit to stand for uniform draws. A larger ``n`` only adds points.
        """
        self._resolved_extent()
        if n <= PROBES and seed is None:
            return (
                self._probes[:n].clone() if self.where is None else self._at(self._survey()[0][:n])
            )

        def points(count: int, tried: int) -> Tensor:
            fill = even_sequence if seed is None else functools.partial(sobol_sequence, seed=seed)
            return self._boxed(self._at(fill(count, len(self), tried).to(self.low)))

        return self._first_allowed(n, points)

    def lattice(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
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

    def contains(self, params: Tensor) -> Tensor:
        """Which of ``(B, d)`` parameters within the box belong to the domain."""
        if self.where is None or not len(params):
            return torch.ones_like(params[:, 0], dtype=torch.bool)
        allowed = as_tensor(self.where(params.detach().clone()), "the output of where")
        if allowed.dtype != torch.bool or allowed.shape != params.shape[:1]:
            raise ValueError(
                f"where must give (B,) booleans for (B, {len(self)}) parameters; got "
                f"{allowed.dtype} of shape {tuple(allowed.shape)} for B = {len(params)}"
            )
        return allowed.to(params.device)

    def moved(self, params: Tensor, step: Tensor) -> Tensor:
        """The end of a step, brought into the domain."""
        return self.wrap(self._plain_end(params, step))

    def advanced(self, params: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """``moved``, and the step that it took. Periodic parameters may be left to ``wrap``."""
        if self.where is not None:
            return (end := self.moved(params, step)), self.difference(end, params)
        end = self._plain_end(params, step).clamp_(*self._walls)
        return end, self._plain_step(end, params)

    def along_steps(self, params: Tensor, slopes: Tensor) -> Tensor:
        """Turn ``(B, d, n)`` derivatives in the parameters into ones along steps, in place."""
        return slopes.mul_(params.where(self._logs, 1)[..., None]) if self.log else slopes

    def straddle(self, params: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Points ahead and behind by ``shares`` of the extent, or as far as can be rendered."""
        ends = [self._boxed(self._plain_end(params, s * self.extent)) for s in (shares, -shares)]
        if self.where is not None:
            ends = [end.where(self.contains(end)[:, None], params) for end in ends]
        return ends[0], ends[1]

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
        return sides.masked_fill_(self.wraps, torch.inf).flatten(1)

    def wall(self, params: Tensor, step: Tensor, inset: bool) -> tuple[Tensor, ...] | None:
        """The rows whose step the constraint stops, and planes ``normals @ step <= limits`` there.

        With ``inset``, the wall is sought near the end of the step, and a graze does not count.
        """
        start, anchors = self._unit(params), self._survey()[0] if inset else None
        if not (
            found := constraint.planes(self._allows, start, start + step / self.extent, anchors)
        ):
            return None
        rows, normals, limits = found
        return rows, normals / self.extent, limits

    def on_a_bound(self, params: Tensor) -> Tensor:
        """Which rows of parameters a bound or the constraint has stopped, or all but."""
        unit = self._unit(params)
        pressed = (((unit - 0.5).abs() >= 0.5 - _TOUCHING) & ~self.wraps).any(1)
        if self.where is not None:
            axes = _TOUCHING * torch.eye(len(self), device=unit.device, dtype=unit.dtype)
            pressed |= ~self._allows(unit[:, None] + torch.cat([axes, -axes])).all(1)
        return pressed

    def equivalents(self, params: Tensor) -> Iterator[tuple[Tensor, Tensor, str]]:
        """Pairs of parameters that stand for one point, and the fault if their signals differ."""
        for name in self.periodic:
            low, high, axis = params.clone(), params.clone(), self.names.index(name)
            low[:, axis], high[:, axis] = self.low[axis], self.high[axis]
            both = self.contains(low) & self.contains(high)
            fault = f"{name!r} is periodic, but the signals at its two bounds differ"
            if both.any():
                yield low[both], high[both], fault

    def checked_inside(self, params: Tensor) -> Tensor:
        """``wrap``, which here refuses to move a point by more than rounding."""
        boxed = self._boxed(params)
        outside = ~(self._plain_step(params, boxed).abs() <= 1e-4 * self.extent) & ~self.wraps
        if len(found := outside.nonzero()):
            row, axis = found[0].tolist()
            name = self.names[axis]
            raise ValueError(
                f"params[{row}] has {name}={float(params[row, axis]):g}, outside "
                f"{self.bounds[name]}; check its units, or widen the domain"
            )
        if self.where is None:
            return boxed
        wrapped = self.wrap(boxed)
        if len(found := (self.difference(wrapped, boxed).abs() > 1e-4 * self.extent).nonzero()):
            row = int(found[0, 0])
            point = dict(zip(self.names, params[row].tolist(), strict=True))
            raise ValueError(f"params[{row}] is {point}, for which where is false; leave it out")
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

    def _allows(self, unit: Tensor) -> Tensor:
        return self.contains(self._boxed(self._at(unit)).flatten(0, -2)).view(unit.shape[:-1])

    def _survey(self) -> tuple[Tensor, float]:
        if self._surveyed is None:
            with torch.inference_mode(False):
                self._surveyed = constraint.survey(self._allows, len(self), self.low)
        return self._surveyed

    def _first_allowed(self, n: int, source: Callable[[int, int], Tensor]) -> Tensor:
        """``n`` of the parameters that ``source(count, first)`` gives."""
        if self.where is None or not n:
            return source(n, 0)
        kept: list[Tensor] = []
        tried = 0
        while (missing := n - sum(map(len, kept))) > 0:
            params = source(min(math.ceil((1.1 * missing + 16) / self.share), _MOST_DRAWS), tried)
            kept.append(params[self.contains(params)])
            tried += len(params)
            if tried > 100 * (n + 16) / self.share:
                raise ValueError("where no longer allows what it did; make a new Domain for it")
        return torch.cat(kept)[:n]

    def _resolved_extent(self) -> Tensor:
        # Checked on use and not at construction, which comes before any call of ``.double()``.
        if self._unresolved:
            name = self._unresolved[0]
            raise ValueError(
                f"{self.low.dtype} cannot tell values of {name!r} apart in {self.bounds[name]}; "
                "subtract their offset, or call .double() on the manifold"
            )
        return self._extent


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
