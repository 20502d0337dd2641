"""A box of named parameters, or the part of one that a constraint allows.

A step is a difference along an ordinary axis, and the logarithm of a ratio along a logarithmic one.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor
from manitorch.geometry import constraint
from manitorch.geometry.domain import BOUNDARY_MARGIN, BaseDomain, Bounds, EquivalentParams
from manitorch.geometry.sequences import cell_centres

_ROUNDING_MARGIN = 1e-4  # as a fraction of a side; a user's point may lie this far outside
_MAX_DRAWS = 2**22  # points in one round of rejection sampling


class Domain(BaseDomain):
    """A box of named parameters, or the part of one that a constraint allows.

    Args:
        bounds: maps each name to ``(low, high)``, in the order of the parameter vector. Equal
            bounds hold a parameter fixed at that value.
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

    _is_log: Tensor
    _is_fixed: Tensor
    _period: Tensor  # the width of periodic parameters, and 0 for the others
    _wraps_at: Tensor  # ``high`` of periodic parameters, and infinity for the others
    _hard_bounds: Tensor  # ``low`` and ``high``, but infinite for periodic parameters
    _cached_region: constraint.FeasibleRegion | None

    def __init__(
        self,
        bounds: Mapping[str, Bounds],
        periodic: Iterable[str] = (),
        *,
        log: Iterable[str] = (),
        where: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
            raise TypeError("bounds must map names to (low, high), such as {'angle': (0, 1)}")
        if not bounds:
            raise ValueError("bounds is empty; give at least one parameter a (low, high) range")
        bounds = {name: check_bounds(name, pair) for name, pair in bounds.items()}
        periodic = _check_names("periodic", periodic, list(bounds))
        log = _check_names("log", log, list(bounds))
        for name in log:
            if bounds[name][0] <= 0:
                raise ValueError(
                    f"{name!r} is logarithmic, so its bounds must lie above 0, got "
                    f"{bounds[name]}; start it at the smallest value that matters"
                )
            if name in periodic:
                raise ValueError(f"{name!r} cannot be both periodic and logarithmic")
        if where is not None and not callable(where):
            raise TypeError("where must be a function, such as lambda p: p[:, 1] < p[:, 0]")
        periodic = [name for name in periodic if bounds[name][0] < bounds[name][1]]
        super().__init__(bounds, periodic, log)
        self.where = where
        if where is not None:
            try:
                self._feasible_region()
            except RuntimeError as error:  # ``where`` may expect a later device or type
                if "ambiguous" in str(error):
                    raise ValueError(
                        "where must join conditions by & and |, not by words"
                    ) from error

    def extra_repr(self) -> str:
        parts = []
        for name, (low, high) in self.bounds.items():
            kind = " periodic" if name in self.periodic else " log" if name in self.log else ""
            parts.append(f"{name}=({low:.4g}, {high:.4g}){kind}")
        return ", ".join(parts if self.where is None else [*parts, "constrained"])

    def wrap(self, params: Tensor) -> Tensor:
        """Bring ``(..., d)`` parameters into the domain: periodic ones wrap, the others clamp.

        Those that violate a constraint move to its boundary.
        """
        self._check_precision()
        params = self._wrap_to_box(as_tensor(params, "params").to(self.low))
        if self.where is None:
            return params
        rows = params.reshape(-1, len(self))
        outside = (~self.contains(rows)).nonzero()[:, 0]
        if not len(outside):
            return params
        anchors = self._feasible_region().anchors
        unit = constraint.move_inside(self._is_feasible, anchors, self._to_unit_cube(rows[outside]))
        return rows.index_copy(0, outside, self.from_unit_cube(unit)).view(params.shape)

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The step ``to - start``: the short way round if periodic, the log of a ratio if log."""
        to = as_tensor(to, "to").to(self.low)
        start = as_tensor(start, "start").to(self.low)
        step = self._subtract(to, start)
        periods = (step.detach() / self.side_lengths).round_()
        return step.addcmul(periods, self._period, value=-1)

    @property
    def volume_fraction(self) -> float:
        return 1.0 if self.where is None else self._feasible_region().volume_fraction

    def from_unit_cube(self, unit: Tensor) -> Tensor:
        return self._wrap_to_box(self._add(self.low, unit * self._side_lengths))

    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        return self.wrap(self._add(params, step))

    def trial_step(self, params: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        if self.where is not None:
            end = self.apply_step(params, step)
            return end, self.difference(end, params)
        end = self._add(params, step).clamp_(*self._hard_bounds)
        return end, self._subtract(end, params)

    def to_step_derivatives(self, params: Tensor, jacobian: Tensor) -> Tensor:
        if self.log:
            jacobian.mul_(params.where(self._is_log, 1)[..., None])
        return jacobian.masked_fill_(self._is_fixed[:, None], 0) if self.fixed else jacobian

    def finite_difference_points(self, params: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        steps = torch.stack([fractions, -fractions]) * self.side_lengths
        points = self._wrap_to_box(self._add(params, steps))
        if self.where is not None:
            points = points.where(self.contains(points.flatten(0, 1)).view(2, -1, 1), params)
        return points, torch.where(self._is_log, points - params, self.difference(points, params))

    def equivalent_params(self, params: Tensor) -> Iterator[EquivalentParams]:
        for name in self.periodic:
            axis = self.names.index(name)
            low, high = params.clone(), params.clone()
            low[:, axis], high[:, axis] = self.low[axis], self.high[axis]
            feasible = self.contains(low) & self.contains(high)
            message = f"{name!r} is periodic, but the signals at its two bounds differ"
            if feasible.any():
                yield EquivalentParams(low[feasible], high[feasible], True, message)

    def contains(self, params: Tensor) -> Tensor:
        if self.where is None or not len(params):
            return torch.ones_like(params[:, 0], dtype=torch.bool)
        feasible = as_tensor(self.where(params.detach().clone()), "the output of where")
        if feasible.dtype != torch.bool or feasible.shape != params.shape[:1]:
            raise ValueError(
                f"where must give (B,) booleans for (B, {len(self)}) parameters; got "
                f"{feasible.dtype} of shape {tuple(feasible.shape)} for B = {len(params)}"
            )
        return feasible.to(params.device)

    def active_bounds(self, params: Tensor, gradient: Tensor) -> Tensor:
        return params == torch.where(gradient > 0, self._hard_bounds[0], self._hard_bounds[1])

    def distances_to_bounds(self, params: Tensor) -> Tensor:
        unit = self._to_unit_cube(params)
        distances = torch.stack([1 - unit, unit], dim=1) * self.side_lengths
        return distances.masked_fill_(self.is_periodic | self._is_fixed, torch.inf)

    def on_boundary(self, params: Tensor) -> Tensor:
        on_bound = super().on_boundary(params)
        if self.where is None:
            return on_bound
        offsets = BOUNDARY_MARGIN * torch.eye(len(self), device=params.device, dtype=params.dtype)
        neighbours = self._to_unit_cube(params)[:, None] + torch.cat([offsets, -offsets])
        return on_bound | ~self._is_feasible(neighbours).all(1)

    def constraint_planes(
        self, params: Tensor, step: Tensor, from_inside: bool
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        starts = self._to_unit_cube(params)
        ends = starts + step / self.side_lengths
        anchors = self._feasible_region().anchors if from_inside else None
        planes = constraint.tangent_planes(self._is_feasible, starts, ends, anchors)
        if planes is None:
            return None
        rows, normals, limits = planes
        return rows, normals / self.side_lengths, limits

    def check_inside(self, params: Tensor) -> Tensor:
        in_box = self._wrap_to_box(params)
        has_no_side = self._is_fixed & ~self._is_log
        margin = _ROUNDING_MARGIN * torch.where(has_no_side, self.low.abs(), self.side_lengths)
        is_inside = (self._subtract(params, in_box).abs() <= margin) | self.is_periodic
        outside = (~is_inside).nonzero()
        if len(outside):
            row, axis = outside[0].tolist()
            name = self.names[axis]
            raise ValueError(
                f"params[{row}] has {name}={float(params[row, axis]):g}, outside "
                f"{self.bounds[name]}; check its units, or widen the domain"
            )
        if self.where is None:
            return in_box
        wrapped = self.wrap(in_box)
        outside = (self.difference(wrapped, in_box).abs() > margin).nonzero()
        if len(outside):
            row = int(outside[0, 0])
            point = dict(zip(self.names, params[row].tolist(), strict=True))
            raise ValueError(f"params[{row}] is {point}, for which where is false; leave it out")
        return wrapped

    def _add(self, params: Tensor, step: Tensor) -> Tensor:
        """The end point of a step, ignoring bounds and periods."""
        if not self.log:
            return params + step
        return torch.where(self._is_log, params * step.exp(), params + step)

    def _subtract(self, to: Tensor, start: Tensor) -> Tensor:
        """The step between two points, ignoring periods."""
        if not self.log:
            return to - start
        ratio = to.where(self._is_log, 1) / start.where(self._is_log, 1)
        return torch.where(self._is_log, ratio.log(), to - start)

    def _to_unit_cube(self, params: Tensor) -> Tensor:
        return self._subtract(params.detach(), self.low) / self.side_lengths

    def _wrap_to_box(self, params: Tensor) -> Tensor:
        """``wrap``, ignoring any constraint."""
        if self.periodic:
            params = params.clamp(*self._hard_bounds)
            periods = (params.detach() - self.low).div_(self._side_lengths, rounding_mode="floor")
            params = params.addcmul(periods, self._period, value=-1)
            params = torch.where(params >= self._wraps_at, self.low, params)
        return params.clamp(self.low, self.high)

    def _is_feasible(self, unit: Tensor) -> Tensor:
        return self.contains(self.from_unit_cube(unit).flatten(0, -2)).view(unit.shape[:-1])

    def _feasible_region(self) -> constraint.FeasibleRegion:
        if self._cached_region is None:
            self._check_precision()
            with torch.inference_mode(False):
                self._cached_region = constraint.find_feasible_region(
                    self._is_feasible, len(self), self.low
                )
        return self._cached_region

    def _grid(self, counts: list[int]) -> Tensor:
        counts = [count if axis in self.free_axes else 1 for axis, count in enumerate(counts)]
        params = self.from_unit_cube(cell_centres(counts, self.low))
        return params if self.where is None else params[self.contains(params)]

    def _grid_of_size(self, total: int) -> Tensor:
        if self.where is None or not self.free_axes:
            return super()._grid_of_size(total)
        side = (total / self.volume_fraction) ** (1 / len(self.free_axes))
        counts = [max(int(side) - 1, 1)] * len(self)
        while len(params := self._grid(counts)) < total:
            counts[min(self.free_axes, key=lambda axis: counts[axis])] += 1
        return params[torch.arange(total, device=params.device) * len(params) // total]

    def _draw(self, n: int, unit_points: Callable[[int, int], Tensor]) -> Tensor:
        """Under a constraint, this is rejection sampling."""
        if self.where is None or not n:
            return super()._draw(n, unit_points)
        accepted: list[Tensor] = []
        tried = 0
        while (missing := n - sum(map(len, accepted))) > 0:
            count = min(math.ceil((1.1 * missing + 16) / self.volume_fraction), _MAX_DRAWS)
            params = self.from_unit_cube(unit_points(count, tried).to(self.low))
            accepted.append(params[self.contains(params)])
            tried += count
            if tried > 100 * (n + 16) / self.volume_fraction:
                raise ValueError("where no longer allows what it did; make a new Domain for it")
        return torch.cat(accepted)[:n]

    def _cached_probes(self, n: int) -> Tensor:
        if self.where is None:
            return super()._cached_probes(n)
        return self.from_unit_cube(self._feasible_region().anchors[:n])

    def _buffer_values(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        self._cached_region = None  # the cache has the previous device and type
        is_periodic, is_log, is_fixed = (
            torch.tensor([name in chosen for name in self.names], device="cpu")
            for chosen in (self.periodic, self.log, self.fixed)
        )
        side_lengths = torch.where(is_log, high.log() - low.log(), high - low)
        side_lengths.masked_fill_(is_fixed, 1)
        lower = low.masked_fill(is_periodic, -torch.inf)
        upper = high.masked_fill(is_periodic, torch.inf)
        return {
            "_side_lengths": side_lengths,
            "_is_log": is_log,
            "_is_fixed": is_fixed,
            "_period": side_lengths * is_periodic,
            "_wraps_at": torch.where(is_periodic, high, torch.inf),
            "_hard_bounds": torch.stack([lower, upper]),
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if isinstance(self.where, nn.Module):
            self.where.to(self.low)
        return self


def check_bounds(name: str, pair: Any) -> Bounds:
    """``(low, high)`` as two finite floats with ``low <= high``."""
    try:
        low, high = (float(bound) for bound in pair)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the bounds of {name!r} must be (low, high), got {pair!r}") from error
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"the bounds of {name!r} must be finite, got ({low}, {high})")
    if low > high:
        raise ValueError(f"the bounds of {name!r} need low <= high, got ({low}, {high}); swap them")
    return low, high


def _check_names(option: str, given: Iterable[str], names: list[str]) -> list[str]:
    """The names given for an option, in the order of the parameters."""
    chosen = {given} if isinstance(given, str) else set(given)
    if unknown := chosen - set(names):
        raise ValueError(f"{option} names {sorted(unknown)} are not among {names}")
    return [name for name in names if name in chosen]
