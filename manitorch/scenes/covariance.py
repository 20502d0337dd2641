"""The covariance of a pose that inverse compositional alignment found, as a sandwich estimate.

Alignment ends where the residual has no part along the pattern's derivatives. The noise of that
condition is summed over blocks of the residual, since blur and interpolation correlate neighbours.
Its sensitivity, the Jacobian by the pose, is measured in the scene, since blur, occlusion and a
noisy pattern all lower it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.warps import compose

_MAX_BLOCKS = 64
_MIN_BLOCK_POINTS = 25  # a smaller block would share much of its noise with its neighbours
_MAX_LEVERAGE = 0.75

# Lengths are in the pattern's pixels.
_PROBE_STEP = 1.0  # of the central differences; a shorter one would measure the scene's noise
_INTERPOLATION_ERROR = 0.002

# Which motions a pattern cannot determine. Stiffness is the Hessian's eigenvalue over its largest.
_MIN_STIFFNESS = 3e-4
_DOUBTFUL_STIFFNESS = 0.2  # noise or jagged edges may feign this much, so the scene must confirm it
_MIN_RELATIVE_SENSITIVITY = 0.35  # the share of the stiffest motion's sensitivity that confirms it
_FAINT_STIFFNESS = 0.005  # below it, the scene's noise may feign that sensitivity too
_FAINT_DEVIATIONS = 2.0  # so the sensitivity must be higher by this many of its standard deviations

_RIDGE = 1e-5  # relative to the Hessian's largest eigenvalue
_ROUNDING = 1e-6  # relative; keeps a long and thin ellipse positive definite in float32


class Linearization(NamedTuple):
    """A pattern's features at some points, and their derivatives by its parameters.

    Attributes:
        points: ``(2, n)`` x and y, in reading order.
        weights: ``(n,)``, of each point in an inner product.
        values: ``(C, n)``, of unit norm.
        jacobian: ``(d, C, n)``, orthogonal to the values.
    """

    points: Tensor
    weights: Tensor
    values: Tensor
    jacobian: Tensor

    def select(self, indices: Tensor) -> "Linearization":
        return Linearization(*(field[..., indices] for field in self))

    def hessian(self) -> Tensor:
        rows = (self.jacobian * self.weights.sqrt()).flatten(1).double()
        return rows @ rows.T


class Motion(NamedTuple):
    """A ``(3, 3)`` change of the identity, and its stiffness."""

    matrix: Tensor
    stiffness: float


class ErrorModel(NamedTuple):
    """What turns a scene's features into a covariance along the Hessian's eigenvectors.

    Attributes:
        motions: ``(d, 3, 3)`` changes of the identity along those, each of one pixel as an RMS.
        probes: ``(2 d, 3, 3)`` warps of the pattern, ahead along each motion and then behind.
        probe_steps: ``(d, F)``; takes the features' central differences to sensitivities.
        order: ``(B * m,)`` indices of the points, block by block.
        basis: ``(C * B, 1 + d, m)``; takes a block to its part of the gain and of each offset.
        own_offsets: ``(B, d)``; those parts of the offsets for the pattern itself.
        spreads: ``(d,)`` variances of the offsets under white noise, up to a factor.
        min_sensitivities: ``(d,)``; the least sensitivity that determines each motion, over the
            last one's.
        margins: ``(d,)``; what each pixel of an offset's standard deviation adds to that.
        floor: ``(d, d)``; the mean square of the error of interpolation, which no residual shows.
        inflation: makes up for the noise that fitting the pose took out of the residual.
        max_variance: that of a motion which is not determined.
        doubtful: the least stiff motion, if the scene must confirm it.
        pooled_weight: of a model with the same noise everywhere, which steadies an estimate from
            few blocks.
        rounding: the fraction by which each variance grows, so that float32 keeps it definite.
    """

    motions: Tensor
    probes: Tensor
    probe_steps: Tensor
    order: Tensor
    basis: Tensor
    own_offsets: Tensor
    spreads: Tensor
    min_sensitivities: Tensor
    margins: Tensor
    floor: Tensor
    inflation: float
    max_variance: float
    doubtful: Motion | None
    pooled_weight: float = 0.5
    rounding: float = _ROUNDING

    @classmethod
    def of(
        cls,
        fitted: Linearization,
        probed: Linearization,
        generators: Tensor,
        blur: Tensor,
        weakest: Motion | None = None,
    ) -> "ErrorModel":
        """For alignment at the ``fitted`` points, along ``(d, 3, 3)`` generators, on the CPU.

        Sensitivities are measured at the ``probed`` points, which may be fewer. ``blur`` is the
        ``(C, n)`` change of the values that interpolating a scene causes. ``weakest`` is the least
        stiff motion, if something tells it better than the Hessian does.
        """
        stiffness, directions = _principal_motions(fitted, generators, weakest)
        motions = torch.tensordot(directions, generators, 1)
        is_doubtful = stiffness < _DOUBTFUL_STIFFNESS

        order, is_point = _blocks(fitted.points)
        blocks = fitted.select(order)
        blocks = blocks._replace(weights=blocks.weights * is_point)
        jacobian, steps = _derivatives_and_steps(blocks, directions)
        basis = torch.cat([(blocks.values * blocks.weights)[None], steps])
        leverages = torch.einsum("icbm,jcbm->bij", steps, jacobian)
        leverage = float((leverages * leverages.mT).sum()) / len(motions)
        bias = (steps * blur[:, order]).sum((1, 2, 3))
        probe_steps = _derivatives_and_steps(probed, directions)[1]
        radius = float(fitted.points.norm(dim=0).max())
        return cls(
            motions=motions,
            probes=torch.eye(3) + _PROBE_STEP * torch.cat([motions, -motions]),
            probe_steps=probe_steps.flatten(1) / (2 * _PROBE_STEP),
            order=order.flatten(),
            basis=basis.flatten(1, 2).transpose(0, 1).contiguous(),
            own_offsets=(steps * blocks.values).sum((1, 3)).T,
            spreads=steps.square().sum((1, 2, 3)).clamp_min(1e-12),
            min_sensitivities=(is_doubtful * _MIN_RELATIVE_SENSITIVITY).masked_fill(
                stiffness < _MIN_STIFFNESS, 1e30
            ),
            margins=(stiffness < _FAINT_STIFFNESS) * (_FAINT_DEVIATIONS / _PROBE_STEP),
            floor=bias.outer(bias) + _INTERPOLATION_ERROR**2 * torch.eye(len(bias)),
            inflation=1 / (1 - min(leverage, _MAX_LEVERAGE)),
            max_variance=radius**2,
            doubtful=Motion(motions[0], float(stiffness[0])) if is_doubtful[0] else None,
        )

    def probe_poses(self, poses: Tensor) -> Tensor:
        """The ``(N * 2 d, 3, 3)`` poses at which ``covariances`` needs the scene's features too."""
        return compose(poses[:, None], self.probes).flatten(0, 1)

    def covariances(self, features: Tensor, probed: Tensor, jacobians: Tensor) -> Tensor:
        """The ``(N, k, k)`` covariances of some functions of the poses.

        Args:
            features: ``(N, C, B * m)``, at the poses and in ``order``. Their gain does not matter.
            probed: ``(N * 2 d, F)``, at ``probe_poses`` and with the same gain.
            jacobians: ``(N, k, d)`` derivatives of the functions along the motions.
        """
        count, d = len(features), len(self.motions)
        blocks = features.view(count, len(self.basis), -1).transpose(0, 1)
        sums = (blocks @ self.basis.mT).unflatten(0, (-1, len(self.own_offsets))).sum(0)
        gains = sums[..., :1].sum(0)
        # A window without the pattern gets no sensitivity, and so the largest variance.
        factors = gains.reciprocal().where(gains > 0, 0)
        offsets = (sums[..., 1:] * factors).transpose(0, 1) - self.own_offsets
        ahead, behind = probed.view(count, 2, d, self.probe_steps.shape[1]).unbind(1)
        sensitivities = ((ahead - behind) @ self.probe_steps.T) * factors[..., None]
        noise = self._noise(offsets)
        sensitivities = self._significant(sensitivities, noise)
        information = sensitivities @ torch.linalg.solve_ex(noise, sensitivities.mT).result
        _add_to_diagonal(information, 1 / self.max_variance)
        return _propagate(torch.linalg.inv_ex(information).inverse, jacobians)

    def _significant(self, sensitivities: Tensor, noise: Tensor) -> Tensor:
        """The ``(N, d, d)`` sensitivities, with zeros for the motions that are not determined."""
        own_sensitivities, variances = (
            own.diagonal(dim1=1, dim2=2) for own in (sensitivities, noise)
        )
        needed = (self.min_sensitivities * own_sensitivities[:, -1:].abs()).addcmul_(
            self.margins, variances.sqrt()
        )
        is_determined = own_sensitivities > needed
        return sensitivities * (is_determined[:, None] & is_determined[..., None])

    def _noise(self, offsets: Tensor) -> Tensor:
        """The ``(N, d, d)`` mean square of the sum of ``(N, B, d)`` offsets, one for each block."""
        noise = _gram(offsets).mul_(self.inflation * (1 - self.pooled_weight))
        variances = noise.diagonal(dim1=1, dim2=2)
        pooled = (variances / self.spreads).mean(1, keepdim=True) * self.spreads
        variances.add_(pooled, alpha=self.pooled_weight / (1 - self.pooled_weight))
        # The sum itself is the step that remains, if the search ended beside alignment's pose.
        noise += _gram(offsets.sum(1, keepdim=True))
        noise += self.floor
        variances.mul_(1 + _ROUNDING)
        return noise


