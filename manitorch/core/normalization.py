"""Masking and normalization: what turns raw signals into comparable ones."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import as_tensor, require_choice, require_finite

NORMALIZATIONS = ("l2", "zncc", "none")
_NOISE = 2  # in units of eps: a signal that varies less than this about its mean is blank
_SETTLED = 16  # in units of eps: a signal this close to normalized is left bit for bit


class Normalizer(nn.Module):
    """Zeroes what the mask leaves out, then scales to unit norm (``"zncc"`` centres first).

    A blank signal has no direction and stays zero.
    """

    mask: Tensor | None

    def __init__(self, mode: str, mask: Any = None) -> None:
        super().__init__()
        require_choice(mode, "normalize", NORMALIZATIONS)
        self.mode = mode
        self.register_buffer("mask", None if mask is None else _binary_mask(mask))

    def extra_repr(self) -> str:
        return repr(self.mode)

    def keep(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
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
        rows, unit, _ = self._normalized(signals)
        if self.mode == "none":
            return rows.to(dtype, copy=True)  # never a view of the caller's tensor
        # Normalizing twice must change nothing, or a template would not match itself exactly.
        error = (unit - rows).detach().square().sum(1, keepdim=True)
        settled = error <= (_SETTLED / 2 * torch.finfo(dtype).eps) ** 2
        return torch.where(settled, rows.detach() + (unit - unit.detach()), unit).to(dtype)

    def checked(self, signals: Tensor, dtype: torch.dtype, name: str, first: int = 0) -> Tensor:
        """``forward`` for a user's signals: refuses bad values, and prefers the CPU kernel."""
        if (
            self.mode == "none"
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

        keep = self.keep(signals.shape[1:], signals.new_empty(0, dtype=torch.float64))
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

    def linearized(self, signals: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """Carry raw signals and their ``(B, d, ...)`` Jacobian through the normalization."""
        _, unit, gain = self._normalized(signals)
        keep = self.keep(signals.shape[1:], signals)
        tangents = jacobian.flatten(2) if self.mask is None else jacobian.flatten(2) * keep
        if self.mode == "none":
            return unit, tangents
        if self.mode == "zncc":
            tangents = _centred(tangents, keep)
        tangents = tangents * gain[:, None]
        along = (tangents * unit[:, None]).sum(2, keepdim=True)
        return unit, tangents - along * unit[:, None]

    def handicap(self, points: Tensor) -> Tensor:
        """What to add to squared distances from each ``(..., n)`` manifold point.

        A blank point counts as a unit signal at right angles to all others. At the origin it
        would match a blank query perfectly, and attract every weakly correlated one.
        """
        if self.mode == "none":
            return points.new_zeros(points.shape[:-1])
        return (torch.linalg.vector_norm(points.detach(), dim=-1) == 0).to(points.dtype)

    def distance(self, rows: Tensor, points: Tensor) -> Tensor:
        """Distances of prepared rows from manifold points, by subtraction and differentiably."""
        plain = torch.linalg.vector_norm(rows - points, dim=-1)
        blank = self.handicap(points)
        return torch.where(blank > 0, (plain.square() + 1).sqrt(), plain)

    def require_squarable(self, rows: Tensor, name: str) -> None:
        """Refuse unnormalized values whose squared distances would overflow."""
        if self.mode != "none" or torch.compiler.is_compiling() or not rows.numel():
            return
        if rows.detach().abs().max() > (torch.finfo(rows.dtype).max / rows.shape[1]) ** 0.5 / 1e3:
            raise ValueError(
                f"{name} is too large for distances in {rows.dtype} with normalize='none'; "
                "rescale it, normalize it or call .double() on the manifold"
            )

    def _normalized(self, signals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The masked rows, the normalized rows and the factor between them."""
        keep = self.keep(signals.shape[1:], signals)
        rows = signals.flatten(1) if self.mask is None else signals.flatten(1) * keep
        if self.mode == "none":
            return rows, rows, rows.new_ones(len(rows), 1)
        # Squares of 1e-20 or 1e20 leave the range of float32. A power of two divides exactly.
        peak = rows.detach().abs().amax(1, keepdim=True)
        scale = peak.clamp_min(torch.finfo(rows.dtype).tiny).log2().sub(0.5).floor().exp2()
        scaled = rows / scale
        floor: Tensor | float = 0.0
        if self.mode == "zncc":
            noise = _NOISE * torch.finfo(rows.dtype).eps
            floor = scaled.detach().square().sum(1, keepdim=True) * noise**2
            # The second pass removes what the rounding of a large mean left behind.
            scaled = _centred(_centred(scaled, keep), keep)
        energy = scaled.square().sum(1, keepdim=True)
        visible = energy > floor
        gain = torch.where(visible, energy, 1).rsqrt() * visible
        return rows, scaled * gain, gain / scale


def _centred(rows: Tensor, keep: Tensor) -> Tensor:
    return rows - rows.sum(-1, keepdim=True) / keep.sum() * keep


def _binary_mask(mask: Any) -> Tensor:
    values = as_tensor(mask, "mask").detach()
    kept = values != 0
    if not kept.any():
        raise ValueError("mask keeps nothing; mark the values to compare with True")
    marks = values[kept].float()
    if not ((marks == marks[0]) & (marks > 0)).all():
        raise ValueError("mask must be binary, not weights; threshold it, as in mask > 0.5")
    return devices.owned(kept)
