"""From rough poses to exact ones, by inverse compositional alignment with damped steps.

The image gradients are the pattern's and not the scene's. They are then known beforehand, free of
noise, and do not pull a pose to where interpolation smooths that noise most.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.warps import Warp
from manitorch.kernels.dispatch import with_kernel
from manitorch.render.sampling import Sampler, xy_tensor
from manitorch.scenes.overlap import Overlaps, TiledPoints
from manitorch.scenes.pattern import SamplePoints
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Level
from manitorch.search.solver import SETTINGS, LevenbergMarquardt, SolverSettings, SolverState


class AlignmentSettings(NamedTuple):
    """How poses move, and when they stop. Only the kernel stops one before the last iteration."""

    max_step: Tensor  # (d,)
    iterations: int
    tolerance: float  # a shorter step has converged; in the pattern's pixels
    min_score: float  # poses that will not reach it may be left where they are
    allowed_increase: float = 0.02  # of the cost, whose minimum is not quite where steps end
    min_hessian_factor: float = 0.3  # the Hessian scales with the score, but a low one misleads
    lookahead_steps: float = 4.0  # a pose goes on if this many of its next step reach min_score
    solver: SolverSettings = SETTINGS


@with_kernel("alignment.refine_poses")
def refine_poses(
    scene: Level,
    space: PoseSpace,
    samples: SamplePoints | TiledPoints,
    poses: Tensor,
    settings: AlignmentSettings,
    frames: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The refined poses, and their approximate scores.

    ``TiledPoints`` are compared with a stack of scenes, over the overlap only. ``frames`` then
    holds the index of each pose's scene.
    """
    warp, domain = space
    windows: _Windows | Overlaps
    if isinstance(samples, TiledPoints):
        windows = Overlaps(scene, warp, samples, cast(Tensor, frames))
    else:
        windows = _Windows(scene, warp, samples)

    def normal_equations(params: Tensor) -> Tensor:
        """As ``ManifoldModel.normal_equations``, for the squared distance ``2 - 2 * score``."""
        jets = warp.jets(params)
        products, hessians = windows.products_and_hessians(jets[:, 0])
        products = products[..., None]
        scores = products[:, :1]
        # From the pattern's frame to the parameters. Rounding here changes only a step's direction.
        jacobians = warp.local_jacobians(jets)
        hessians = jacobians @ hessians @ jacobians.mT
        hessians *= scores.clamp_min(settings.min_hessian_factor)
        lower_rows = torch.cat([jacobians @ products[:, 1:], hessians], dim=2)
        return torch.cat([(2 - 2 * scores).expand(-1, 1, jets.shape[1]), lower_rows], dim=1)

    solver = LevenbergMarquardt(domain, settings.max_step)
    state = SolverState.at(poses, normal_equations(poses))
    for _ in range(settings.iterations - 1):
        trial, step = domain.trial_step(state.params, solver.clip_step(solver.compute_step(state)))
        state = solver.update(
            state, trial, normal_equations(trial), step, settings.allowed_increase
        )
    # Nothing checks the last step, and a size that suits a weak direction overshoots the others.
    state.step_size.clamp_min_(-1)
    last_step = solver.clip_step(solver.compute_step(state))
    return domain.apply_step(state.params, last_step), 1 - state.cost / 2


@with_kernel("alignment.score_poses")
def score_poses(scene: Level, warp: Warp, samples: SamplePoints, poses: Tensor) -> Tensor:
    """The zero-mean normalized correlation at each pose. A flat window scores zero."""
    return _Windows(scene, warp, samples).products(warp.matrices(poses))[:, 0]


class _Windows:
    """Samples a scene at a pattern's points, under any poses."""

    def __init__(self, scene: Level, warp: Warp, samples: SamplePoints) -> None:
        self._warp = warp
        self._samples = samples
        self._spacing = scene.spacing
        self._planes = scene.planes[None].float()
        self._offset = xy_tensor(-scene.x / scene.spacing, -scene.y / scene.spacing, self._planes)
        self._sampler = Sampler(scene.planes.shape[1:], self._planes, padding="border")

    def products_and_hessians(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        return self.products(matrices), self._samples.hessian

    def products(self, matrices: Tensor) -> Tensor:
        """The inner products of each window, at zero mean and unit norm, with the basis."""
        samples = self._samples
        results = []
        for part in chunking.chunks(len(matrices), samples.basis[0].numel(), matrices.device):
            points = self._warp.transform(matrices[part], samples.points)
            points = self._offset[:, None].add(points, alpha=1 / self._spacing)
            windows = self._sampler.sample(self._planes, points)
            brightness = windows[..., :1]
            windows = windows - brightness  # exactly zero where flat, whatever the weights sum to
            windows -= (windows * samples.weights).sum(2, keepdim=True)
            variances = (windows.square() * samples.weights).sum((1, 2))
            is_flat = variances <= (samples.min_relative_std * brightness).square().sum((1, 2))
            windows *= variances.rsqrt().masked_fill_(is_flat, 0)[:, None, None]
            products = windows.flatten(1) @ samples.basis.flatten(1).T
            products[:, 0] = (windows * samples.basis[0]).sum((1, 2))  # must not round as TF32 does
            results.append(products)
        return chunking.concat(results)