def covariances_by_label(
    estimators: Sequence[Callable[[Tensor], Tensor]], poses: Tensor, labels: Tensor
) -> Tensor:
    """The ``(N, 4, 4)`` covariances of poses, each by the estimator of its own pattern."""
    covariances = poses.new_zeros(len(poses), 4, 4)
    if not len(poses):
        return covariances
    if len(estimators) == 1:
        return estimators[0](poses)
    for label, estimator in enumerate(estimators):
        if len(rows := (labels == label).nonzero()[:, 0]):
            covariances[rows] = estimator(poses[rows])
    return covariances


def _principal_motions(
    pattern: Linearization, generators: Tensor, weakest: Motion | None
) -> tuple[Tensor, Tensor]:
    """The eigenvectors' stiffness, rising, and as rows their changes that move by one pixel."""
    moved = (generators @ F.pad(pattern.points, (0, 0, 0, 1), value=1)).double()
    velocities = moved[:, :2] - pattern.points * moved[:, 2:]
    rows = (velocities * (pattern.weights / pattern.weights.sum()).sqrt()).flatten(1)
    metric = rows @ rows.T
    metric.diagonal().mul_(1 + _ROUNDING).add_(1e-12)
    root = torch.linalg.cholesky(metric)
    whitening = root.inverse()
    hessian = whitening @ pattern.hessian() @ whitening.T
    if weakest is not None:  # deflation makes it the first eigenvector
        change = weakest.matrix.flatten() @ generators.flatten(1).pinverse()
        vector = F.normalize(change.double() @ root, dim=0)
        projector = torch.eye(len(vector)) - vector.outer(vector)
        hessian = projector @ hessian @ projector - vector.outer(vector)
    eigenvalues, vectors = torch.linalg.eigh(hessian)
    stiffness = eigenvalues / eigenvalues[-1].clamp_min(1e-30)
    if weakest is not None:
        stiffness[0] = weakest.stiffness
    return stiffness.float(), (vectors.T @ whitening).float()


