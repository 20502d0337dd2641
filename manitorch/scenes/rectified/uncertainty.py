"""The covariance of each pose that the rectified search finds."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import compose, linear_parts
from manitorch.scenes.covariance import ErrorModel, Linearization, Motion
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.rectified.alignment import Template
from manitorch.scenes.rectified.ranges import PoseRanges, polar_parts
from manitorch.scenes.rectified.windows import Window, window_features


class Uncertainty(NamedTuple):
    """What a pattern's covariances need beside the scene.

    Attributes:
        pixels: the indices of the window's features that the model reads, in its order.
        centre: the pattern's centre, as a ``(3, 1)`` homogeneous point from its pivot.
        is_free: ``(4, 1)``, for x, y, the angle and the scale.
        max_spacing: of the window's samples, in the scene's pixels.
    """

    model: ErrorModel
    window: Window
    pixels: Tensor
    centre: Tensor
    is_free: Tensor
    max_spacing: float

    @classmethod
    def of(
        cls, template: Template, pivot: Tensor, ranges: PoseRanges, weakest: Motion | None
    ) -> "Uncertainty":
        """For a search whose last alignment is to the template."""
        window, values = template.window, template.values.flatten(1)
        weights = torch.ones_like(values[0])
        probed = Linearization(window.pixels, weights, values, template.jacobian.flatten(2))
        pixels = window.gains[0].flatten().nonzero()[:, 0]
        fitted = probed.select(pixels)
        # The pattern was sampled and filtered as the scene is, so interpolation moves nothing.
        model = ErrorModel.of(fitted, probed, template.motions, 0 * fitted.values, weakest)
        is_free = [True, True, *(low < high for low, high in (ranges.angle, ranges.scale))]
        return cls(
            model=model,
            window=window,
            pixels=pixels[model.order],
            centre=F.pad(-pivot, (0, 1), value=1)[:, None],
            is_free=torch.tensor(is_free)[:, None],
            max_spacing=window.spacing / 2 * ranges.scale[1],
        )

    def covariances(self, scene: Pyramid, poses: Tensor) -> Tensor:
        """``(N, 4, 4)`` over x, y, angle and scale, for ``(N, 3, 3)`` homographies."""
        mipmap = Mipmap.of(scene, self.max_spacing)
        values = len(self.model.probes) * self.model.probe_steps.shape[1]
        parts = chunking.chunks(len(poses), values, poses.device)
        return chunking.concat([self._covariances(mipmap, poses[part]) for part in parts])

    def _covariances(self, scene: Mipmap, poses: Tensor) -> Tensor:
        probes = self.model.probe_poses(poses)
        all_poses = torch.cat([poses, probes / probes[:, 2:, 2:]])
        features = window_features(scene, self.window, all_poses).flatten(2)
        fitted, probed = features[: len(poses), :, self.pixels], features[len(poses) :].flatten(1)
        jacobians = field_jacobians(poses, self.model.motions, self.centre) * self.is_free
        return self.model.covariances(fitted.contiguous(), probed, jacobians)


def field_jacobians(poses: Tensor, motions: Tensor, centre: Tensor) -> Tensor:
    """``(N, 4, d)`` derivatives of x, y, angle and scale, along ``(d, 3, 3)`` local motions."""
    # Moving the scene's origin to the pivot changes no derivative, and keeps them from rounding.
    local = poses.clone()
    local[:, :2] = F.pad(linear_parts(poses), (0, 1))
    changes = compose(local[:, None], motions)
    changes -= local[:, None] * changes[..., 2:, 2:]  # the last entry stays 1

    point, moves = (compose(matrices, centre)[..., 0] for matrices in (local[:, None], changes))
    shifts = (moves[..., :2] - point[..., :2] * moves[..., 2:] / point[..., 2:]) / point[..., 2:]

    linear_changes = changes[..., :2, :2] - changes[..., :2, 2:] * local[:, None, 2:, :2]
    parts, part_changes = polar_parts(local[:, None, :2, :2]), polar_parts(linear_changes)
    lengths = parts.norm(dim=3).clamp_min(1e-12)
    scales = ((parts * part_changes).sum(3) / lengths).sum(2)
    cos, sin = parts[:, :, 0].unbind(2)
    turns = cos * part_changes[:, :, 0, 1] - sin * part_changes[:, :, 0, 0]
    return torch.stack([*shifts.unbind(2), turns / lengths[..., 0].square(), scales], dim=1)
