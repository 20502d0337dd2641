"""Evenly spread points of the unit cube: low-discrepancy sequences and regular grids."""

from collections.abc import Sequence

import torch
from torch import Tensor


def golden_ratio_sequence(n: int, dimensions: int, skip: int = 0) -> Tensor:
    """``n`` float64 points on the CPU: the additive recurrence of the generalized golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -torch.arange(1, dimensions + 1, device="cpu", dtype=torch.float64)
    return (0.5 + torch.arange(skip, skip + n, device="cpu")[:, None] * steps) % 1


def sobol_sequence(n: int, dimensions: int, skip: int, seed: int) -> Tensor:
    """Scrambled Sobol points. They lie on no regular planes that templates could line up with."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)
        return engine.fast_forward(skip).draw(max(n, 1), dtype=torch.float64)[:n]


def even_factors(total: int, parts: int) -> tuple[int, ...]:
    """The factors of ``total`` that are nearest to equal, largest first."""
    if parts == 1 or total == 1:
        return (total,) + (1,) * (parts - 1)
    smallest = (k for k in range(1, round(total ** (1 / parts)) + 1) if total % k == 0)
    options = (sorted((*even_factors(total // k, parts - 1), k), reverse=True) for k in smallest)
    return tuple(min(options, key=sum))


def cell_centres(counts: Sequence[int], prototype: Tensor) -> Tensor:
    """The cell centres of a grid, last axis fastest, with the device and dtype of ``prototype``."""
    axes = [
        (torch.arange(count, device=prototype.device, dtype=prototype.dtype) + 0.5) / count
        for count in counts
    ]
    return torch.cartesian_prod(*axes).reshape(-1, len(counts))
