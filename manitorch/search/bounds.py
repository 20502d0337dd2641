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
from manitorch.metrics import phases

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


def dense(templates: Tensor, floors: Tensor, free_phase: bool = False) -> Bounder:
    """The plain product. ``floors`` are the templates' squared distances from zero."""
    lowered = _Floors(templates, floors)
    products = phases.best_products if free_phase else matmul.products

    def bounds(queries: Tensor, tile: slice) -> Bounds:
        own = lowered(energies_of(queries), tile, matmul.product_rounding(queries))
        return Bounds(products(queries, templates[tile]), *own)

    return Bounder("dense", templates.numel(), bounds)


def quantized(templates: Tensor, floors: Tensor, free_phase: bool = False) -> list[Bounder]:
    """The exact product of 8-bit roundings, where the processor has instructions for it.

    With roundings Q and T, ``q.t <= Q.T + |q - Q| |t| + |Q| |t - T|``.
    """
    if not matmul.has_integer_products(templates):
        return []
    levels, steps, norms, errors = _rounded(templates)
    longest, worst = float(norms.max()), float(errors.max())
    lowered = _Floors(templates, floors)

    def bounds(queries: Tensor, tile: slice, unit: bool = False) -> Bounds:
        own_levels, step, norm, error = _rounded(queries)
        if unit:
            gain = torch.where(norm == norm.clamp(1e-22, 1e22), 1 / norm, torch.nan)
            step, norm, error = step * gain, norm * gain, error * gain
        scores = matmul.integer_products(own_levels, levels[tile]).float()
        if free_phase:
            scores.hypot_(matmul.integer_products(phases.turned(own_levels), levels[tile]).float())
        scores.mul_(step[:, None])
        floor, others = lowered(norm.square(), tile, matmul.product_rounding(queries))
        floor = floor.sub_(error, alpha=2.01 * (longest + worst)).sub_(norm, alpha=2.01 * worst)
        return Bounds(scores.mul_(steps[tile]), floor, others)

    cost = templates.numel() / _INTEGER_SPEEDUP
    return [Bounder("8-bit", cost, bounds, functools.partial(bounds, unit=True))]


def _rounded(rows: Tensor) -> tuple[Tensor, ...]:
    from manitorch.kernels.launch import launch
    from manitorch.kernels.quantize import quantize_rows

    levels, measures = rows.new_empty(rows.shape, dtype=torch.int8), rows.new_empty(len(rows), 3)
    launch(quantize_rows, len(rows), rows.shape[1], rows, levels, measures)
    return levels, *measures.T.contiguous()


def subspaces(
    templates: Tensor, floors: Tensor, ranks: list[int], free_phase: bool = False
) -> list[Bounder]:
    """Products of short vectors: coordinates in the templates' leading principal directions.

    By Cauchy-Schwarz, ``q.t <= coordinates(q).coordinates(t) + |remainder(q)| |remainder(t)|``.
    That is tight when the templates lie near the subspace, as those of a smooth family do.
    """
    built_with, lowered = matmul.product_rounding(templates), _Floors(templates, floors)
    basis = leading_directions(templates, max(ranks), free_phase)
    coordinates, energies = matmul.products(templates, basis), energies_of(templates)

    def of_rank(rank: int) -> Bounder:
        @functools.cache
        def embedded() -> Tensor:
            return _with_remainder(coordinates[:, :rank], energies, built_with)

        def bounds(queries: Tensor, tile: slice) -> Bounds:
            rounding, own = max(matmul.product_rounding(queries), built_with), energies_of(queries)
            short = _with_remainder(matmul.products(queries, basis[:rank]), own, rounding)
            if free_phase:
                scores = phases.best_products(short[:, :-1], embedded()[tile, :-1])
                scores.addcmul_(short[:, -1:], embedded()[tile, -1].contiguous())
            else:
                scores = matmul.products(short, embedded()[tile])
            return Bounds(scores, *lowered(own, tile, rounding))

        return Bounder(f"rank {rank}", rank * sum(templates.shape), bounds)

    return [of_rank(rank) for rank in ranks]


def leading_directions(templates: Tensor, rank: int, free_phase: bool) -> Tensor:
    """``(rank, n)`` orthonormal rows. With a free phase they come in pairs ``u, i u``."""
    if not free_phase:
        return _principal_directions(templates, rank)
    some = phases.in_pairs(templates[:: -(-2 * len(templates) // _SAMPLE)])
    directions = phases.complex_view(_principal_directions(some, rank)[::2])
    return phases.in_pairs(phases.as_rows(torch.linalg.qr(directions.T).Q.T))


def _with_remainder(coordinates: Tensor, energies: Tensor, rounding: float) -> Tensor:
    # The difference cancels, so it is rounded up by all that the products may have lost.
    remainder = (energies * (1 + rounding) - coordinates.square().sum(1)).clamp_min(0).sqrt()
    return torch.cat([coordinates, remainder[:, None]], dim=1)


def _principal_directions(templates: Tensor, rank: int) -> Tensor:
    """``(rank, n)`` orthonormal rows, strongest first, by one step of subspace iteration."""
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(templates), generator=generator, device="cpu")[:_SAMPLE]
    sample = templates[order.to(templates.device)]
    sample = sample / sample.abs().max().clamp_min(torch.finfo(sample.dtype).tiny)
    weights = torch.linalg.qr(matmul.products(sample, sample[:rank])).Q
    directions = matmul.products(weights.T, sample.T)
    # On the CPU, since the squares need float64 and the device may have none.
    squares = matmul.products(directions, directions).cpu().double()
    rotation = torch.linalg.eigh(squares).eigenvectors
    # The last step is a QR, so that the rows are orthonormal whatever the precision of products.
    ordered = matmul.products(directions.T, rotation.flip(1).T.to(sample))
    return torch.linalg.qr(ordered).Q.T.contiguous()
