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
from manitorch.stacks import precision
from manitorch.stacks.fits import Fits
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


class _StageLimits(NamedTuple):
    """The sampling and the stopping rule of a stage."""

    max_points: int
    tile_side: int
    iterations: int
    tolerance: float


_TRACKING = _StageLimits(max_points=2**13, tile_side=8, iterations=10, tolerance=0.05)
_FINISHING = _StageLimits(max_points=2**18, tile_side=16, iterations=8, tolerance=0.05)


class _Stage(NamedTuple):
    level: int
    samples: TiledPoints
    settings: AlignmentSettings

    def to(self, device: torch.device) -> "_Stage":
        samples = self.samples._replace(
            points=self.samples.points.to(device),
            weights=self.samples.weights.to(device),
            basis=self.samples.basis.to(device),
        )
        settings = self.settings._replace(max_step=self.settings.max_step.to(device))
        return _Stage(self.level, samples, settings)


class Reference:
    """An ``(H, W)`` or ``(C, H, W)`` image, prepared on the host for frames on a device.

    The two coarsest levels *track*: they decide which minimum a frame is in. Finer ones finish.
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
        numbers = range(self.level_count - 1, -1, -1)
        tracking = [self._stage(levels, number, _TRACKING) for number in numbers[:2]]
        finishing = [self._stage(levels, number, _FINISHING) for number in numbers[1:] or [0]]
        finishing = _up_to_most_exact(finishing, levels)
        self._tracking = [stage.to(device) for stage in tracking]
        self._finishing = [stage.to(device) for stage in finishing]
        self.coarsest = levels[-1]._replace(planes=levels[-1].planes.to(device))
        self.space = PoseSpace(self.space.warp.to(device), domain.to(device))
        self._centre = xy_tensor(*self.centre, self.coarsest.planes)
        self.identity = make_poses(
            self.space.warp, shift_x=self._centre[:1], shift_y=self._centre[1:]
        )[0]

    def track(self, levels: list[Level], frames: Tensor, poses: Tensor) -> Fits:
        """Refine each pose in its frame, on the coarsest levels."""
        for stage in self._tracking:
            poses, _ = self._refine(stage, levels, frames, poses)
        overlaps = Overlaps(levels[stage.level], self.space.warp, stage.samples, frames)
        return Fits.of(poses, *overlaps.tile_scores(self.space.matrices(poses)))

    def finish(self, levels: list[Level], frames: Tensor, poses: Tensor) -> tuple[Tensor, Tensor]:
        """Tracked poses refined down to the most exact level, and their scores there."""
        for stage in self._finishing:
            poses, scores = self._refine(stage, levels, frames, poses)
        return poses, scores

    def are_near(self, poses: Tensor, others: Tensor, pixels: float) -> Tensor:
        """Whether poses move the reference by less than so many pixels of the coarsest level."""
        steps = self.space.domain.difference(poses, others) / self._tracking[0].settings.max_step
        return steps.norm(dim=-1) < pixels / _MAX_STEP

    def matrices(self, poses: Tensor) -> Tensor:
        """``(N, 3, 3)`` maps from the reference's pixels, whose last entry is 1."""
        matrices = compose(self.space.matrices(poses), translation(-self._centre))
        return matrices / matrices[:, 2:, 2:]

    def _refine(
        self, stage: _Stage, levels: list[Level], frames: Tensor, poses: Tensor
    ) -> tuple[Tensor, Tensor]:
        level = levels[stage.level]
        return refine_poses(level, self.space, stage.samples, poses, stage.settings, frames)

    def _stage(self, levels: list[Level], number: int, limits: _StageLimits) -> _Stage:
        planes, x, y, spacing = levels[number]
        height, width = planes.shape[2:]
        everywhere = planes.new_ones(height, width)
        image = PatternImage(planes[0], everywhere, everywhere.bool(), spacing)
        if not image.energy > 0:
            raise ValueError("the reference is blank; choose another")
        middle = x + (width - 1) / 2 * spacing, y + (height - 1) / 2 * spacing
        pivot = xy_tensor(*self.centre, planes) - xy_tensor(*middle, planes)
        warp = self.space.warp
        samples = image.sample_points(pivot, warp, limits.max_points)
        settings = AlignmentSettings(
            max_step=one_pixel_steps(warp, samples) * (_MAX_STEP * spacing),
            iterations=limits.iterations,
            tolerance=limits.tolerance * spacing,
            min_score=-1.0,
        )
        return _Stage(number, TiledPoints.of(samples, warp, limits.tile_side), settings)


def _up_to_most_exact(stages: list[_Stage], levels: list[Level]) -> list[_Stage]:
    noise = precision.noise_variance(levels[0])
    errors = []
    for number, samples, settings in stages:
        pixel_steps = settings.max_step / (_MAX_STEP * levels[number].spacing)
        errors.append(precision.squared_error(levels[number], number, samples, pixel_steps, noise))
    return stages[: errors.index(min(errors)) + 1]
