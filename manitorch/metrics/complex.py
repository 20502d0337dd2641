"""Metrics for complex signals, which are stored as real rows with interleaved parts."""

from collections.abc import Callable

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.core.pca import orthonormal_columns, principal_directions
from manitorch.core.tracing import is_traced, refuse_onnx
from manitorch.metrics.features import FeatureExtractor
from manitorch.metrics.metric import Metric, Multiply


class ComplexMetric(Metric):
    """Compares values that have a last axis for their real and imaginary parts."""

    is_complex = True

    def flat_mask(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return super().flat_mask(shape[:-1], like)[:, None].expand(-1, 2).flatten()

    def apply_mask(self, signals: Tensor) -> Tensor:
        return signals if self.mask is None else signals * self.mask[..., None]

    def subtract_mean(self, rows: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        parts, mean = super().subtract_mean(rows.unflatten(-1, (-1, 2)).mT, shape[:-1])
        return parts.mT.flatten(-2), mean.norm(dim=-2)

    def moduli(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, (-1, 2)).norm(dim=-1)


class FreePhaseMetric(ComplexMetric):
    """Counts signals that differ only by a global phase as the same."""

    free_phase = True

    def align_phase(self, rows: Tensor, targets: Tensor) -> Tensor:
        # At the best phase, the phase's own motion adds nothing to the gradient of a distance.
        rotated = _times_i(rows)
        cosine = (rows.detach() * targets.detach()).sum(-1, keepdim=True)
        sine = (rotated.detach() * targets.detach()).sum(-1, keepdim=True)
        angle = torch.atan2(sine, cosine)
        return (rows * angle.cos()).addcmul(rotated, angle.sin())

    def smooth_cost(self, rows: Tensor, points: Tensor) -> Tensor:
        # Unlike the first derivative, the second depends on how the best phase moves.
        real, imaginary = (rows * points).sum(-1), (_times_i(rows) * points).sum(-1)
        return (rows.square() + points.square()).sum(-1) - 2 * real.hypot(imaginary)

    def align_to_templates(self, rows: Tensor, templates: Tensor, indices: Tensor) -> Tensor:
        return self.align_phase(rows, templates[indices])

    def remove_phase_component(self, jets: Tensor) -> Tensor:
        phase_direction = _times_i(jets[:, :1])
        components = (jets[:, 1:] * phase_direction).sum(2, keepdim=True)
        jets[:, 1:].addcmul_(phase_direction, components, value=-1)
        return jets

    def inner_products(
        self, left: Tensor, right: Tensor, multiply: Multiply = matmul.products
    ) -> Tensor:
        real, imaginary = _complex_products(left, right, multiply)
        return real.hypot(imaginary) if is_traced() else real.hypot_(imaginary)

    def inner_product_bounds(self, left: Tensor, right: Tensor) -> Tensor:
        products = self.inner_products(left[:, :-1], right[:, :-1])
        return products.addcmul_(left[:, -1:], right[:, -1].contiguous())

    def weighted_sums(self, weights: Tensor, rows: Tensor, targets: Callable[[], Tensor]) -> Tensor:
        real, imaginary = _complex_products(targets(), rows, matmul.products)
        angles = torch.atan2(imaginary, real)
        return (weights * angles.cos()) @ rows - _times_i((weights * angles.sin()) @ rows)

    def removable_offset(self, mean: Tensor) -> Tensor:
        return torch.zeros_like(mean)  # an offset would fix the phase

    def with_quadrature_directions(self, directions: Tensor) -> Tensor:
        return torch.stack([directions, _times_i(directions)], dim=1).flatten(0, 1)

    def principal_directions(self, rows: Tensor, rank: int, max_rows: int) -> Tensor:
        stride = -(-2 * len(rows) // max_rows)
        directions = principal_directions(
            self.with_quadrature_directions(rows[::stride]), rank, max_rows
        )
        orthonormal = orthonormal_columns(complex_view(directions[::2]).T).T
        return self.with_quadrature_directions(as_rows(orthonormal))


def make_metric(
    mode: str,
    is_complex: bool,
    mask: Tensor | None = None,
    features: FeatureExtractor | None = None,
) -> Metric:
    """The metric for real or complex values. Normalization frees the phase as it does the gain."""
    if not is_complex:
        return Metric(mode, mask, features)
    return (ComplexMetric if mode == "none" else FreePhaseMetric)(mode, mask, features)


def real_view(values: Tensor) -> Tensor:
    """Complex values with a last axis for their two parts. Real ones stay as they are."""
    if not values.is_complex():
        return values
    refuse_onnx("complex numbers")
    return torch.view_as_real(values.resolve_conj())


def as_rows(signals: Tensor) -> Tensor:
    """Real or complex ``(B, ...)`` signals as real ``(B, n)`` rows."""
    return real_view(signals).flatten(1)


def complex_view(rows: Tensor) -> Tensor:
    """``(..., n)`` rows as ``(..., n / 2)`` complex values."""
    return torch.view_as_complex(rows.contiguous().unflatten(-1, (-1, 2)))


def _times_i(rows: Tensor) -> Tensor:
    real, imaginary = rows.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imaginary, real], dim=-1).flatten(-2)


def _complex_products(left: Tensor, right: Tensor, multiply: Multiply) -> tuple[Tensor, ...]:
    """The real and imaginary parts of ``conj(left) @ right.T``."""
    return multiply(torch.cat([left, _times_i(left)]), right).tensor_split(2)
