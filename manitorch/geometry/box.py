"""The parameters that a manifold is defined on (the paper's Lambda): a box, or a part of one."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from manitorch.core.checks import as_tensor, require_count
from manitorch.geometry import constraint
from manitorch.geometry.axes import PROBES, Axes, Bounds
from manitorch.geometry.sequences import (
    cell_centres,
    even_factors,
    golden_ratio_sequence,
    sobol_sequence,
)

_TOUCHING = 1e-3  # of a range; a descent may stop this far short of a bound
_MOST_DRAWS = 2**22  # at once, of which a constraint keeps some


class Domain(Axes):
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

    _surveyed: tuple[Tensor, float] | None

    def __init__(
        self,
        bounds: Mapping[str, Bounds],
        periodic: Iterable[str] = (),
        *,
        log: Iterable[str] = (),
        where: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(bounds, periodic, log)
        if where is not None and not callable(where):
            raise TypeError("where must be a function, such as lambda p: p[:, 1] < p[:, 0]")
        self.where = where
        if where is not None:
            try:
                self._survey()
            except RuntimeError as error:  # it may hold tensors of a later device or type
                if "ambiguous" in str(error):
                    raise ValueError(
                        "where must join conditions by & and |, not by words"
                    ) from error

    def _place(self, device: torch.device, dtype: torch.dtype | None) -> None:
        super()._place(device, dtype)
        self._surveyed = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if isinstance(self.where, nn.Module):
            self.where.to(self.low)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "log" not in state:  # an older pickle
            self.log, self.where = (), None
            self._place(self.low.device, self.low.dtype)

    def extra_repr(self) -> str:
        return super().extra_repr() + ", constrained" * (self.where is not None)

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
        counts = [max(int((total / self.volume_fraction) ** (1 / len(self))) - 1, 1)] * len(self)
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

    # From here on, the methods are for the package's own algorithms.

    @property
    def volume_fraction(self) -> float:
        """How much of the box the constraint allows."""
        return 1.0 if self.where is None else self._survey()[1]

    def quasi_random(self, n: int, seed: int | None = None) -> Tensor:
        """``n`` fixed points that fill the domain evenly in any number of dimensions.

        A ``seed`` gives points fit to stand for uniform draws. A larger ``n`` only adds points.
        """
        self._resolved_extent()
        if n <= PROBES and seed is None:
            return (
                self._probes[:n].clone() if self.where is None else self._at(self._survey()[0][:n])
            )

        def points(count: int, tried: int) -> Tensor:
            fill = (
                golden_ratio_sequence
                if seed is None
                else functools.partial(sobol_sequence, seed=seed)
            )
            return self._boxed(self._at(fill(count, len(self), tried).to(self.low)))

        return self._first_allowed(n, points)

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

    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        """The end of a step, brought into the domain."""
        return self.wrap(self._plain_end(params, step))

    def advanced(self, params: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """``moved``, and the step that it took. Periodic parameters may be left to ``wrap``."""
        if self.where is not None:
            return (end := self.apply_step(params, step)), self.difference(end, params)
        end = self._plain_end(params, step).clamp_(*self._walls)
        return end, self._plain_step(end, params)

    def straddle(self, params: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Points ahead and behind by ``shares`` of the extent, or as far as can be rendered."""
        ends = [self._boxed(self._plain_end(params, s * self.extent)) for s in (shares, -shares)]
        if self.where is not None:
            ends = [end.where(self.contains(end)[:, None], params) for end in ends]
        return ends[0], ends[1]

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

    def on_boundary(self, params: Tensor) -> Tensor:
        """Which rows of parameters a bound or the constraint has stopped, or all but."""
        unit = self._unit(params)
        pressed = (((unit - 0.5).abs() >= 0.5 - _TOUCHING) & ~self.is_periodic).any(1)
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

    def check_inside(self, params: Tensor) -> Tensor:
        """``wrap``, which here refuses to move a point by more than rounding."""
        boxed = self._boxed(params)
        outside = ~(self._plain_step(params, boxed).abs() <= 1e-4 * self.extent) & ~self.is_periodic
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
            params = source(
                min(math.ceil((1.1 * missing + 16) / self.volume_fraction), _MOST_DRAWS), tried
            )
            kept.append(params[self.contains(params)])
            tried += len(params)
            if tried > 100 * (n + 16) / self.volume_fraction:
                raise ValueError("where no longer allows what it did; make a new Domain for it")
        return torch.cat(kept)[:n]
