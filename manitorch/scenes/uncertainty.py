"""The covariance of each pose that the plain search finds."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Warp, compose, transform_points
from manitorch.kernels.dispatch import with_kernel
from manitorch.render.sampling import Sampler
from manitorch.scenes.covariance import ErrorModel, Linearization
from manitorch.scenes.pattern import PatternImage, SamplePoints
from manitorch.scenes.pyramid import BILINEAR_VARIANCE, Level, Pyramid

_PROBE_POINTS = 1024  # enough for a sensitivity


class Uncertainty(NamedTuple):
    """What a pattern's covariances need beside the scene.

    Attributes:
        points, probe_points: ``(2, n)``, at which the model reads the scene.
        weights: ``(n,)``, of the points in a channel's mean.
        derivatives: ``(4, d)``, of the centre's x and y, the angle and the scale along the model's
            motions, at the identity.
    """

    model: ErrorModel
    points: Tensor
    probe_points: Tensor
    weights: Tensor
    derivatives: Tensor

    @classmethod
    def of(
        cls, image: PatternImage, fitted: SamplePoints, warp: Warp, pivot: Tensor
    ) -> "Uncertainty":
        """For a search whose last alignment uses the ``fitted`` points of the image."""
        probed = image.sample_points(pivot, warp, _PROBE_POINTS)
        generators = warp.jets(warp.identity[None])[0, 1:]
        blur = _interpolation_blur(image, fitted, pivot)
        model = ErrorModel.of(_linearize(fitted), _linearize(probed), generators, blur)
        motions = model.motions
        shifts = motions[:, :2, 2] - motions[:, :2, :2] @ pivot
        derivatives = torch.stack([*shifts.T, motions[:, 0, 1], motions[:, 0, 0]])
        weights = (fitted.weights / model.order.bincount())[model.order]  # padding repeats a point
        return cls(model, fitted.points[:, model.order], probed.points, weights, derivatives)

    def covariances(self, scene: Pyramid, poses: Tensor) -> Tensor:
        """``(N, 4, 4)`` over x, y, angle and scale, for ``(N, 3, 3)`` similarities."""
        return self._covariances(scene.level(0), poses)

    @with_kernel("covariance.covariances")
    def _covariances(self, scene: Level, poses: Tensor) -> Tensor:
        planes = scene.planes
        values = self.points.shape[1] + len(self.model.probes) * self.probe_points.shape[1]
        parts = chunking.chunks(len(poses), len(planes) * values, poses.device)
        return chunking.concat([self._chunk_covariances(planes, poses[part]) for part in parts])

    def _chunk_covariances(self, planes: Tensor, poses: Tensor) -> Tensor:
        windows = _sample_windows(planes, poses, self.points)
        windows -= (windows * self.weights).sum(2, keepdim=True)
        probed = _sample_windows(planes, self.model.probe_poses(poses), self.probe_points)
        to_scene = F.pad(poses[:, :2, :2], (0, 2, 0, 2))
        to_scene[:, 2, 2].fill_(1)
        to_scene[:, 3, 3] = poses[:, 0, 0].hypot(poses[:, 0, 1])
        jacobians = compose(to_scene, self.derivatives)
        return self.model.covariances(windows, probed.flatten(1), jacobians)


def _sample_windows(planes: Tensor, matrices: Tensor, points: Tensor) -> Tensor:
    """``(N, C, n)`` bilinear samples at ``(2, n)`` points under ``(N, 3, 3)`` affine maps."""
    positions = transform_points(matrices, points)
    sampler = Sampler(planes.shape[1:], points, padding="border")
    return sampler.sample(planes[None].float(), positions)


def _interpolation_blur(image: PatternImage, samples: SamplePoints, pivot: Tensor) -> Tensor:
    """The ``(C, n)`` change of the normalized pattern under the mean blur of bilinear sampling.

    It moves an edge of which the pattern holds only one side.
    """
    centre = (pivot.new_tensor(image.weights.shape[::-1]) - 1) / 2
    columns, rows = (samples.points + (pivot + centre)[:, None]).round().long()
    contrast = math.sqrt(image.energy / image.weights.sum())
    return image.laplacian()[:, rows, columns] * (BILINEAR_VARIANCE / 2 / contrast)


def _linearize(samples: SamplePoints) -> Linearization:
    images = samples.basis / samples.weights
    return Linearization(samples.points, samples.weights, images[0], images[1:])
