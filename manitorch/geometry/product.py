"""The Cartesian product of domains, such as all rotations and a box of translations."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.geometry.domain import BaseDomain, EquivalentParams


class ProductDomain(BaseDomain):
    """Every combination of a point of each factor. Parameters are the factors' columns, in order.

    It keeps copies of the factors, and takes the device and dtype of the first.

    Example:
        >>> from manitorch import Domain, Rotations
        >>> ProductDomain(Rotations(), Domain({"depth": (1, 4)}, log=["depth"])).names
        ('rotation_x', 'rotation_y', 'rotation_z', 'depth')
    """

    def __init__(self, *factors: BaseDomain) -> None:
        if not factors or not all(isinstance(factor, BaseDomain) for factor in factors):
            raise TypeError("ProductDomain takes one or more domains, each as its own argument")
        if any(factor.where is not None for factor in factors):
            raise ValueError("a factor of a ProductDomain cannot have a constraint; remove where")
        names = [name for factor in factors for name in factor.names]
        if len(set(names)) < len(names):
            raise ValueError(f"the factors' parameters need distinct names, got {names}")
        self.factors = copy.deepcopy(factors)
        self._sizes = [len(factor) for factor in factors]
        super().__init__(
            {name: pair for factor in factors for name, pair in factor.bounds.items()},
            periodic=[name for factor in factors for name in factor.periodic],
            log=[name for factor in factors for name in factor.log],
        )
        self.to(factors[0].low)

    def extra_repr(self) -> str:
        return " x ".join(map(repr, self.factors))

    def wrap(self, params: Tensor) -> Tensor:
        return torch.cat(self._call_factors("wrap", params), dim=-1)

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        return torch.cat(self._call_factors("difference", to, start), dim=-1)

    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        return torch.cat(self._call_factors("apply_step", params, step), dim=-1)

    def from_unit_cube(self, unit: Tensor) -> Tensor:
        return torch.cat(self._call_factors("from_unit_cube", unit), dim=-1)

    def active_bounds(self, params: Tensor, gradient: Tensor) -> Tensor:
        return torch.cat(self._call_factors("active_bounds", params, gradient), dim=-1)

    def distances_to_bounds(self, params: Tensor) -> Tensor:
        return torch.cat(self._call_factors("distances_to_bounds", params), dim=-1)

    def check_inside(self, params: Tensor) -> Tensor:
        return torch.cat(self._call_factors("check_inside", params), dim=-1)

    def trial_step(self, params: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        ends, steps = zip(*self._call_factors("trial_step", params, step), strict=True)
        return torch.cat(ends, dim=-1), torch.cat(steps, dim=-1)

    def finite_difference_points(self, params: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        results = self._call_factors("finite_difference_points", params, fractions)
        points, offsets = zip(*results, strict=True)
        return torch.cat(points, dim=-1), torch.cat(offsets, dim=-1)

    def to_step_derivatives(self, params: Tensor, jacobian: Tensor) -> Tensor:
        for factor, columns in self._factor_columns():
            factor.to_step_derivatives(params[:, columns], jacobian[:, columns])
        return jacobian

    def equivalent_params(self, params: Tensor) -> Iterator[EquivalentParams]:
        for factor, columns in self._factor_columns():
            for pair in factor.equivalent_params(params[:, columns]):
                first, second = params.clone(), params.clone()
                first[:, columns], second[:, columns] = pair.first, pair.second
                yield pair._replace(first=first, second=second)

    def grid_shape(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
        # The shape that a box would have decides how many cells each factor gets.
        shape, cell_sides = super().grid_shape(count, speeds)
        for factor, columns in self._factor_columns():
            cells = math.prod(shape[columns])
            shape[columns], cell_sides[columns] = factor.grid_shape(cells, speeds[columns])
        return shape, cell_sides

    def _grid(self, counts: list[int]) -> Tensor:
        params = self.low.new_empty(1, 0)
        for factor, columns in self._factor_columns():
            grid = factor.grid(counts[columns])
            earlier_columns = params.repeat_interleave(len(grid), 0)
            params = torch.cat([earlier_columns, grid.repeat(len(params), 1)], dim=1)
        return params

    def _buffer_values(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        side_lengths = [factor.get_buffer("_side_lengths") for factor in self.factors]
        return {"_side_lengths": torch.cat(side_lengths)}

    def _create_buffers(self, device: torch.device, dtype: torch.dtype | None) -> None:
        for factor in self.factors:
            factor.to(device, dtype or torch.get_default_dtype())
        super()._create_buffers(device, dtype)

    def _factor_columns(self) -> Iterator[tuple[BaseDomain, slice]]:
        start = 0
        for factor in self.factors:
            yield factor, slice(start, start + len(factor))
            start += len(factor)

    def _call_factors(self, method: str, *arguments: Tensor) -> list[Any]:
        """Each factor's result of ``method``, on its own columns of ``(..., d)`` arguments."""
        columns = [as_tensor(values, "params").split(self._sizes, dim=-1) for values in arguments]
        calls = zip(self.factors, *columns, strict=True)
        return [getattr(factor, method)(*parts) for factor, *parts in calls]
