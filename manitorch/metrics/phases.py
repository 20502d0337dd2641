"""Complex signals as real rows, each real part beside its imaginary one, and their free phase."""

import torch
from torch import Tensor

from manitorch.core import matmul


def real_view(values: Tensor) -> Tensor:
    """Complex values with a last axis for their two parts. Real ones stay as they are."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def as_rows(signals: Tensor) -> Tensor:
    """Real or complex ``(B, ...)`` signals as real ``(B, n)`` rows."""
    return real_view(signals).flatten(1)


def complex_view(rows: Tensor) -> Tensor:
    """``(..., n)`` rows as ``(..., n / 2)`` complex values."""
    return torch.view_as_complex(rows.contiguous().unflatten(-1, (-1, 2)))


def turned(rows: Tensor) -> Tensor:
    """The rows times ``i``."""
    real, imaginary = rows.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imaginary, real], dim=-1).flatten(-2)


def in_pairs(rows: Tensor) -> Tensor:
    """Each of ``(B, n)`` rows, followed by itself times ``i``."""
    return torch.stack([rows, turned(rows)], dim=1).flatten(0, 1)


def aligned(rows: Tensor, onto: Tensor) -> Tensor:
    """Each row at the phase that brings it nearest to its row of ``onto``."""
    # At the best phase, the phase's own motion adds nothing to the gradient of a distance.
    across = turned(rows)
    cosine, sine = ((own.detach() * onto.detach()).sum(-1, keepdim=True) for own in (rows, across))
    angle = torch.atan2(sine, cosine)
    return (rows * angle.cos()).addcmul(across, angle.sin())


def inner_products(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of ``conj(left) @ right.T``, without gradient."""
    real, imaginary = matmul.products(torch.cat([left, turned(left)]), right).tensor_split(2)
    return real, imaginary


def best_products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.T`` with each pair at its best phase."""
    real, imaginary = inner_products(left, right)
    return real.hypot_(imaginary)


def gains(signals: Tensor, points: Tensor, norms: Tensor) -> Tensor:
    """The factors that bring raw manifold signals nearest to ``(B, ...)`` raw ``signals``.

    ``points`` are ``(B, ..., n)`` rows, and ``norms`` their products with their raw selves.
    """
    points = complex_view(points)
    given = signals.detach().flatten(1).to(points)
    inner = torch.linalg.vecdot(points, given if points.ndim == 2 else given[:, None])
    # Part by part, since a complex division squares its divisor.
    parts = real_view(inner) / norms.masked_fill(norms == 0, torch.inf)[..., None]
    return torch.view_as_complex(parts)
