"""Inverse compositional alignment of rectified windows, for all poses in one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.geometry.warps import Projective, compose
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.rectified.pattern import Pattern
from manitorch.scenes.rectified.windows import Window, window_features

# Lengths are in the window's pixels.
_DIFFERENCE_STEP = 0.5  # of the central differences; a long one widens the basin
_MAX_STEP = 1.2
_RIDGE = 0.003  # relative to the Hessian of shifts; it holds parameters that a pattern cannot fix
_MIN_GAIN = 0.4  # the Hessian scales with the score, but a low one misleads


class Template(NamedTuple):
    """A pattern's features in one window, and what aligning to them precomputes.

    Attributes:
        values: ``(C, h, w)``, of unit norm.
        min_norm: a window's features count as at least this long. For edges it is the pattern's
            own norm, so that a blank part costs its share of the score like any other.
        motions: ``(d, 3, 3)`` changes of the identity that each move it by one pixel, as an RMS.
        jacobian: ``(d, C, h, w)`` derivatives of the values along those.
        steps: ``(d, C * h * w)``; its product with unit features is their offset along the motions.
    """

    window: Window
    values: Tensor
    min_norm: float
    motions: Tensor
    jacobian: Tensor
    steps: Tensor

    @classmethod
    def of(cls, pattern: Pattern, window: Window, warp: Projective) -> "Template":
        """For alignment along the warp's parameters."""
        jets = warp.jets(warp.identity[None])
        speeds = warp.transform_jets(jets, window.pixels)[1][0].square().sum(1).mean(1).sqrt()
        motions = jets[0, 1:] * (window.spacing / speeds)[:, None, None]
        changes = jets[0, 0] + _DIFFERENCE_STEP * torch.cat([motions[:1] * 0, motions, -motions])
        features = pattern.features(window, changes)
        norm = float(features[0].norm().clamp_min(1e-30))
        values, (ahead, behind) = features[0] / norm, (features[1:] / norm).chunk(2)
        jacobian = (ahead - behind) / (2 * _DIFFERENCE_STEP)
        # The score ignores gain, so derivatives lose their part along the pattern.
        jacobian -= (jacobian * values).sum((1, 2, 3), keepdim=True) * values
        rows = jacobian.flatten(1).double()
        hessian = rows @ rows.T
        hessian.diagonal().add_(_RIDGE * hessian.diagonal()[:2].mean() + 1e-12)
        steps = torch.linalg.solve(hessian, rows).float()
        return cls(window, values, norm if window.edges else 1e-18, motions, jacobian, steps)

    def features(self, scene: Mipmap, poses: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(N, C * h * w)`` features of the scene at each pose, and their ``(N,)`` norms."""
        features = window_features(scene, self.window, poses).flatten(1)
        return features, features.norm(dim=1).clamp_min_(self.min_norm)

    def scores(self, scene: Mipmap, poses: Tensor) -> Tensor:
        """The correlation of the features at each pose."""

        def scores_of(part: slice) -> Tensor:
            features, norms = self.features(scene, poses[part])
            # Not a matrix product, which TF32 would round.
            return features.mul_(self.values.flatten()).sum(1) / norms

        parts = chunking.row_chunks(self.steps[:1].expand(len(poses), -1))
        return chunking.concat([scores_of(part) for part in parts])


def align(
    scene: Mipmap, template: Template, poses: Tensor, iterations: int, tolerance: float
) -> Tensor:
    """The refined poses.

    On the CPU, a pose stops once its step is shorter than ``tolerance``, in the window's pixels.
    """
    parts = chunking.row_chunks(template.steps[:1].expand(len(poses), -1))
    return chunking.concat(
        [_align_chunk(scene, template, poses[part], iterations, tolerance) for part in parts]
    )


def _align_chunk(
    scene: Mipmap, template: Template, poses: Tensor, iterations: int, tolerance: float
) -> Tensor:
    poses = poses.clone()
    active: Tensor | slice = slice(None)
    previous = poses.new_zeros(len(poses), len(template.steps))
    values_and_steps = torch.cat([template.values.view(1, -1), template.steps])
    for _ in range(iterations):
        current = poses[active]
        features, norms = template.features(scene, current)
        products = (values_and_steps @ features.T / norms).T
        offsets = products[:, 1:] / products[:, :1].clamp_min(_MIN_GAIN)
        lengths = offsets.norm(dim=1, keepdim=True)
        offsets /= (lengths / _MAX_STEP).clamp_min_(1)
        # A step that turns back has overshot, as happens where a hidden part lowers the gain.
        turns_back = (offsets * previous[active]).sum(1, keepdim=True) < 0
        previous[active] = offsets = offsets.where(~turns_back, offsets / 2)
        motions = (offsets @ template.motions.flatten(1)).view(-1, 3, 3)
        current = current - compose(current, motions)
        poses[active] = current / current[:, 2:, 2:]
        if devices.sync_is_free(poses.device):
            rows = torch.arange(len(poses), device=poses.device)[active]
            active = rows[lengths[:, 0] > tolerance]
            if not len(active):
                break
    return poses
