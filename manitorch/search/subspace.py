"""Short vectors whose inner products bound those of the full signals from above.

Split each signal into its coordinates in a subspace and a remainder. By Cauchy-Schwarz,
``q.t <= coordinates(q).coordinates(t) + |remainder(q)| |remainder(t)|``. The bound is tight when
the templates lie near the subspace, as those of a smooth family do.
"""

import torch
from torch import Tensor

from manitorch import runtime

_SAMPLE = 2048


class Subspace:
    """The leading principal directions of some templates, usable at any lower rank too."""

    def __init__(self, templates: Tensor, energies: Tensor, rank: int) -> None:
        self.rounding = runtime.product_rounding(templates)
        self._basis = _principal_directions(templates, rank)
        self._coordinates = runtime.products(templates, self._basis)
        self._energies = energies
        self._embedded: dict[int, Tensor] = {}

    def templates(self, rank: int) -> Tensor:
        """The templates as ``(N, rank + 1)`` vectors."""
        embedded = self._embedded.get(rank)
        if embedded is None:
            embedded = _with_remainder(self._coordinates[:, :rank], self._energies, self.rounding)
            self._embedded[rank] = embedded
        return embedded

    def queries(self, queries: Tensor, energies: Tensor, rank: int, rounding: float) -> Tensor:
        """The queries as ``(B, rank + 1)`` vectors."""
        return _with_remainder(runtime.products(queries, self._basis[:rank]), energies, rounding)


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
    weights = torch.linalg.qr(runtime.products(sample, sample[:rank])).Q
    directions = runtime.products(weights.T, sample.T)
    rotation = torch.linalg.eigh(runtime.products(directions, directions).double()).eigenvectors
    # The last step is a QR, so that the rows are orthonormal whatever the precision of products.
    ordered = runtime.products(directions.T, rotation.flip(1).T.to(sample.dtype))
    return torch.linalg.qr(ordered).Q.T.contiguous()
