"""Three lower bounds on the squared distances from queries to templates.

Each expands ``|q - t|^2 = |q|^2 + |t|^2 - 2 q.t`` and costs one matrix product. Each allows for its
rounding error, so that the true nearest template is never pruned. A bound's ``cost`` is the number
of float32 multiplications that one query is worth.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.kernels.dispatch import with_kernel
from manitorch.metrics.metric import Metric

_PCA_TEMPLATES = 2048  # enough to estimate the principal directions
_INT8_SPEEDUP = 3.3  # of an 8-bit product over a float32 one, with VNNI
_ERROR_WEIGHT = 2.01  # the 2 of ``2 q.t``, with a margin for rounding in the error terms


class BoundTerms(NamedTuple):
    """``query_term + template_term - 2 products`` is at most each true squared distance."""

    products: Tensor  # (B, T)
    query_term: Tensor  # (B,)
    template_term: Tensor  # (T,)

    def sort_keys(self) -> Tensor:
        """The ``(B, T)`` lower bounds without ``query_term``, which does not affect their order."""
        return self.template_term.sub(self.products, alpha=2)

    def lower_bounds(self) -> Tensor:
        return self.sort_keys().add_(self.query_term[:, None])


class DenseBound:
    """The bound from the full product. ``zero_distances`` are squared, from a query of zeros."""

    name = "dense"

    def __init__(self, templates: Tensor, zero_distances: Tensor, metric: Metric) -> None:
        self.templates = templates
        self.metric = metric
        self.cost: float = templates.numel()
        underflow = templates.shape[1] * torch.finfo(templates.dtype).tiny
        # Every bound shares this term. The rounding error follows torch's precision settings.
        self.template_term = functools.cache(
            lambda rounding: zero_distances * (1 - rounding) - underflow
        )

    def __call__(self, queries: Tensor, tile: slice) -> BoundTerms:
        rounding = matmul.product_rounding(queries)
        query_term = squared_norms(queries) * (1 - rounding)
        products = self.metric.inner_products(queries, self.templates[tile])
        return BoundTerms(products, query_term, self.template_term(rounding)[tile])


class QuantizedBound:
    """The bound from an exact integer product of rows that are quantized to 8 bits.

    If q and t are quantized to Q and T, then ``q.t <= Q.T + |q - Q| |t| + |Q| |t - T|``.
    """

    name = "8-bit"

    def __init__(self, dense: DenseBound) -> None:
        self.cost = dense.cost / _INT8_SPEEDUP
        self._dense = dense
        self._codes, self._scales, norms, errors = quantize(dense.templates)
        self._max_norm = float(norms.max())
        self._max_error = float(errors.max())

    def __call__(self, queries: Tensor, tile: slice, normalize: bool = False) -> BoundTerms:
        """``normalize`` gives the bounds of the queries at unit norm, or NaN for extreme norms."""
        codes, scales, norms, errors = quantize(queries)
        if normalize:
            gains = torch.where(norms == norms.clamp(1e-22, 1e22), 1 / norms, torch.nan)
            scales, norms, errors = (values * gains for values in (scales, norms, errors))
        products = self._dense.metric.inner_products(codes, self._codes[tile], _integer_products)
        products.mul_(scales[:, None]).mul_(self._scales[tile])
        rounding = matmul.product_rounding(queries)
        query_term = norms.square() * (1 - rounding)
        query_term.sub_(errors, alpha=_ERROR_WEIGHT * (self._max_norm + self._max_error))
        query_term.sub_(norms, alpha=_ERROR_WEIGHT * self._max_error)
        return BoundTerms(products, query_term, self._dense.template_term(rounding)[tile])


class SubspaceBound:
    """The bound from coordinates in the templates' leading principal directions.

    By Cauchy-Schwarz, ``q.t <= coordinates(q).coordinates(t) + |residual(q)| |residual(t)|``.
    This is tight when the templates lie near the subspace, as those of a smooth manifold do.
    """

    def __init__(
        self, dense: DenseBound, basis: Tensor, coordinates: Tensor, energies: Tensor
    ) -> None:
        self.name = f"rank {len(basis)}"
        self.cost = len(basis) * sum(dense.templates.shape)
        self._dense = dense
        self._basis = basis
        self._rounding = matmul.product_rounding(basis)
        self._reduced = _append_residual_norm(coordinates, energies, self._rounding)

    def __call__(self, queries: Tensor, tile: slice) -> BoundTerms:
        rounding = max(matmul.product_rounding(queries), self._rounding)
        energies = squared_norms(queries)
        reduced = _append_residual_norm(matmul.products(queries, self._basis), energies, rounding)
        products = self._dense.metric.inner_product_bounds(reduced, self._reduced[tile])
        template_term = self._dense.template_term(rounding)[tile]
        return BoundTerms(products, energies * (1 - rounding), template_term)


LowerBound = DenseBound | QuantizedBound | SubspaceBound


def subspace_bounds(dense: DenseBound, ranks: list[int]) -> list[SubspaceBound]:
    """A bound of each rank, from one PCA of the templates."""
    basis = dense.metric.principal_directions(dense.templates, max(ranks), _PCA_TEMPLATES)
    coordinates = matmul.products(dense.templates, basis)
    energies = squared_norms(dense.templates)
    return [SubspaceBound(dense, basis[:rank], coordinates[:, :rank], energies) for rank in ranks]


def squared_norms(rows: Tensor) -> Tensor:
    """The energy of each row, with no temporary as large as the rows."""
    return torch.linalg.vector_norm(rows, dim=1).square()


@with_kernel("quantize.quantize")
def quantize(rows: Tensor) -> tuple[Tensor, ...]:
    """Symmetric int8 codes, with each row's scale, norm, and norm of its quantization error."""
    scales = (rows.abs().amax(1) / 127).clamp_min(1e-30)
    scaled = rows / scales[:, None]
    codes = scaled.round()
    norms = scales * scaled.norm(dim=1)
    errors = scales * (scaled - codes).norm(dim=1)
    return codes.to(torch.int8), scales, norms, errors


def _integer_products(left: Tensor, right: Tensor) -> Tensor:
    return matmul.integer_products(left, right).float()


def _append_residual_norm(coordinates: Tensor, energies: Tensor, rounding: float) -> Tensor:
    # The subtraction cancels, so the energy is first raised by the products' rounding error.
    residual = (energies * (1 + rounding) - coordinates.square().sum(1)).clamp_min(0).sqrt()
    return torch.cat([coordinates, residual[:, None]], dim=1)
