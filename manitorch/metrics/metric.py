"""Masking and normalization: what turns raw signals into comparable ones."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import as_tensor, require_choice, require_finite

NORMALIZATIONS = ("l2", "zncc", "none")
_NOISE = 2  # in units of eps: a signal that varies less than this about its mean is blank
_SETTLED = 16  # in units of eps: a signal this close to normalized is left bit for bit
_LARGEST_MEAN = 8  # in standard deviations; up to here, one pass centres to within rounding


class Metric(nn.Module):
    """Zeroes what the mask leaves out, then scales to unit norm (``"zncc"`` centres first).

    A blank signal has no direction and stays zero.
    """

    mask: Tensor | None
    is_complex = False

    def __init__(self, mode: str, mask: Any = None) -> None:
        super().__init__()
        require_choice(mode, "normalize", NORMALIZATIONS)
        self.mode = mode
        self.register_buffer("mask", None if mask is None else binary_mask(mask))

    def extra_repr(self) -> str:
        return repr(self.mode)

    @property
    def free_phase(self) -> bool:
        """Whether signals that differ by a complex phase count as the same."""
        return False

    def align_phase(self, rows: Tensor, onto: Tensor) -> Tensor:
        """Of all that counts as the same as each row, what is nearest to its row of ``onto``."""
        return rows

    def remove_phase_motion(self, frames: Tensor) -> Tensor:
        """Take from normalized frames, in place, the motion that ``aligned`` would undo."""
        return frames

    def moduli(self, rows: Tensor) -> Tensor:
        """The size of each value."""
        return rows.abs()

    def flat_mask(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """The mask as flat zeros and ones for signals of ``shape``."""
        if self.mask is None:
            return like.new_ones(math.prod(shape))
        sides = zip(reversed(self.mask.shape), reversed(shape), strict=False)
        if self.mask.ndim > len(shape) or any(ours not in (1, theirs) for ours, theirs in sides):
            raise ValueError(
                f"mask has shape {tuple(self.mask.shape)}, which does not fit signals of shape "
                f"{tuple(shape)}"
            )
        return self.mask.expand(shape).flatten().to(like)

    def forward(self, signals: Tensor, dtype: torch.dtype) -> Tensor:
        """``(B, ...)`` signals to normalized ``(B, n)`` rows of ``dtype``, differentiably."""
        rows = self.masked(signals).flatten(1)
        if self.mode == "none":
            return rows.to(dtype, copy=True)  # never a view of the caller's tensor
        unit = self.normalize_masked((rows / self.magnitudes(rows)).view(signals.shape))
        # Normalizing twice must change nothing, or a template would not match itself exactly.
        error = torch.linalg.vector_norm((unit - rows).detach(), dim=1, keepdim=True)
        settled = error <= self.resolution(dtype)
        if unit.requires_grad:
            rows = rows.detach() + (unit - unit.detach())
        return torch.where(settled, rows, unit).to(dtype)

    def magnitudes(self, rows: Tensor) -> Tensor:
        """For each row a power of two near its peak, to divide by before squaring."""
        # Squares of 1e-20 or 1e20 leave the range of float32. A power of two divides exactly.
        peak = torch.linalg.vector_norm(rows.detach(), torch.inf, dim=1, keepdim=True)
        return peak.clamp_min_(torch.finfo(rows.dtype).tiny).log2_().sub_(0.5).floor_().exp2_()

    def resolution(self, dtype: torch.dtype) -> float:
        """The distance by which normalizing may move a signal that is normalized already."""
        return 0.0 if self.mode == "none" else _SETTLED / 2 * torch.finfo(dtype).eps

    def normalize_masked(self, signals: Tensor) -> Tensor:
        """Normalize masked signals of ordinary size."""
        if self.mode == "none":
            return signals.flatten(1)
        rows, floor = self._varying(signals[:, None])
        energy = rows[:, 0].square().sum(1, keepdim=True)
        return rows[:, 0] * _infinite_if_blank(energy, floor).rsqrt()

    def hopeful(self, signals: Tensor) -> Tensor:
        """``checked`` in a few launches and no wait. A signal that needs more care becomes NaN."""
        rows, tiny = self.masked(signals).flatten(1), torch.finfo(signals.dtype).tiny
        if self.mode == "none":
            norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
            return rows.masked_fill(norms > _largest_value(rows), torch.nan)
        if self.mode == "zncc":
            rows, mean = self.centred(rows, signals.shape[1:])
        energy = slack = rows.square().sum(1, keepdim=True)
        if self.mode == "zncc":
            slack = energy.addcmul(mean, mean, value=-rows.shape[1] / _LARGEST_MEAN**2)
        energy.masked_fill_(slack < tiny**0.5, torch.nan).nan_to_num_(torch.nan, torch.nan)
        return rows * energy.rsqrt_()

    def checked(self, signals: Tensor, dtype: torch.dtype, name: str, first: int = 0) -> Tensor:
        """``forward`` for a user's signals: refuses bad values, and prefers the CPU kernel."""
        if (
            self.mode == "none"
            or (self.mode == "zncc" and self.is_complex)
            or torch.compiler.is_compiling()
            or (signals.requires_grad and torch.is_grad_enabled())
            or not devices.has_kernels(signals.device)
        ):
            require_finite(signals, name, first)
            rows = self.forward(signals, dtype)
            self.require_squarable(rows, name)
            return rows
        from manitorch.kernels.launch import launch
        from manitorch.kernels.normalize import normalize_rows

        keep = self.flat_mask(signals.shape[1:], signals.new_empty(0, dtype=torch.float64))
        raw = signals.reshape(len(signals), len(keep))
        rows = raw.new_empty(raw.shape, dtype=dtype)
        finite = raw.new_empty(len(raw), dtype=torch.bool)
        noise, settled = _NOISE * torch.finfo(raw.dtype).eps, _SETTLED * torch.finfo(dtype).eps
        options = (keep, self.mode == "zncc", noise, settled)
        launch(normalize_rows, len(raw), len(keep), raw, *options, rows, finite)
        if not finite.all():
            require_finite(signals, name, first)
        return rows

    def plain_margin(self, dtype: torch.dtype) -> float | None:
        """The margin within which energies count as 1, if normalizing is only a scaling."""
        plain = self.mode == "l2" and self.mask is None
        return _SETTLED * torch.finfo(dtype).eps if plain else None

    def linearized(self, frames: Tensor) -> tuple[Tensor, Tensor | None]:
        """Normalize ``(B, 1 + d, ...)`` frames in place, and tell which have a ``blank_penalty``.

        A frame is a signal of ordinary size, followed by its derivatives.
        """
        if self.mode == "none":
            return self.masked(frames).flatten(2), None
        rows, floor = self._varying(self.masked(frames))
        inner = (rows * rows[:, :1]).sum(2, keepdim=True)
        energy = _infinite_if_blank(inner[:, 0], floor)[:, None]
        # Scaling to unit norm removes the part of each derivative that lies along the signal.
        rows[:, 1:].addcmul_(rows[:, :1], inner[:, 1:] / energy, value=-1)
        return rows.mul_(energy.rsqrt()), energy[:, 0, 0] == torch.inf

    def blank_penalty(self, points: Tensor) -> Tensor:
        """What to add to squared distances from each ``(..., n)`` manifold point.

        A blank point counts as a unit signal at right angles to all others. At the origin it
        would match a blank query perfectly, and attract every weakly correlated one.
        """
        if self.mode == "none":
            return points.new_zeros(points.shape[:-1])
        return (torch.linalg.vector_norm(points.detach(), dim=-1) == 0).to(points.dtype)

    def distance(self, rows: Tensor, points: Tensor) -> Tensor:
        """Distances of prepared rows from manifold points, by subtraction and differentiably."""
        plain = torch.linalg.vector_norm(rows - self.align_phase(points, rows), dim=-1)
        blank = self.blank_penalty(points)
        return torch.where(blank > 0, (plain.square() + 1).sqrt(), plain)

    def require_squarable(self, rows: Tensor, name: str) -> None:
        """Refuse unnormalized values whose squared distances would overflow."""
        if self.mode != "none" or torch.compiler.is_compiling() or not rows.numel():
            return
        if rows.detach().abs().max() > _largest_value(rows):
            raise ValueError(
                f"{name} is too large for distances in {rows.dtype} with normalize='none'; "
                "rescale it, normalize it or call .double() on the manifold"
            )

    def require_measurable(self, templates: Tensor) -> None:
        """Refuse unnormalized templates whose squared distances would leave their type's range."""
        if self.mode != "none":
            return
        info, largest = torch.finfo(templates.dtype), float(templates.square().sum(1).max())
        if largest > info.max / 1e3 or (largest < info.tiny / info.eps and templates.any()):
            raise ValueError(
                f"the templates are too {'large' if largest > 1 else 'small'} for distances in "
                f"{templates.dtype} with normalize='none'; rescale them, normalize them or call "
                ".double() on the manifold"
            )

    def masked(self, signals: Tensor) -> Tensor:
        """Signals or frames with zeros outside the mask."""
        return signals if self.mask is None else signals * self.mask

    def _varying(self, frames: Tensor) -> tuple[Tensor, Tensor | None]:
        """Flat frames, centred for ``"zncc"``, and the energy that rounding alone then leaves."""
        rows, shape = frames.flatten(2), frames.shape[2:]
        if self.mode != "zncc":
            return rows, None
        raw = torch.linalg.vector_norm(rows[:, 0].detach(), dim=1, keepdim=True)
        # The second pass removes what the rounding of a large mean left behind.
        centred = self.centred(self.centred(rows, shape)[0], shape)[0]
        return centred, raw.mul_(_NOISE * torch.finfo(rows.dtype).eps).square_()

    def centred(self, rows: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Masked rows less their means, and those means."""
        if self.mask is None:
            mean = rows.mean(-1, keepdim=True)
            return rows - mean, mean
        keep = self.mask.expand(shape).flatten()
        mean = rows.sum(-1, keepdim=True) / keep.sum()
        return rows.addcmul(mean, keep, value=-1), mean


def _infinite_if_blank(energy: Tensor, floor: Tensor | None) -> Tensor:
    """Dividing by this makes a blank signal zero, and keeps NaN out of its gradient."""
    if floor is None:
        return F.threshold(energy, torch.finfo(energy.dtype).tiny, torch.inf)
    return energy.masked_fill(energy <= floor, torch.inf)


def _largest_value(rows: Tensor) -> float:
    return (torch.finfo(rows.dtype).max / rows.shape[1]) ** 0.5 / 1e3


def binary_mask(mask: Any) -> Tensor:
    values = as_tensor(mask, "mask").detach()
    kept = values != 0
    if not kept.any():
        raise ValueError("mask keeps nothing; mark the values to compare with True")
    marks = values[kept].float()
    if not ((marks == marks[0]) & (marks > 0)).all():
        raise ValueError("mask must be binary, not weights; threshold it, as in mask > 0.5")
    return devices.detached_copy(kept)
