"""The poses that a scene search considers, and access to their columns by name."""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core.limits import MAX_SCENE_SIDE
from manitorch.geometry.box import Domain
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.geometry.warps import Similarity, Warp, compose

SHIFTS = ("shift_x", "shift_y")  # the position of the pattern's pivot in the scene
ANYWHERE = (-MAX_SCENE_SIDE, 2 * MAX_SCENE_SIDE)


class PoseSpace(NamedTuple):
    """A warp from the pattern to the scene, and its bounds. Fixed parameters have no column."""

    warp: Warp
    domain: Domain

    @classmethod
    def of(cls, angle: Bounds | None, scale: Bounds | None) -> "PoseSpace":
        domain = pose_domain({"angle": angle, **dict.fromkeys(SHIFTS, ANYWHERE), "scale": scale})
        return cls(Similarity(domain.names), domain.float())

    def matrices(self, poses: Tensor) -> Tensor:
        return self.warp.detached_matrices(poses)

    def angles_and_scales(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        scales = self.warp.scales(poses)
        columns = dict(zip(self.warp.names, poses.T, strict=True))
        return columns.get("angle", torch.zeros_like(scales)), scales

    def compose(self, poses: Tensor, changes: Tensor) -> Tensor:
        """Each of ``N`` poses after each of ``(T, 3, 3)`` warps of the pattern: ``(N * T, d)``."""
        matrices = compose(self.warp.detached_matrices(poses)[:, None], changes).flatten(0, 1)
        return self.params_of(matrices)

    def params_of(self, matrices: Tensor) -> Tensor:
        """The poses of ``(N, 3, 3)`` similarities, clamped to the bounds."""
        middle = self.domain.low.lerp(self.domain.high, 0.5)
        return self.warp.params_of(matrices, near=middle).clamp_(self.domain.low, self.domain.high)

    def scale_step(self, step: Tensor, scale: float) -> Tensor:
        """The ``(d,)`` step that does at this scale what ``step`` does at a scale of 1."""
        if scale == 1:
            return step
        scaled = step.clone()
        for column in column_indices(self.warp, *SHIFTS, "scale"):
            scaled[column].mul_(scale)
        return scaled


def column_indices(warp: Warp, *names: str) -> list[int]:
    """The columns of those of the named parameters that the warp has."""
    return [warp.names.index(name) for name in names if name in warp.names]


def make_poses(warp: Warp, **columns: Tensor) -> Tensor:
    """``(N, d)`` poses from ``(N,)`` columns. Other parameters are at the identity.

    A column for a parameter that the warp does not have is ignored.
    """
    count = len(next(iter(columns.values())))
    defaults = zip(warp.names, warp.identity.expand(count, -1).unbind(1), strict=True)
    return torch.stack([columns.get(name, default) for name, default in defaults], dim=1)
