"""The distance between two signals, and every operation that depends on how it is defined.

A row is a normalized, flattened signal. Complex signals can be compared up to a global factor
``exp(i phi)``, their free phase. Inner products, means and PCA must then align the phases first, so
algorithms take them from the metric. ``Metric`` has the plain versions for real signals, and
``FreePhaseMetric`` overrides them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.core.pca import principal_directions
from manitorch.metrics.features import FeatureExtractor
from manitorch.metrics.normalization import Normalization

Multiply = Callable[[Tensor, Tensor], Tensor]  # ``left @ right.T``


class Metric(Normalization):
    """The Euclidean distance between real signals, or their ``features``, once normalized."""

    free_phase = False  # only the CPU kernels read this

    def __init__(
        self, mode: str, mask: Tensor | None = None, features: FeatureExtractor | None = None
    ) -> None:
        super().__init__(mode, mask)
        self.features = features

    @property
    def signal_mask(self) -> Tensor | None:
        """The user's mask. With features it applies before them, and ``mask`` is ``None``."""
        return self.mask if self.features is None else self.features.mask

    @property
    def compares_edges(self) -> bool:
        """Whether the features are the built-in ``"edges"``."""
        return self.features is not None and self.features.is_edges

    def extract_features(self, signals: Tensor) -> Tensor:
        """The values that are normalized and compared: features, or else the signals."""
        return signals if self.features is None else self.features(signals)

    def distance(self, rows: Tensor, points: Tensor) -> Tensor:
        """``|row - point|``, with autograd. It is not taken from dot products, which cancel."""
        distances = torch.linalg.vector_norm(rows - self.align_phase(points, rows), dim=-1)
        return torch.where(self.is_blank(points), (distances.square() + 1).sqrt(), distances)

    def smooth_cost(self, rows: Tensor, points: Tensor) -> Tensor:
        """The squared distance, in a form that autograd may differentiate twice."""
        return (rows - points).square().sum(-1)

    def is_blank(self, rows: Tensor) -> Tensor:
        """Which rows could not be normalized, and so are all zero."""
        return self.blank_penalty(rows) > 0

    def blank_penalty(self, points: Tensor) -> Tensor:
        """What to add to squared distances from each ``(..., n)`` manifold point.

        A blank point counts as a unit signal at right angles to all others. As a zero vector it
        would match a blank query perfectly, and attract every weakly correlated one.
        """
        if not self.unit_norm:
            return points.new_zeros(points.shape[:-1])
        return (torch.linalg.vector_norm(points.detach(), dim=-1) == 0).to(points.dtype)

    def moduli(self, rows: Tensor) -> Tensor:
        """The absolute value of each element of the signals."""
        return rows.abs()

    def align_phase(self, rows: Tensor, targets: Tensor) -> Tensor:
        """Each row at the phase that brings it nearest to its target."""
        return rows

    def align_to_templates(self, rows: Tensor, templates: Tensor, indices: Tensor) -> Tensor:
        """``align_phase(rows, templates[indices])``, without the gather for real signals."""
        return rows

    def remove_phase_component(self, jets: Tensor) -> Tensor:
        """Project the phase direction out of ``(B, 1 + d, n)`` points and Jacobians, in place."""
        return jets

    def inner_products(
        self, left: Tensor, right: Tensor, multiply: Multiply = matmul.products
    ) -> Tensor:
        """``left @ right.T`` with each pair at its best phase, without gradient."""
        return multiply(left, right)

    def inner_product_bounds(self, left: Tensor, right: Tensor) -> Tensor:
        """Upper bounds on inner products, by the Cauchy-Schwarz inequality.

        Each row holds a signal's PCA coefficients, followed by the norm of its PCA residual.
        """
        return matmul.products(left, right)

    def weighted_sums(self, weights: Tensor, rows: Tensor, targets: Callable[[], Tensor]) -> Tensor:
        """``weights @ rows``, where each sum takes the rows at the phase of its ``targets()``."""
        return weights @ rows

    def removable_offset(self, mean: Tensor) -> Tensor:
        """The part of a mean row that can be subtracted from all rows with no distance changed."""
        return mean

    def with_quadrature_directions(self, directions: Tensor) -> Tensor:
        """The directions. With a free phase, each ``v`` is followed by ``i v``."""
        return directions

    def principal_directions(self, rows: Tensor, rank: int, max_rows: int) -> Tensor:
        """``(rank, n)`` orthonormal rows, strongest first, with any quadrature directions."""
        return principal_directions(rows, rank, max_rows)


EUCLIDEAN = Metric(mode="none")  # no normalization
