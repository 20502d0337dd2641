"""Three ways to bound squared distances from below by one matrix product.

Each allows for its own rounding, so that no true nearest template is ever excluded. With a free
phase, the modulus of the complex product takes the place of the real one in each.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.kernels.dispatch import has_kernels, with_kernel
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


class Bounder(NamedTuple):
    """Gives the bounds of some queries on a tile of templates, at so many multiplications each."""

    name: str
    cost: float
    bounds: Callable[[Tensor, slice], Bounds]
    # The bounds that raw queries would have at unit norm; NaN for one of no ordinary size.
    unit_bounds: Callable[[Tensor, slice], Bounds] | None = None


def energies_of(rows: Tensor) -> Tensor:
    """Squared norms."""
    return torch.linalg.vector_norm(rows, dim=1).square()


class _Floors:
    """Squared distances from zero, lowered by all that a product with the templates may lose."""

    def __init__(self, templates: Tensor, floors: Tensor) -> None:
        underflow = templates.shape[1] * torch.finfo(templates.dtype).tiny
        self._lowered = functools.cache(lambda rounding: floors * (1 - rounding) - underflow)

    def __call__(self, energies: Tensor, tile: slice, rounding: float) -> tuple[Tensor, Tensor]:
        return energies * (1 - rounding), self._lowered(rounding)[tile]


def dense(templates: Tensor, floors: Tensor, metric: Metric) -> Bounder:
    """The plain product. ``floors`` are the templates' squared distances from zero."""
    lowered = _Floors(templates, floors)

    def bounds(queries: Tensor, tile: slice) -> Bounds:
        own = lowered(energies_of(queries), tile, matmul.product_rounding(queries))
        return Bounds(metric.inner_products(queries, templates[tile]), *own)

    return Bounder("dense", templates.numel(), bounds)


def quantized(templates: Tensor, floors: Tensor, metric: Metric) -> list[Bounder]:
    """The exact product of 8-bit roundings, where the processor has instructions for it.

    With roundings Q and T, ``q.t <= Q.T + |q - Q| |t| + |Q| |t - T|``.
    """
    if not (has_kernels(templates.device) and matmul.has_integer_products(templates)):
        return []
    levels, steps, norms, errors = quantize(templates)
    longest, worst = float(norms.max()), float(errors.max())
    lowered = _Floors(templates, floors)

    def bounds(queries: Tensor, tile: slice, unit: bool = False) -> Bounds:
        own_levels, step, norm, error = quantize(queries)
        if unit:
            gain = torch.where(norm == norm.clamp(1e-22, 1e22), 1 / norm, torch.nan)
            step, norm, error = step * gain, norm * gain, error * gain
        scores = metric.inner_products(own_levels, levels[tile], _integer_products)
        scores.mul_(step[:, None])
        floor, others = lowered(norm.square(), tile, matmul.product_rounding(queries))
        floor = floor.sub_(error, alpha=2.01 * (longest + worst)).sub_(norm, alpha=2.01 * worst)
        return Bounds(scores.mul_(steps[tile]), floor, others)

    cost = templates.numel() / _INTEGER_SPEEDUP
    return [Bounder("8-bit", cost, bounds, functools.partial(bounds, unit=True))]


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


def subspaces(templates: Tensor, floors: Tensor, ranks: list[int], metric: Metric) -> list[Bounder]:
    """Products of short vectors: coordinates in the templates' leading principal directions.

    By Cauchy-Schwarz, ``q.t <= coordinates(q).coordinates(t) + |remainder(q)| |remainder(t)|``.
    That is tight when the templates lie near the subspace, as those of a smooth family do.
    """
    built_with, lowered = matmul.product_rounding(templates), _Floors(templates, floors)
    basis = metric.principal_directions(templates, max(ranks), _SAMPLE)
    coordinates, energies = matmul.products(templates, basis), energies_of(templates)

    def of_rank(rank: int) -> Bounder:
        @functools.cache
        def embedded() -> Tensor:
            return _with_remainder(coordinates[:, :rank], energies, built_with)

        def bounds(queries: Tensor, tile: slice) -> Bounds:
            rounding, own = max(matmul.product_rounding(queries), built_with), energies_of(queries)
            short = _with_remainder(matmul.products(queries, basis[:rank]), own, rounding)
            scores = metric.inner_product_bounds(short, embedded()[tile])
            return Bounds(scores, *lowered(own, tile, rounding))

        return Bounder(f"rank {rank}", rank * sum(templates.shape), bounds)

    return [of_rank(rank) for rank in ranks]


def _with_remainder(coordinates: Tensor, energies: Tensor, rounding: float) -> Tensor:
    # The difference cancels, so it is rounded up by all that the products may have lost.
    remainder = (energies * (1 + rounding) - coordinates.square().sum(1)).clamp_min(0).sqrt()
    return torch.cat([coordinates, remainder[:, None]], dim=1)
