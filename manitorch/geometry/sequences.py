"""Filling the unit cube evenly: by a sequence of any length, or by a lattice."""

from collections.abc import Sequence

import torch
from torch import Tensor


def golden_ratio_sequence(n: int, dimensions: int, first: int = 0) -> Tensor:
    """Float64 points on the CPU, by a recurrence on powers of the generalized golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -torch.arange(1, dimensions + 1, device="cpu", dtype=torch.float64)
    return (0.5 + torch.arange(first, first + n, device="cpu")[:, None] * steps) % 1


def sobol_sequence(n: int, dimensions: int, first: int, seed: int) -> Tensor:
    """The same by a scrambled Sobol sequence, which has no planes for samples to line up with."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)
        return engine.fast_forward(first).draw(max(n, 1), dtype=torch.float64)[:n]


def even_factors(total: int, parts: int) -> tuple[int, ...]:
    """The factors of ``total`` that are nearest to equal, largest first."""
    if parts == 1 or total == 1:
        return (total,) + (1,) * (parts - 1)
    smallest = (k for k in range(1, round(total ** (1 / parts)) + 1) if total % k == 0)
    options = (sorted((*even_factors(total // k, parts - 1), k), reverse=True) for k in smallest)
    return tuple(min(options, key=sum))


def cell_centres(counts: Sequence[int], like: Tensor) -> Tensor:
    """A lattice with so many cells along each axis, last axis fastest."""
    steps = (torch.arange(count, device=like.device, dtype=like.dtype) for count in counts)
    axes = [(step + 0.5) / len(step) for step in steps]
    return torch.cartesian_prod(*axes).reshape(-1, len(counts))
