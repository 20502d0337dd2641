"""The turns that a pattern hides at a coarse resolution, and the finer one at which each shows.

A gear blurs to a ring, and a part with a small notch looks the same upside down. So the pattern is
searched for in itself, and a candidate tries each such turn at the first stage that can judge it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.geometry.box import Domain
from manitorch.scenes.poses import ANYWHERE, SHIFTS, PoseSpace, column_indices, make_poses
from manitorch.scenes.pyramid import Layer
from manitorch.scenes.refinement import Goal, refined
from manitorch.scenes.stencil import Stencil
from manitorch.scenes.templates import covering

_PLAIN = 0.12  # a turn that costs this much of the score is never taken for none
_SHOWN = 0.25  # and one shows once this share of its difference at full resolution does
_SAME = 1e-4  # a turn that costs less at full resolution is a symmetry; either angle is right
_BASIN = (1.0, 2.5)  # the least and most pixels that a descent is trusted to turn a pattern's rim
_STEPS = 3  # to find the shift that goes with a turn


class Look(NamedTuple):
    """A pattern at one stage: as a stencil, as a scene about its pivot, and its variance left."""

    stencil: Stencil
    itself: Layer
    share: float


def twins_of(
    looks: Sequence[Look], turns: Tensor, alike: ndarray, space: PoseSpace
) -> list[Tensor]:
    """For each stage the ``(T, 3, 3)`` warps of the pattern to try, of which the first is none.

    ``alike`` marks the ``turns`` that the sweep before the first stage does not tell apart.
    """
    count, cell = len(turns), math.tau / len(turns)
    angles = torch.where(turns > math.pi, turns - math.tau, turns)
    warp = space.warp
    poses, shifts = make_poses(warp, angle=angles), column_indices(warp, *SHIFTS)
    low, high = space.domain.bounds["angle"]
    hidden, losses, changes = (angles.abs() <= high - low).numpy(), [], []
    whole = PoseSpace(warp, Domain(dict.fromkeys(warp.names, ANYWHERE)).to(turns))
    for stencil, itself, _ in looks:
        changes.append(warp.matrices(poses))
        # A twin may lie between two turns, and need a shift.
        limits = {"angle": cell / (2 * _STEPS), **dict.fromkeys(SHIFTS, itself.spacing / 2)}
        reach = turns.new_tensor([limits.get(name, 1e-9) for name in warp.names])
        goal, rows = Goal(reach, _STEPS, 0.0, -1.0), torch.from_numpy(hidden).nonzero()
        ends, scores = refined(itself, whole, stencil, poses[rows[:, 0]], goal)
        poses[rows, shifts] = ends[:, shifts]
        losses.append(np.ones(count))
        losses[-1][hidden] = 1 - scores.numpy()
        hidden = losses[-1] < _PLAIN
    wanted, twins = None, []
    unseen, offsets = np.ones(count, bool), np.minimum(np.arange(count), np.arange(count, 0, -1))
    for look, loss, change in zip(looks, losses, changes, strict=True):
        if look is looks[-1]:
            unseen = loss < _SAME
        else:
            shown = (loss >= _PLAIN) | (loss * look.share >= _SHOWN * losses[-1])
            unseen = unseen & ~(shown & (losses[-1] >= _SAME))
        near = _widened(unseen, _basin(look, loss, cell))
        # What a template covers, or the stage before could not see. A rival is not yet ruled out.
        wanted = alike | (loss < _PLAIN) if wanted is None else wanted
        twins.append(change[[0, *covering(wanted & ~near & (offsets * cell <= high - low), near)]])
        wanted = unseen
    return twins


def _basin(look: Look, loss: ndarray, cell: float) -> int:
    """How many turns away a descent still finds its way: where the loss still rises steadily."""
    lever = look.stencil.rms_radius
    least, most = (pixels * look.itself.spacing / (lever * cell) for pixels in _BASIN)
    falls = np.diff(loss[: math.ceil(2 * most) + 1]) < 0
    rising = falls.argmax() if falls.any() else math.inf
    return round(min(max(rising / 2, least), most))


def _widened(marks: ndarray, reach: int) -> ndarray:
    """The places on a circle within ``reach`` of a mark, or of zero."""
    places = np.append(np.flatnonzero(marks), 0)[:, None] + np.arange(-reach, reach + 1)
    return np.isin(np.arange(len(marks)), places % len(marks))
