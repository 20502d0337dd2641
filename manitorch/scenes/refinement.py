"""From rough poses to exact ones, by damped Gauss-Newton steps on the windows that they cut.

The slopes are the pattern's and not the scene's. They are then known beforehand, free of noise, and
do not pull a pose to where interpolation smooths that noise most.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.box import Domain
from manitorch.kernels.dispatch import has_kernels
from manitorch.scenes.pyramid import Layer
from manitorch.scenes.stencil import Stencil
from manitorch.search.solver import SETTINGS, LevenbergMarquardt, SolverState


class Limits(NamedTuple):
    """The constants of this descent, for the torch code and the CPU kernel alike."""

    flat: float = 4 * 2.0**-23  # a window that varies by less than this share of its level
    climb: float = 0.02  # the cost may rise so much, since its least lies beside the slopes' zero
    least_score: float = 0.3  # the curvature falls with the score, but a low one is not trusted
    hope: float = 4.0  # a pose stays while so many steps like its next could reach the floor


LIMITS = Limits()


class Goal(NamedTuple):
    """How a descent moves, and when it ends. Only the kernel ends a pose's descent early."""

    domain: Domain
    reach: Tensor  # (4,); the longest step
    steps: int
    precision: float  # in the pattern's pixels
    floor: float  # poses that will not reach this score may be left where they are


def refined(layer: Layer, stencil: Stencil, poses: Tensor, goal: Goal) -> tuple[Tensor, Tensor]:
    """The end of each pose's descent, and about its score there."""
    if has_kernels(poses.device):
        from manitorch.kernels.launch import launch
        from manitorch.kernels.solver import problem_of
        from manitorch.kernels.windows import refine_rows

        ends, scores = torch.empty_like(poses), poses.new_empty(len(poses))
        problem = problem_of(goal.domain, goal.reach, goal.steps)
        settings = (problem, SETTINGS, LIMITS, goal.precision, goal.floor)
        work = goal.steps * stencil.basis[0].numel()
        launch(
            refine_rows, len(poses), work, *_arrays(layer, stencil), *settings, poses, ends, scores
        )
        return ends, scores
    solver, domain = LevenbergMarquardt(goal.domain, goal.reach), goal.domain
    state = SolverState.at(poses, _models(layer, stencil, poses))
    for _ in range(goal.steps - 1):
        trial, taken = domain.trial_step(state.params, solver.clip_step(solver.compute_step(state)))
        tried = _models(layer, stencil, trial)
        state = solver.update(state, trial, tried, taken, LIMITS.climb)
    # Nothing checks the last step, and a length that suits a weak direction overshoots the others.
    state.step_size.clamp_min_(-1)
    ends = domain.wrap(state.params + solver.clip_step(solver.compute_step(state)))
    return ends, 1 - state.cost / 2


def scores_at(layer: Layer, stencil: Stencil, poses: Tensor) -> Tensor:
    """The zero-mean normalized correlation at each pose. A flat window scores zero."""
    if has_kernels(poses.device):
        from manitorch.kernels.launch import launch
        from manitorch.kernels.windows import score_rows

        scores, work = poses.new_empty(len(poses)), stencil.basis[0].numel()
        launch(score_rows, len(poses), work, *_arrays(layer, stencil), LIMITS, poses, scores)
        return scores
    return _products(layer, stencil, poses)[0][:, 0]


def rotations(poses: Tensor) -> Tensor:
    """``(B, 2, 2)`` matrices that turn offsets in the pattern into offsets in the scene."""
    cos, sin = poses[:, 0].cos(), poses[:, 0].sin()
    return torch.stack([cos, sin, -sin, cos], dim=1).view(-1, 2, 2)


def placed(poses: Tensor, points: Tensor, turns: Tensor | None = None) -> Tensor:
    """Where ``(2, n)`` or ``(B, 2, n)`` points of the pattern lie in the scene: ``(B, 2, n)``."""
    turns = (rotations(poses) if turns is None else turns) * poses[:, 3, None, None]
    across = poses[:, 1:3, None].addcmul(turns[:, :, :1], points[..., :1, :])
    return across.addcmul_(turns[:, :, 1:], points[..., 1:, :])


def _arrays(layer: Layer, stencil: Stencil) -> tuple[object, ...]:
    return layer.planes, tuple(map(float, layer[1:])), *stencil


def _models(layer: Layer, stencil: Stencil, poses: Tensor) -> Tensor:
    """As ``ManifoldModel.normal_equations``, for the squared distance ``2 - 2 * score``."""
    products, turns = _products(layer, stencil, poses)
    scores = products[:, :1, None]
    own = poses.new_zeros(len(poses), 5, 5)
    own[:, 1:, 1:] = stencil.curvature * scores.clamp_min(LIMITS.least_score)
    own[:, :, 0] = products
    own[:, :1, :1] = 2 - 2 * scores
    # From the pattern's frame to the scene's. Rounding in these products only steers.
    frame = torch.eye(5, device=poses.device, dtype=poses.dtype).repeat(len(poses), 1, 1)
    frame[:, 2:4, 2:4] = turns
    frame[:, 2:] /= poses[:, 3, None, None]
    return frame @ own @ frame.mT


def _products(layer: Layer, stencil: Stencil, poses: Tensor) -> tuple[Tensor, Tensor]:
    """The products of each centred unit window with the basis, and the poses' ``rotations``."""
    planes, turns, parts = layer.planes[None].float(), rotations(poses), []
    for part in chunking.chunks(len(poses), stencil.basis[0].numel(), poses.device):
        grid = placed(poses[part], stencil.points, turns[part])
        for axis, (corner, side) in enumerate(zip(layer[1:3], planes.shape[:1:-1], strict=True)):
            grid[:, axis].sub_(corner + layer.spacing * (side - 1) / 2).div_(
                layer.spacing * side / 2
            )
        windows = F.grid_sample(planes, grid.mT[None], "bilinear", "border", False)[0].movedim(1, 0)
        levels = windows[..., :1]
        windows = windows - levels  # exactly zero where it is flat, whatever the weights sum to
        windows -= (windows * stencil.weights).sum(2, keepdim=True)
        variances = (windows.square() * stencil.weights).sum((1, 2))
        flat = variances <= (LIMITS.flat * levels).square().sum((1, 2))
        windows *= variances.rsqrt().masked_fill_(flat, 0)[:, None, None]
        products = windows.flatten(1) @ stencil.basis.flatten(1).T
        products[:, 0] = (windows * stencil.basis[0]).sum((1, 2))  # must not round as TF32 does
        parts.append(products)
    return chunking.concat(parts), turns
