"""Masking and normalization, the steps of a ``Metric`` that make values comparable."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import as_tensor, require_choice, require_finite
from manitorch.core.tracing import is_traced
from manitorch.kernels.dispatch import with_kernel

NORMALIZATIONS = ("l2", "zncc", "none")
_BLANK_EPS = 2  # in units of eps; a signal that varies less about its mean is blank
_UNIT_EPS = 16  # in units of eps; a signal this close to normalized is left unchanged
_MAX_MEAN = 8  # in standard deviations; up to here, one pass centres to within rounding


class Normalization(nn.Module):
    """Zeroes what the mask leaves out, then scales to unit norm (``"zncc"`` centres first).

    A blank signal has no direction and stays zero. A *row* is a flattened, normalized signal.
    """

    mask: Tensor | None
    is_complex = False

    def __init__(self, mode: str, mask: Any = None) -> None:
        super().__init__()
        require_choice(mode, "normalize", NORMALIZATIONS)
        self.mode = mode
        self.unit_norm = mode != "none"
        self.zero_mean = mode == "zncc"
        self.register_buffer("mask", None if mask is None else binary_mask(mask))

    def extra_repr(self) -> str:
        return repr(self.mode)

    def forward(self, signals: Tensor, dtype: torch.dtype) -> Tensor:
        """``(B, ...)`` signals of any magnitude to ``(B, n)`` rows of ``dtype``, differentiably."""
        rows = self.apply_mask(signals).flatten(1)
        if not self.unit_norm:
            return rows.to(dtype, copy=True)  # never a view of the caller's tensor
        unit = self.normalize_masked((rows / self.magnitudes(rows)).view(signals.shape))
        # Normalizing twice must change nothing, or a template would not match itself exactly.
        change = torch.linalg.vector_norm((unit - rows).detach(), dim=1, keepdim=True)
        was_normalized = change <= self.resolution(dtype)
        if unit.requires_grad or is_traced():
            rows = rows.detach() + (unit - unit.detach())
        return torch.where(was_normalized, rows, unit).to(dtype)

    def _kernel_applies(self, signals: Tensor, *_: Any) -> bool:
        needs_gradient = signals.requires_grad and torch.is_grad_enabled()
        centres_complex = self.zero_mean and self.is_complex
        return self.unit_norm and not centres_complex and not needs_gradient

    @with_kernel("normalize.normalize_checked", when=_kernel_applies)
    def normalize_checked(
        self, signals: Tensor, dtype: torch.dtype, name: str, first: int = 0
    ) -> Tensor:
        """``forward`` that refuses bad values, calling the first signal ``name[first]``."""
        require_finite(signals, name, first)
        rows = self.forward(signals, dtype)
        self.require_no_overflow(rows, name)
        return rows

    def normalize_unchecked(self, signals: Tensor) -> Tensor:
        """``forward`` in a few launches. Blank, tiny, huge or offset signals become NaN."""
        rows = self.apply_mask(signals).flatten(1)
        if not self.unit_norm:
            norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
            return rows.masked_fill(norms > _max_value(rows), torch.nan)
        if self.zero_mean:
            rows, mean = self.subtract_mean(rows, signals.shape[1:])
        energy = margin = rows.square().sum(1, keepdim=True)
        if self.zero_mean:
            margin = energy.addcmul(mean, mean, value=-rows.shape[1] / _MAX_MEAN**2)
        too_small = margin < torch.finfo(signals.dtype).tiny ** 0.5
        energy.masked_fill_(too_small, torch.nan).nan_to_num_(torch.nan, torch.nan)
        return rows * energy.rsqrt_()

    def normalize_masked(self, signals: Tensor) -> Tensor:
        """``forward`` for signals that are masked already, and whose squares cannot overflow."""
        if not self.unit_norm:
            return signals.flatten(1)
        rows, noise_energy = self._centre_jets(signals[:, None])
        energy = rows[:, 0].square().sum(1, keepdim=True)
        return rows[:, 0] * _infinite_if_blank(energy, noise_energy).rsqrt()

    def normalize_jets(self, jets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Normalize ``(B, 1 + d, ...)`` jets in place, and tell which signals are blank.

        A jet is a signal followed by its ``d`` derivatives. Its squares must not overflow.
        """
        if not self.unit_norm:
            return self.apply_mask(jets).flatten(2), None
        rows, noise_energy = self._centre_jets(self.apply_mask(jets))
        inner = (rows * rows[:, :1]).sum(2, keepdim=True)
        energy = _infinite_if_blank(inner[:, 0], noise_energy)[:, None]
        # Scaling to unit norm removes the part of each derivative that lies along the signal.
        rows[:, 1:].addcmul_(rows[:, :1], inner[:, 1:] / energy, value=-1)
        return rows.mul_(energy.rsqrt()), energy[:, 0, 0] == torch.inf

    def apply_mask(self, signals: Tensor) -> Tensor:
        """Signals or jets with zeros outside the mask."""
        return signals if self.mask is None else signals * self.mask

    def flat_mask(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """The mask as a row of zeros and ones, for signals of ``shape``."""
        return flat_mask(self.mask, shape, like)

    def subtract_mean(self, rows: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Masked rows less their means within the mask, and those means."""
        if self.mask is None:
            mean = rows.mean(-1, keepdim=True)
            return rows - mean, mean
        mask = self.mask.expand(shape).flatten()
        mean = rows.sum(-1, keepdim=True) / mask.sum()
        return rows.addcmul(mean, mask, value=-1), mean

    def magnitudes(self, rows: Tensor) -> Tensor:
        """For each row a power of two near its peak, to divide by before squaring."""
        # Squares of 1e-20 or 1e20 leave the range of float32. A power of two divides exactly.
        peak = torch.linalg.vector_norm(rows.detach(), torch.inf, dim=1, keepdim=True)
        return peak.clamp_min(torch.finfo(rows.dtype).tiny).log2_().sub_(0.5).floor_().exp2()

    def resolution(self, dtype: torch.dtype) -> float:
        """The distance by which normalizing may move a signal that is normalized already."""
        return _UNIT_EPS / 2 * torch.finfo(dtype).eps if self.unit_norm else 0.0

    def blank_threshold(self, dtype: torch.dtype) -> float:
        """The variation about its mean, relative to its norm, below which a signal is blank."""
        return _BLANK_EPS * torch.finfo(dtype).eps

    def require_no_overflow(self, rows: Tensor, name: str) -> None:
        """Refuse unnormalized values whose squared distances would overflow."""
        if self.unit_norm or is_traced() or not rows.numel():
            return
        if rows.detach().abs().max() > _max_value(rows):
            raise _out_of_range(f"{name} is too large", rows.dtype)

    def require_measurable(self, templates: Tensor) -> None:
        """Refuse unnormalized templates whose squared distances would overflow or underflow."""
        if self.unit_norm:
            return
        info = torch.finfo(templates.dtype)
        max_energy = float(templates.square().sum(1).max())
        if max_energy > info.max / 1e3:
            raise _out_of_range("a template is too large", templates.dtype)
        if max_energy < info.tiny / info.eps and templates.any():
            raise _out_of_range("each template is too small", templates.dtype)

    def _centre_jets(self, jets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Flat jets, centred for ``"zncc"``, and the energy that rounding alone then leaves."""
        rows = jets.flatten(2)
        if not self.zero_mean:
            return rows, None
        norms = torch.linalg.vector_norm(rows[:, 0].detach(), dim=1, keepdim=True)
        for _ in range(2):  # the second pass removes what the rounding of a large mean left
            rows = self.subtract_mean(rows, jets.shape[2:])[0]
        return rows, norms.mul_(self.blank_threshold(rows.dtype)).square()


def binary_mask(mask: Any) -> Tensor:
    """A user's mask as booleans. Weights are refused."""
    values = as_tensor(mask, "mask").detach()
    kept = values != 0
    if not kept.any():
        raise ValueError("mask keeps nothing; mark the values to compare with True")
    nonzero = values[kept].float()
    if not ((nonzero == nonzero[0]) & (nonzero > 0)).all():
        raise ValueError("mask must be binary, not weights; threshold it, as in mask > 0.5")
    return devices.detached_copy(kept)


def flat_mask(mask: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A mask broadcast to ``shape``, as a row of zeros and ones of the type of ``like``."""
    if mask is None:
        return like.new_ones(math.prod(shape))
    sides = zip(reversed(mask.shape), reversed(shape), strict=False)
    if mask.ndim > len(shape) or any(side not in (1, needed) for side, needed in sides):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, which does not fit signals of shape "
            f"{tuple(shape)}"
        )
    return mask.expand(shape).flatten().to(like)


def _infinite_if_blank(energy: Tensor, noise_energy: Tensor | None) -> Tensor:
    """Dividing by this makes a blank signal zero, and keeps NaN out of its gradient."""
    if noise_energy is None:
        return F.threshold(energy, torch.finfo(energy.dtype).tiny, torch.inf)
    return energy.masked_fill(energy <= noise_energy, torch.inf)


def _max_value(rows: Tensor) -> float:
    return (torch.finfo(rows.dtype).max / rows.shape[1]) ** 0.5 / 1e3


def _out_of_range(problem: str, dtype: torch.dtype) -> ValueError:
    return ValueError(
        f"{problem} for distances in {dtype} with normalize='none'; rescale it, normalize it or "
        "call .double() on the manifold"
    )
