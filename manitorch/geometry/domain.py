"""The base class of all parameter domains (the paper's Lambda).

Algorithms never add to parameters. They move by steps: ``(..., d)`` vectors in the tangent space,
which ``difference`` measures and ``apply_step`` applies.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor, require_count, require_finite
from manitorch.geometry.sequences import even_factors, golden_ratio_sequence, sobol_sequence

Bounds = tuple[float, float]
PROBES = 64  # evenly spread points that are cached on the device, for checks and estimates
BOUNDARY_MARGIN = 1e-3  # as a fraction of a side; refinement may stop this far short of a bound
_MIN_FLOATS_IN_RANGE = 64  # distinct values that the float type must have between two bounds


class EquivalentParams(NamedTuple):
    """Two ``(B, d)`` sets of parameters that must give the same signals."""

    first: Tensor
    second: Tensor
    is_exact: bool  # false for a symmetry, which sampled data such as a mesh keeps only roughly
    message: str  # what to report if the signals differ


class BaseDomain(nn.Module, ABC):
    """A set of named parameters, and how to step between its points.

    A kind of domain writes the six abstract methods. The other methods have defaults for a domain
    without a boundary. ``bounds`` is a box that contains every point of the domain.

    A parameter with equal bounds is *fixed*, and the others are *free*. A fixed one keeps its
    column and has a side length of 1, so that nothing divides by zero, but no step moves it.
    """

    low: Tensor
    high: Tensor
    is_periodic: Tensor
    where: Callable[[Tensor], Tensor] | None
    _side_lengths: Tensor
    _probes: Tensor

    def __init__(
        self, bounds: Mapping[str, Bounds], periodic: Sequence[str] = (), log: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.bounds = dict(bounds)
        self.names = tuple(bounds)
        self.periodic = tuple(periodic)
        self.log = tuple(log)
        self.fixed = tuple(name for name, (low, high) in bounds.items() if low == high)
        self.where = None
        device = torch.empty(0).device  # torch 2.9's get_default_device fails once it was reset
        # Bounds are needed as numbers, which the meta device cannot hold.
        self._create_buffers(torch.device("cpu") if device.type == "meta" else device, None)

    @abstractmethod
    def wrap(self, params: Tensor) -> Tensor:
        """Bring ``(..., d)`` parameters into the domain. Those inside it do not change."""

    @abstractmethod
    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The shortest step from ``start`` to ``to``."""

    @abstractmethod
    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        """The end point of a step, brought into the domain."""

    @abstractmethod
    def from_unit_cube(self, unit: Tensor) -> Tensor:
        """Map uniform points of the unit cube to uniform parameters, ignoring any constraint."""

    @abstractmethod
    def _grid(self, counts: list[int]) -> Tensor:
        """A regular grid, given a count for each parameter."""

    @abstractmethod
    def _buffer_values(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        """``_side_lengths`` and any other buffers, given the bounds on the CPU."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def width(self) -> Tensor:
        """``high - low``, of shape ``(d,)``."""
        self._check_precision()
        return self.high - self.low

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """``(n, d)`` uniform draws. Without a generator they are fresh on each call."""
        n = require_count(n, "n", minimum=0)
        if generator is None:
            generator = torch.Generator()
            generator.seed()
        elif not isinstance(generator, torch.Generator):
            raise TypeError("generator must be such as torch.Generator().manual_seed(0)")
        options: dict[str, Any] = {"device": generator.device, "dtype": self.low.dtype}
        return self._draw(
            n, lambda count, _: torch.rand(count, len(self), generator=generator, **options)
        )

    def grid(self, shape: int | Sequence[int]) -> Tensor:
        """An evenly spaced grid: in a box, the cell centres, with the last parameter fastest.

        ``shape`` is a count per parameter, or a total to be factored as evenly as it allows,
        with the larger counts first. ``Rotations`` multiplies its three counts. Under a
        constraint, counts give only the allowed points, and a total subsamples a finer grid.
        A fixed parameter takes one value, whatever its count.
        """
        if not isinstance(shape, Sequence):
            return self._grid_of_size(require_count(shape, "shape"))
        if len(shape) != len(self):
            raise ValueError(f"shape {tuple(shape)} needs one count for each of {self.names}")
        return self._grid([require_count(count, "shape") for count in shape])

    # The remaining methods are for the package's algorithms, and are not released.

    @property
    def side_lengths(self) -> Tensor:
        """The ``(d,)`` size of the domain, in units of steps. Do not change it in place."""
        self._check_precision()
        return self._side_lengths

    @property
    def free_axes(self) -> list[int]:
        """The columns of the parameters that are not ``fixed``."""
        return [axis for axis, name in enumerate(self.names) if name not in self.fixed]

    @property
    def volume_fraction(self) -> float:
        """The fraction of the domain's volume that a constraint allows."""
        return 1.0

    def quasi_random(self, n: int, seed: int | None = None) -> Tensor:
        """``n`` fixed points that fill the domain evenly in any number of dimensions.

        With a ``seed``, they can stand in for uniform draws. A larger ``n`` only appends points.
        """
        self._check_precision()
        if seed is not None:
            return self._draw(n, lambda count, skip: sobol_sequence(count, len(self), skip, seed))
        if n <= PROBES:
            return self._cached_probes(n)
        return self._draw(n, lambda count, skip: golden_ratio_sequence(count, len(self), skip))

    def grid_shape(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
        """The shape of the most even ``grid`` of at most ``count`` cells, and a cell's sides.

        ``speeds`` says how fast the signal changes along each axis. All tensors are on the CPU.
        """
        side_lengths = self.side_lengths.cpu().to(speeds)
        lengths = (side_lengths * speeds).tolist()
        shape = [1] * len(self)
        free_axes = self.free_axes
        for _ in range(count):
            cells = math.prod(shape)
            can_grow = [axis for axis in free_axes if cells + cells // shape[axis] <= count]
            if not can_grow:
                break
            shape[max(can_grow, key=lambda axis: lengths[axis] / (shape[axis] + 0.5))] += 1
        return shape, side_lengths / side_lengths.new_tensor(shape)

    def trial_step(self, params: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The end point of a step, and the step actually taken, which a boundary may shorten.

        To save launches, periodic parameters of the end point may still need ``wrap``.
        """
        return self.apply_step(params, step), step

    def to_step_derivatives(self, params: Tensor, jacobian: Tensor) -> Tensor:
        """Convert ``(B, d, n)`` derivatives by parameters to derivatives by steps, in place."""
        return jacobian

    def finite_difference_points(self, params: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """Points ahead of and behind ``(B, d)`` parameters, by ``fractions`` of the side lengths.

        Returns the ``(2, B, d)`` points, which can all be rendered, and their offsets from
        ``params`` in the parameters' units.
        """
        points = params + torch.stack([fractions, -fractions]) * self.side_lengths
        return points, points - params

    def equivalent_params(self, params: Tensor) -> Iterator[EquivalentParams]:
        """Different parameters for the same points, for ``Manifold.check`` to compare."""
        return iter(())

    def contains(self, params: Tensor) -> Tensor:
        """Which of ``(B, d)`` parameters within ``bounds`` belong to the domain."""
        return (self.wrap(params) == params).all(1)

    def active_bounds(self, params: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters lie on a bound that a step against ``gradient`` would cross."""
        return torch.zeros_like(params, dtype=torch.bool)

    def free_to_move(self, params: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters are neither ``fixed`` nor on one of the ``active_bounds``."""
        return ~self.active_bounds(params, gradient) & (self.low < self.high)

    def distances_to_bounds(self, params: Tensor) -> Tensor:
        """The ``(B, 2, d)`` lengths of the steps to the upper bounds, and to the lower ones."""
        return params.new_full((len(params), 2, len(self)), torch.inf)

    def on_boundary(self, params: Tensor) -> Tensor:
        """Which rows of parameters lie on, or very near, a bound or a constraint boundary."""
        is_near = self.distances_to_bounds(params) <= BOUNDARY_MARGIN * self.side_lengths
        return is_near.flatten(1).any(1)

    def constraint_planes(
        self, params: Tensor, step: Tensor, from_inside: bool
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """The rows whose step violates the constraint, and planes ``normals @ step <= limits``.

        With ``from_inside``, the boundary is found near the end of the step, and a step that only
        grazes it does not count. Returns ``None`` if no step violates the constraint.
        """
        return None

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

    def check_inside(self, params: Tensor) -> Tensor:
        """``wrap``, but a point beyond the boundary by more than rounding is an error."""
        return self.wrap(params)

    def _grid_of_size(self, total: int) -> Tensor:
        counts = [1] * len(self)
        free_axes = self.free_axes
        if not free_axes:
            return self._grid(counts).repeat(total, 1)
        for axis, count in zip(free_axes, even_factors(total, len(free_axes)), strict=True):
            counts[axis] = count
        return self._grid(counts)

    def _draw(self, n: int, unit_points: Callable[[int, int], Tensor]) -> Tensor:
        """``n`` parameters, from the points of the unit cube of ``unit_points(count, skip)``."""
        self._check_precision()
        return self.from_unit_cube(unit_points(n, 0).to(self.low))

    def _cached_probes(self, n: int) -> Tensor:
        return self._probes[:n].clone()

    def _check_precision(self) -> None:
        # Checked on use and not at construction, which comes before any call of ``.double()``.
        if self._too_narrow:
            name = self._too_narrow[0]
            raise ValueError(
                f"{self.low.dtype} cannot tell values of {name!r} apart in {self.bounds[name]}; "
                "subtract their offset, or call .double() on the manifold"
            )

    def _create_buffers(self, device: torch.device, dtype: torch.dtype | None) -> None:
        with torch.inference_mode(False):
            low, high = torch.tensor(list(self.bounds.values()), device="cpu", dtype=dtype).T
            is_periodic = torch.tensor([name in self.periodic for name in self.names], device="cpu")
            buffers = {"low": low, "high": high, "is_periodic": is_periodic}
            for name, values in (buffers | self._buffer_values(low, high)).items():
                buffer = values.to(device, copy=True).contiguous()
                self.register_buffer(name, buffer, persistent=False)
            probes = self.from_unit_cube(golden_ratio_sequence(PROBES, len(self)).to(self.low))
            self.register_buffer("_probes", probes, persistent=False)
        info = torch.finfo(low.dtype)
        self._too_narrow = [
            name
            for name, (lower, upper) in self.bounds.items()
            if 0 < upper - lower < _MIN_FLOATS_IN_RANGE * info.eps * max(abs(lower), abs(upper))
            or (name in self.log and lower < max(info.tiny, upper / info.max))
        ]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        moved = fn(self.low)
        if moved.is_complex():
            raise TypeError("parameters are real; call .double() for complex128 signals")
        # A cast from float32 would keep its rounding, and a period would no longer be 2 pi.
        if moved is not self.low:
            self._create_buffers(moved.device, moved.dtype)
        return self
