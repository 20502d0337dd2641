"""The rotations that a blurred pattern cannot tell apart, and the finer stage that can.

A gear blurs to a ring, and a part with a small notch looks the same upside down. So the pattern is
searched for in itself, and a candidate tries each such rotation at the first stage that resolves
it. Here the *loss* of a rotation is one minus the pattern's score against its rotated self.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.geometry.box import Domain
from manitorch.scenes.alignment import AlignmentSettings, refine_poses
from manitorch.scenes.pattern import SamplePoints
from manitorch.scenes.poses import ANYWHERE, SHIFTS, PoseSpace, column_indices, make_poses
from manitorch.scenes.pyramid import Level
from manitorch.scenes.templates import cover_circle

_DISTINCT_LOSS = 0.12  # a rotation with this loss is never mistaken for the identity
_SYMMETRY_LOSS = 1e-4  # a rotation with a smaller loss at full resolution is a true symmetry
# Fraction of a rotation's full-resolution loss that a stage must see to reject it.
_RESOLVED_FRACTION = 0.25
_BASIN_PIXELS = (1.0, 2.5)  # the range of the motion that alignment is trusted to undo
_ITERATIONS = 3  # alignment steps that find the shift for each rotation


class SelfComparison(NamedTuple):
    """A pattern at one stage, both as the points to compare and as the scene to find them in."""

    samples: SamplePoints
    scene: Level
    energy_fraction: float  # of the pattern's energy, that the blur leaves


class NearSymmetries(NamedTuple):
    """What one stage tries."""

    poses: Tensor  # (T, 3, 3) warps of the pattern; the first is the identity
    least_loss: float  # of the others, at this stage


def find_symmetric_poses(
    stages: Sequence[SelfComparison], angles: Tensor, is_similar: ndarray, space: PoseSpace
) -> list[NearSymmetries]:
    """The warps of the pattern to try at each stage.

    ``angles`` go evenly round the circle. ``is_similar`` marks those that share a template with 0.
    """
    if "angle" not in space.domain.bounds:
        return [NearSymmetries(torch.eye(3, dtype=angles.dtype)[None], 1.0)] * len(stages)
    low, high = space.domain.bounds["angle"]
    angles = torch.where(angles > math.pi, angles - math.tau, angles)
    in_range = (angles.abs() <= high - low).numpy()
    losses, matrices = _rotation_losses(stages, angles, in_range, space)

    # What a template stands for, and what it could have been mistaken for.
    is_pending = is_similar | (losses[0] < _DISTINCT_LOSS)
    is_symmetry = losses[-1] < _SYMMETRY_LOSS
    is_unresolved = np.ones(len(angles), bool)
    results = []
    for stage, loss, stage_matrices in zip(stages, losses, matrices, strict=True):
        if stage is stages[-1]:
            is_unresolved = is_symmetry
        else:
            shows = loss * stage.energy_fraction >= _RESOLVED_FRACTION * losses[-1]
            is_unresolved = is_unresolved & (is_symmetry | ~(shows | (loss >= _DISTINCT_LOSS)))
        is_reached = _dilate(is_unresolved, _basin_radius(stage, loss))
        tried = cover_circle(is_pending & ~is_reached & in_range, is_reached)
        least_loss = float(loss[tried].min(initial=1))
        results.append(NearSymmetries(stage_matrices[[0, *tried]], least_loss))
        is_pending = is_unresolved
    return results


def _rotation_losses(
    stages: Sequence[SelfComparison], angles: Tensor, in_range: ndarray, space: PoseSpace
) -> tuple[list[ndarray], list[Tensor]]:
    """For each stage the loss of each angle, and its matrix with the best shift known before."""
    warp = space.warp
    poses = make_poses(warp, angle=angles)
    shifts = column_indices(warp, *SHIFTS)
    unbounded = PoseSpace(warp, Domain(dict.fromkeys(warp.names, ANYWHERE)).to(angles))
    is_ambiguous = in_range
    losses = []
    matrices = []
    for samples, scene, _ in stages:
        matrices.append(warp.detached_matrices(poses))
        # A symmetric pose may lie between two of the angles, and need a shift.
        limits = dict.fromkeys(SHIFTS, scene.spacing / 2)
        limits["angle"] = math.tau / len(angles) / (2 * _ITERATIONS)
        max_step = angles.new_tensor([limits.get(name, 1e-9) for name in warp.names])
        settings = AlignmentSettings(max_step, _ITERATIONS, tolerance=0.0, min_score=-1.0)
        rows = torch.from_numpy(is_ambiguous).nonzero()
        refined, scores = refine_poses(scene, unbounded, samples, poses[rows[:, 0]], settings)
        poses[rows, shifts] = refined[:, shifts]
        losses.append(np.ones(len(angles)))
        losses[-1][is_ambiguous] = 1 - scores.numpy()
        is_ambiguous = losses[-1] < _DISTINCT_LOSS
    return losses, matrices


def _basin_radius(stage: SelfComparison, loss: ndarray) -> int:
    """From how many angles away alignment still converges: while the loss rises steadily."""
    pixels_per_angle = stage.samples.rms_radius * math.tau / len(loss) / stage.scene.spacing
    min_radius, max_radius = (pixels / pixels_per_angle for pixels in _BASIN_PIXELS)
    falls = np.diff(loss[: math.ceil(2 * max_radius) + 1]) < 0
    first_peak = falls.argmax() if falls.any() else math.inf
    return round(min(max(first_peak / 2, min_radius), max_radius))


def _dilate(is_marked: ndarray, radius: int) -> ndarray:
    """The indices on a circle that lie within ``radius`` of a marked one, or of zero."""
    indices = np.append(np.flatnonzero(is_marked), 0)[:, None] + np.arange(-radius, radius + 1)
    return np.isin(np.arange(len(is_marked)), indices % len(is_marked))