def _derivatives_and_steps(pattern: Linearization, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives along the directions, and the rows that take features to their offsets."""
    jacobian = torch.tensordot(directions, pattern.jacobian, 1)
    hessian = pattern._replace(jacobian=jacobian).hessian()
    hessian.diagonal().add_(hessian.diagonal().max() * _RIDGE + 1e-12)
    return jacobian, torch.tensordot(hessian.inverse().float(), jacobian * pattern.weights, 1)


def _blocks(points: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, m)`` indices that split points into squarish blocks, and which are not padding."""
    count = points.shape[1]
    blocks = min(max(count // _MIN_BLOCK_POINTS, 4), _MAX_BLOCKS)
    width, height = (points.std(1, correction=0) + 0.5).tolist()
    rows = min(max(round(math.sqrt(blocks * height / width)), 1), blocks)
    columns = blocks // rows
    size = math.ceil(count / (rows * columns))
    strips = torch.arange(rows * columns * size).view(rows, -1)
    by_x = points[0, strips.clamp_max(count - 1)].argsort(dim=1, stable=True)
    order = strips.gather(1, by_x).view(-1, size)
    return order.clamp_max(count - 1), order < count


def _gram(rows: Tensor) -> Tensor:
    """``rows.mT @ rows``, which TF32 could round to an indefinite matrix."""
    return (rows[..., None] * rows[..., None, :]).sum(1)


def _propagate(covariances: Tensor, jacobians: Tensor) -> Tensor:
    """``J @ covariances @ J.mT``, symmetric and in full precision."""
    propagated = compose(compose(jacobians, covariances), jacobians.mT)
    propagated = propagated.lerp(propagated.mT, 0.5)
    _add_to_diagonal(propagated, 0)
    return propagated


def _add_to_diagonal(matrices: Tensor, value: float) -> None:
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + _ROUNDING).add_(value)
