"""Render and compare: projection's solver on the six parameters of all candidates at once."""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds.pinhole import views_at
from manitorch.objects.candidates import Candidates
from manitorch.objects.comparison import SETTINGS, Targets, normal_equations
from manitorch.render.pinhole import MeshSet
from manitorch.search.solver import LevenbergMarquardt, SolverState

_MAX_STEP = 0.3  # in radians, half widths of the crop, and log scale
# Rasterizing makes the cost noisy, so a step may raise it by this much. The best pose is kept.
_ALLOWED_INCREASE = 0.005
_INITIAL_DAMPING = 0.05  # a flat object or a hidden part leaves some directions nearly free
_INITIAL_STEP_SIZE = 1.5  # noise in the image gradients inflates the Hessian
_CHUNK_VALUES = 2**22  # enough views on a CPU to keep its threads busy


def refine_candidates(
    domain: BaseDomain,
    meshes: MeshSet,
    targets: Targets,
    half_widths: Tensor,
    candidates: Candidates,
    iterations: int,
) -> Candidates:
    """The candidates after so many steps, with their costs against their crops' ``targets``."""
    count, per_crop = candidates.labels.shape
    side = targets.mask.shape[-1]
    target_indices = torch.arange(count * per_crop, device=half_widths.device) // per_crop
    labels, half_widths = candidates.labels.flatten(), half_widths[target_indices]
    parts = chunking.chunks(len(labels), meshes.working_values(side), labels.device, _CHUNK_VALUES)

    def evaluate(params: Tensor) -> Tensor:
        views = views_at(params, labels, half_widths)
        return chunking.concat_stream(
            normal_equations(
                *meshes.rasterize(views.rows(part), side),
                meshes.attributes,
                views.rows(part),
                targets,
                target_indices[part],
                SETTINGS,
            )
            for part in parts
        )

    solver = LevenbergMarquardt(domain, half_widths.new_full((len(domain),), _MAX_STEP))
    params = domain.wrap(candidates.params.flatten(0, 1))
    state = SolverState.at(params, evaluate(params))
    state.control[:, 0].fill_(_INITIAL_DAMPING)
    state.step_size.mul_(_INITIAL_STEP_SIZE)
    costs = state.cost
    for _ in range(iterations):
        step = solver.compute_step(state)
        # Shortening keeps the step's direction, which matters since the parameters are coupled.
        step /= (step.abs().amax(1, keepdim=True) / _MAX_STEP).clamp_min_(1)
        trial, step = domain.trial_step(state.params, step)
        state = solver.update(state, trial, evaluate(trial), step, _ALLOWED_INCREASE)
        params = torch.where((state.cost < costs)[:, None], state.params, params)
        costs = costs.minimum(state.cost)
    return Candidates(params.view_as(candidates.params), candidates.labels, costs.view(count, -1))
