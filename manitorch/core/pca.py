"""Randomized principal component analysis."""

import torch
from torch import Tensor

from manitorch.core.matmul import products


def principal_directions(rows: Tensor, rank: int, max_rows: int) -> Tensor:
    """``(rank, n)`` orthonormal directions of uncentred rows, strongest first.

    This is one step of subspace iteration on a random subsample, started from its first rows.
    """
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(rows), generator=generator, device="cpu")[:max_rows]
    sample = rows[order.to(rows.device)]
    sample /= sample.abs().max().clamp_min(torch.finfo(sample.dtype).tiny)
    weights = orthonormal_columns(products(sample, sample[:rank]))
    directions = products(weights.T, sample.T)
    # On the CPU, since the squares need float64 and the device may have none.
    gram = products(directions, directions).cpu().double()
    rotation = torch.linalg.eigh(gram).eigenvectors.flip(1)
    # The last step is a QR, so that the rows are orthonormal whatever the precision of products.
    ordered = products(directions.T, rotation.T.to(sample))
    return orthonormal_columns(ordered).T.contiguous()


def orthonormal_columns(matrix: Tensor) -> Tensor:
    """The Q of a reduced QR factorization, which is orthonormal even for dependent columns."""
    # Apple's MPS has no QR, or one that allocates a square matrix of the longer side.
    factored = matrix if matrix.is_cuda else matrix.cpu()
    return torch.linalg.qr(factored).Q.to(matrix.device)
