"""From rough poses to exact ones, by inverse compositional alignment with damped steps.

The image gradients are the pattern's and not the scene's. They are then known beforehand, free of
noise, and do not pull a pose to where interpolation smooths that noise most.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.geometry.warps import Warp
from manitorch.kernels.dispatch import with_kernel
from manitorch.render.sampling import Sampler, xy_tensor
from manitorch.scenes.overlap import Overlaps, TiledPoints
from manitorch.scenes.pattern import SamplePoints
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Level
from manitorch.search.solver import SETTINGS, LevenbergMarquardt, SolverSettings, SolverState


class AlignmentSettings(NamedTuple):
    """How poses move, and when they stop."""

    max_step: Tensor  # (d,)
    iterations: int
    tolerance: float  # a shorter step has converged; in the pattern's pixels
    min_score: float  # poses that will not reach it may be left where they are
    relative_tolerance: float = 0.0  # a step that lowers the cost by less than this has converged
    allowed_increase: float = 0.02  # over the least cost so far, which is not quite where steps end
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

    def windows_of(rows: Tensor | slice) -> _Windows | Overlaps:
        if isinstance(samples, TiledPoints):
            return Overlaps(scene, warp, samples, cast(Tensor, frames)[rows])
        return _Windows(scene, warp, samples)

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

    windows = windows_of(slice(None))
    solver = LevenbergMarquardt(domain, settings.max_step)
    state = SolverState.at(poses, normal_equations(poses))
    refined, costs = torch.empty_like(poses), poses.new_empty(len(poses))
    drops_stopped = devices.sync_is_free(poses.device)
    all_rows = torch.arange(len(poses), device=poses.device)
    rows: Tensor | slice = slice(None)
    stopped = torch.zeros_like(costs, dtype=torch.bool)
    least_costs = state.cost
    for iteration in range(settings.iterations):
        is_last = iteration == settings.iterations - 1
        if is_last:  # nothing checks it, and a size that suits a weak direction overshoots others
            state.step_size.clamp_min_(-1)
        trial, step = domain.trial_step(state.params, solver.clip_step(solver.compute_step(state)))
        new_costs, stops = _costs_and_stops(state, step, samples.shift_hessian, settings)
        refined[rows] = refined[rows].where(stopped[:, None], trial)
        costs[rows] = costs[rows].where(stopped, new_costs)
        stopped |= stops
        if is_last or (drops_stopped and stopped.all()):
            break
        if drops_stopped:
            fields = all_rows[rows], trial, step, least_costs, stopped, *state
            rows, trial, step, least_costs, stopped, *rest = (own[~stopped] for own in fields)
            state = SolverState(*rest)
            windows = windows if frames is None else windows_of(rows)
        allowed_increases = (least_costs - state.cost).add_(settings.allowed_increase)
        state = solver.update(state, trial, normal_equations(trial), step, allowed_increases)
        least_costs = least_costs.minimum(state.cost)
    return refined, 1 - costs / 2


def _costs_and_stops(
    state: SolverState, step: Tensor, shift_hessian: float, settings: AlignmentSettings
) -> tuple[Tensor, Tensor]:
    """Each pose's cost after a small step, and whether it has converged or is hopeless."""
    decreases = state.half_slope(step).mul_(-2)
    # The fall in cost that a step of the tolerance's length would give.
    small_decrease = settings.tolerance**2 * 2 * shift_hessian
    min_decreases = (settings.relative_tolerance * state.cost).clamp_min_(small_decrease)
    small_decreases = decreases.clamp_min(0).minimum(min_decreases)
    optimistic_costs = state.cost.sub(decreases, alpha=settings.lookahead_steps)
    stops = (decreases == small_decreases) | (optimistic_costs > 2 - 2 * settings.min_score)
    return state.cost.sub(small_decreases, alpha=0.5), stops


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
