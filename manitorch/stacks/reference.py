"""The reference at each resolution, and the alignment of frames to it from coarse to fine."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.poses import pose_domain
from manitorch.geometry.warps import Projective, compose, translation
from manitorch.render.sampling import xy_tensor
from manitorch.scenes.alignment import AlignmentSettings, refine_poses
from manitorch.scenes.overlap import Overlaps, TiledPoints
from manitorch.scenes.pattern import PatternImage, one_pixel_steps
from manitorch.scenes.poses import ANYWHERE, SHIFTS, PoseSpace, make_poses
from manitorch.scenes.pyramid import Level
from manitorch.stacks.levels import levels_of

_RANGES = {
    **dict.fromkeys(SHIFTS, ANYWHERE),
    "angle": (-math.pi, math.pi),
    "scale": (0.25, 4.0),
    "aspect": (0.5, 2.0),
    "shear": (-1.0, 1.0),
    "perspective_x": (-0.45, 0.45),  # below a half, no corner passes the horizon
    "perspective_y": (-0.45, 0.45),
}
# Each model frees this many of the parameters above.
MODELS = {"translation": 2, "rigid": 3, "similarity": 4, "affine": 6, "projective": 8}

_COARSEST_SIZE = 40  # pixels across the coarsest level, at least; fewer lose sparse or fine detail
_MIN_COARSEST_SIDE = 12  # and along its shorter side
_MAX_STEP = 1.5  # in a level's pixels, as are the tolerances


class _Effort(NamedTuple):
    """How closely a stage looks."""

    max_points: int
    tile_side: int
    iterations: int
    tolerance: float


_COARSE = _Effort(max_points=2**13, tile_side=8, iterations=10, tolerance=0.05)
_FINAL = _Effort(max_points=2**19, tile_side=16, iterations=8, tolerance=0.02)


class _Stage(NamedTuple):
    level: int
    samples: TiledPoints
    settings: AlignmentSettings


class Fits(NamedTuple):
    """``(N, d)`` poses, with their scores and significances on the last level of tracking."""

    poses: Tensor
    scores: Tensor
    significances: Tensor


class Reference:
    """An ``(H, W)`` or ``(C, H, W)`` image, prepared on the host for frames on a device.

    The two coarsest levels *track*: they decide which minimum a frame is in. The others finish.
    """

    def __init__(self, image: Tensor, model: str, device: torch.device) -> None:
        height, width = image.shape[-2:]
        reduction = min(
            math.sqrt(height * width) / _COARSEST_SIZE, min(height, width) / _MIN_COARSEST_SIDE
        )
        self.level_count = 1 + max(math.floor(math.log2(reduction)), 0)
        self.centre = (width - 1) / 2, (height - 1) / 2
        domain = pose_domain(dict(list(_RANGES.items())[: MODELS[model]])).float()
        self.space = PoseSpace(Projective(domain.names, (height / 2, width / 2)), domain)
        levels = levels_of(image.cpu()[None], self.level_count)
        coarse = range(self.level_count - 1, -1, -1)
        self._tracking = [self._stage(levels, n, _COARSE, device) for n in coarse[:2]]
        self._finishing = [self._stage(levels, n, _COARSE, device) for n in coarse[2:-1]]
        self._finishing.append(self._stage(levels, 0, _FINAL, device))
        self.coarsest = levels[-1]._replace(planes=levels[-1].planes.to(device))
        self.space = PoseSpace(self.space.warp.to(device), domain.to(device))
        self._centre = xy_tensor(*self.centre, self.coarsest.planes)
        self.identity = make_poses(
            self.space.warp, shift_x=self._centre[:1], shift_y=self._centre[1:]
        )[0]

    def track(self, levels: list[Level], frames: Tensor, poses: Tensor) -> Fits:
        """Refine each pose in its frame, on the coarsest levels."""
        poses, _ = self._refine(self._tracking, levels, frames, poses)
        stage = self._tracking[-1]
        overlaps = Overlaps(levels[stage.level], self.space.warp, stage.samples, frames)
        terms = overlaps.tile_scores(self.space.matrices(poses))
        scores = terms.sum(1)
        variances = terms.square().sum(1) * (1 - scores.square()).clamp_min(1e-6)
        return Fits(poses, scores, scores / variances.sqrt().clamp_min(1e-12))

    def finish(self, levels: list[Level], frames: Tensor, poses: Tensor) -> tuple[Tensor, Tensor]:
        """Tracked poses at the full resolution, and their scores there."""
        return self._refine(self._finishing, levels, frames, poses)

    def are_near(self, poses: Tensor, others: Tensor) -> Tensor:
        """Whether poses are so alike that tracking from either would end the same."""
        steps = self.space.domain.difference(poses, others) / self._tracking[0].settings.max_step
        return steps.norm(dim=1) < 0.5

    def matrices(self, poses: Tensor) -> Tensor:
        """``(N, 3, 3)`` maps from the reference's pixels, whose last entry is 1."""
        matrices = compose(self.space.matrices(poses), translation(-self._centre))
        return matrices / matrices[:, 2:, 2:]

    def _refine(
        self, stages: list[_Stage], levels: list[Level], frames: Tensor, poses: Tensor
    ) -> tuple[Tensor, Tensor]:
        for level, samples, settings in stages:
            poses, scores = refine_poses(
                levels[level], self.space, samples, poses, settings, frames
            )
        return poses, scores

    def _stage(
        self, levels: list[Level], number: int, effort: _Effort, device: torch.device
    ) -> _Stage:
        planes, x, y, spacing = levels[number]
        height, width = planes.shape[2:]
        everywhere = planes.new_ones(height, width)
        image = PatternImage(planes[0], everywhere, everywhere.bool(), spacing)
        if not image.energy > 0:
            raise ValueError("the reference is blank; choose another with reference=")
        middle = x + (width - 1) / 2 * spacing, y + (height - 1) / 2 * spacing
        pivot = xy_tensor(*self.centre, planes) - xy_tensor(*middle, planes)
        warp = self.space.warp
        samples = image.sample_points(pivot, warp, effort.max_points)
        settings = AlignmentSettings(
            max_step=(one_pixel_steps(warp, samples) * (_MAX_STEP * spacing)).to(device),
            iterations=effort.iterations,
            tolerance=effort.tolerance * spacing,
            min_score=-1.0,
        )
        tiles = TiledPoints.of(samples, warp, effort.tile_side)
        tiles = tiles._make(v.to(device) if isinstance(v, Tensor) else v for v in tiles)
        return _Stage(number, tiles, settings)
