"""Normalization of complex signals, which come with a last axis for their two parts."""

from torch import Tensor

from manitorch.metrics import phases
from manitorch.metrics.metric import Metric


class ComplexMetric(Metric):
    """Unless the mode is ``"none"``, a signal's phase is as free as its size."""

    is_complex = True

    @property
    def free_phase(self) -> bool:
        return self.mode != "none"

    def flat_mask(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return super().flat_mask(shape[:-1], like)[:, None].expand(-1, 2).flatten()

    def masked(self, signals: Tensor) -> Tensor:
        return signals if self.mask is None else signals * self.mask[..., None]

    def centred(self, rows: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        parts, mean = super().centred(rows.unflatten(-1, (-1, 2)).mT, shape[:-1])
        return parts.mT.flatten(-2), mean.norm(dim=-2)

    def moduli(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, (-1, 2)).norm(dim=-1)

    def align_phase(self, rows: Tensor, onto: Tensor) -> Tensor:
        return phases.aligned(rows, onto) if self.free_phase else rows

    def remove_phase_motion(self, frames: Tensor) -> Tensor:
        if self.free_phase:
            across, tangents = phases.turned(frames[:, :1]), frames[:, 1:]
            tangents.addcmul_(across, (tangents * across).sum(2, keepdim=True), value=-1)
        return frames
