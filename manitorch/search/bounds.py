"""Three ways to bound squared distances from below by one matrix product.

Each allows for its own rounding, so that no true nearest template is ever excluded. With a free
phase, the modulus of the complex product takes the place of the real one in each.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.kernels.dispatch import with_kernel
from manitorch.metrics.metric import Metric

_SAMPLE = 2048  # templates that show the principal directions well enough
_INTEGER_SPEEDUP = 3.3  # of an 8-bit product over a float32 one, with VNNI


class Bounds(NamedTuple):
    """``query_floor + template_floor - 2 scores`` is at most each true squared distance."""

    scores: Tensor  # (B, T)
    query_floor: Tensor  # (B,)
    template_floor: Tensor  # (T,)

    def ranking(self) -> Tensor:
        """The ``(B, T)`` lower bounds less ``query_floor``, which orders them no differently."""
        return self.template_floor.sub(self.scores, alpha=2)

    def lower(self) -> Tensor:
        return self.ranking().add_(self.query_floor[:, None])


def energies_of(rows: Tensor) -> Tensor:
    """Squared norms."""
    return torch.linalg.vector_norm(rows, dim=1).square()


class DenseBound:
    """The plain product. ``floors`` are the templates' squared distances from zero."""

    name = "dense"

    def __init__(self, templates: Tensor, floors: Tensor, metric: Metric) -> None:
        self.templates, self.floors, self.metric = templates, floors, metric
        self.cost: float = templates.numel()
        underflow = templates.shape[1] * torch.finfo(templates.dtype).tiny
        self.lowered = functools.cache(lambda rounding: floors * (1 - rounding) - underflow)

    def __call__(self, queries: Tensor, tile: slice) -> Bounds:
        rounding = matmul.product_rounding(queries)
        floor = energies_of(queries) * (1 - rounding)
        scores = self.metric.inner_products(queries, self.templates[tile])
        return Bounds(scores, floor, self.lowered(rounding)[tile])


class QuantizedBound:
    """The exact product of 8-bit roundings, where the processor has instructions for it.

    With roundings Q and T, ``q.t <= Q.T + |q - Q| |t| + |Q| |t - T|``.
    """

    name = "8-bit"

    def __init__(self, dense: DenseBound) -> None:
        self._dense, self.cost = dense, dense.cost / _INTEGER_SPEEDUP
        self._levels, self._steps, norms, errors = quantize(dense.templates)
        self._longest, self._worst = float(norms.max()), float(errors.max())

    def __call__(self, queries: Tensor, tile: slice, unit: bool = False) -> Bounds:
        levels, step, norm, error = quantize(queries)
        if unit:
            gain = torch.where(norm == norm.clamp(1e-22, 1e22), 1 / norm, torch.nan)
            step, norm, error = step * gain, norm * gain, error * gain
        scores = self._dense.metric.inner_products(levels, self._levels[tile], _integer_products)
        scores.mul_(step[:, None]).mul_(self._steps[tile])
        rounding = matmul.product_rounding(queries)
        floor = (norm.square() * (1 - rounding)).sub_(norm, alpha=2.01 * self._worst)
        floor.sub_(error, alpha=2.01 * (self._longest + self._worst))
        return Bounds(scores, floor, self._dense.lowered(rounding)[tile])


@with_kernel("quantize.quantize")
def quantize(rows: Tensor) -> tuple[Tensor, ...]:
    """Rows as int8 multiples of a step, with each row's step, norm and quantization error."""
    steps = (rows.abs().amax(1, keepdim=True) / 127).clamp_min(1e-30)
    scaled = rows / steps
    levels = scaled.round()
    norms, errors = (steps[:, 0] * values.norm(dim=1) for values in (scaled, scaled - levels))
    return levels.to(torch.int8), steps[:, 0], norms, errors


def _integer_products(left: Tensor, right: Tensor) -> Tensor:
    return matmul.integer_products(left, right).float()


class SubspaceBound:
    """Products of short vectors: coordinates in the templates' leading principal directions.

    By Cauchy-Schwarz, ``q.t <= coordinates(q).coordinates(t) + |remainder(q)| |remainder(t)|``.
    That is tight when the templates lie near the subspace, as those of a smooth family do.
    """

    def __init__(self, dense: DenseBound, basis: Tensor, coords: Tensor, energies: Tensor) -> None:
        self.name, self.cost = f"rank {len(basis)}", len(basis) * sum(dense.templates.shape)
        self._dense, self._basis, self._rounding = dense, basis, matmul.product_rounding(basis)
        self._embedded = _with_remainder(coords, energies, self._rounding)

    def __call__(self, queries: Tensor, tile: slice) -> Bounds:
        rounding, own = max(matmul.product_rounding(queries), self._rounding), energies_of(queries)
        short = _with_remainder(matmul.products(queries, self._basis), own, rounding)
        scores = self._dense.metric.inner_product_bounds(short, self._embedded[tile])
        return Bounds(scores, own * (1 - rounding), self._dense.lowered(rounding)[tile])


LowerBound = DenseBound | QuantizedBound | SubspaceBound


def subspaces(dense: DenseBound, ranks: list[int]) -> list[SubspaceBound]:
    """A bound of each rank, from one set of principal directions."""
    basis = dense.metric.principal_directions(dense.templates, max(ranks), _SAMPLE)
    coordinates, energies = matmul.products(dense.templates, basis), energies_of(dense.templates)
    return [SubspaceBound(dense, basis[:rank], coordinates[:, :rank], energies) for rank in ranks]


def _with_remainder(coordinates: Tensor, energies: Tensor, rounding: float) -> Tensor:
    # The difference cancels, so it is rounded up by all that the products may have lost.
    remainder = (energies * (1 + rounding) - coordinates.square().sum(1)).clamp_min(0).sqrt()
    return torch.cat([coordinates, remainder[:, None]], dim=1)
