"""The complex factor between a render and a signal, whatever the magnitudes of the two."""

import torch
from torch import Tensor

from manitorch.metrics.complex import complex_view


def complex_gains(signals: Tensor, points: Tensor, norms: Tensor) -> Tensor:
    """The least-squares factors from unnormalized renders to ``(B, ...)`` unnormalized signals.

    ``points`` are the ``(B, ..., n)`` normalized renders, and ``norms`` the sizes that they had.
    The factors have the precision of the points, or are complex128 if that cannot hold them all.
    """
    gains = _least_squares(signals, points, norms)
    if points.dtype == torch.float64:
        return gains
    info = torch.finfo(points.dtype)
    moduli = gains.abs()
    is_clear_of_underflow = moduli * norms.clamp_max(1) >= info.tiny / info.eps
    if (is_clear_of_underflow & (moduli <= info.max)).all():
        return gains
    # Again on the CPU, since the device may have no float64.
    exact = _least_squares(signals.cpu(), points.cpu().double(), norms.cpu().double())
    moduli = exact.abs()
    fits = ((moduli == 0) | ((moduli >= info.tiny) & (moduli <= info.max))).all()
    return (exact.to(gains.dtype) if fits else exact).to(gains.device)


def _least_squares(signals: Tensor, points: Tensor, norms: Tensor) -> Tensor:
    # Dividing first keeps the sum as small as the gain; the signal's norm might overflow.
    weights = complex_view(points / norms.masked_fill(norms == 0, torch.inf)[..., None])
    targets = signals.detach().flatten(1).to(weights)
    return torch.linalg.vecdot(weights, targets if weights.ndim == 2 else targets[:, None])
