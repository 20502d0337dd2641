"""From rough poses to exact ones, by damped Gauss-Newton steps on the windows that they cut.

The slopes are the pattern's and not the scene's. They are then known beforehand, free of noise, and
do not pull a pose to where interpolation smooths that noise most.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Warp
from manitorch.kernels.dispatch import with_kernel
from manitorch.render.sampling import Sampler, xy_tensor
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Layer
from manitorch.scenes.stencil import Stencil
from manitorch.search.solver import SETTINGS, LevenbergMarquardt, SolverSettings, SolverState


class Goal(NamedTuple):
    """How a descent moves, and when it ends. Only the kernel ends a pose's descent early."""

    reach: Tensor  # (d,); the longest step
    steps: int
    precision: float  # in the pattern's pixels
    floor: float  # poses that will not reach this score may be left where they are
    climb: float = 0.02  # the cost may rise so much, since its least lies beside the slopes' zero
    least_score: float = 0.3  # the curvature falls with the score, but a low one is not trusted
    hope: float = 4.0  # a pose stays while so many steps like its next could reach the floor
    solver: SolverSettings = SETTINGS


@with_kernel("windows.refined")
def refined(
    layer: Layer, space: PoseSpace, stencil: Stencil, poses: Tensor, goal: Goal
) -> tuple[Tensor, Tensor]:
    """The end of each pose's descent, and about its score there."""
    warp, domain = space
    windows = _Windows(layer, warp, stencil)
    solver = LevenbergMarquardt(domain, goal.reach)
    state = SolverState.at(poses, windows.normal_equations(poses, goal.least_score))
    for _ in range(goal.steps - 1):
        trial, taken = domain.trial_step(state.params, solver.clip_step(solver.compute_step(state)))
        tried = windows.normal_equations(trial, goal.least_score)
        state = solver.update(state, trial, tried, taken, goal.climb)
    # Nothing checks the last step, and a length that suits a weak direction overshoots the others.
    state.step_size.clamp_min_(-1)
    ends = domain.apply_step(state.params, solver.clip_step(solver.compute_step(state)))
    return ends, 1 - state.cost / 2


@with_kernel("windows.scores_at")
def scores_at(layer: Layer, warp: Warp, stencil: Stencil, poses: Tensor) -> Tensor:
    """The zero-mean normalized correlation at each pose. A flat window scores zero."""
    return _Windows(layer, warp, stencil).products(warp.matrices(poses))[:, 0]


class _Windows:
    """Samples an image at the points of a stencil, under any poses."""

    def __init__(self, layer: Layer, warp: Warp, stencil: Stencil) -> None:
        self._warp, self._stencil, self._spacing = warp, stencil, layer.spacing
        self._planes = layer.planes[None].float()
        self._offset = xy_tensor(-layer.x / layer.spacing, -layer.y / layer.spacing, self._planes)
        self._sampler = Sampler(layer.planes.shape[1:], self._planes, padding="border")

    def normal_equations(self, poses: Tensor, least_score: float) -> Tensor:
        """As ``ManifoldModel.normal_equations``, for the squared distance ``2 - 2 * score``."""
        jets = self._warp.jets(poses)
        products = self.products(jets[:, 0])[..., None]
        scores = products[:, :1]
        # From the pattern's frame to the parameters. Rounding in these products only steers.
        jacobians = self._warp.local_jacobians(jets)
        hessians = (
            jacobians @ self._stencil.curvature @ jacobians.mT * scores.clamp_min(least_score)
        )
        lower_rows = torch.cat([jacobians @ products[:, 1:], hessians], dim=2)
        return torch.cat([(2 - 2 * scores).expand(-1, 1, jets.shape[1]), lower_rows], dim=1)

    def products(self, matrices: Tensor) -> Tensor:
        """The products of each centred unit window with the basis."""
        stencil, parts = self._stencil, []
        for part in chunking.chunks(len(matrices), stencil.basis[0].numel(), matrices.device):
            points = self._warp.transform(matrices[part], stencil.points)
            points = self._offset[:, None].add(points, alpha=1 / self._spacing)
            windows = self._sampler.sample(self._planes, points)
            levels = windows[..., :1]
            windows = windows - levels  # exactly zero where it is flat, whatever the weights sum to
            windows -= (windows * stencil.weights).sum(2, keepdim=True)
            variances = (windows.square() * stencil.weights).sum((1, 2))
            flat = variances <= (stencil.flat * levels).square().sum((1, 2))
            windows *= variances.rsqrt().masked_fill_(flat, 0)[:, None, None]
            products = windows.flatten(1) @ stencil.basis.flatten(1).T
            products[:, 0] = (windows * stencil.basis[0]).sum((1, 2))  # must not round as TF32 does
            parts.append(products)
        return chunking.concat(parts)
