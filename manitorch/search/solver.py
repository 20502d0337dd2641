"""Levenberg-Marquardt steps within a domain, and how their damping and length adapt."""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.domain import BaseDomain
from manitorch.search.constraints import constrain_step


class SolverSettings(NamedTuple):
    """The constants of the descent, for the torch code and the CPU kernel alike."""

    # Damping, as a share of the curvature's diagonal.
    first_damping: float = 1e-3  # a grid point is near enough for almost plain Gauss-Newton
    easing: float = 0.25  # its factor after a step that gained
    stiffening: float = 8.0  # and after one that did not
    least_effect: float = 1e-6  # of the mean; a parameter with less is still damped this much
    # The length of a step.
    longest_step: float = 0.25  # of each range; a longer one would leave its basin
    least_factor: float = 0.2  # one parabola is too little to trust with a larger cut
    most_factor: float = 3.0  # or with more growth
    # Dropping a start that will not be its target's best.
    patience: int = 3  # steps that every start gets first
    hope: float = 30.0  # it stays while so many more steps like its next could make it the best


SETTINGS = SolverSettings()


class SolverState(NamedTuple):
    """Points on their way down, each with the state of its own descent."""

    params: Tensor  # (B, d)
    model: Tensor  # (B, 1 + d, 1 + d), as from ``ManifoldModel.normal_equations``
    damping: Tensor  # (B, 1)
    length: Tensor  # (B, 1); negative, since steps go against the gradient

    @classmethod
    def at(cls, params: Tensor, model: Tensor) -> "SolverState":
        damping = params.new_full((len(params), 1), SETTINGS.first_damping)
        return cls(params, model, damping, torch.full_like(damping, -1))

    @property
    def cost(self) -> Tensor:
        return self.model[:, 0, 0]

    def slope(self, step: Tensor) -> Tensor:
        """Half the rate at which the cost changes along a step."""
        return (step[:, None] @ self.model[:, 1:, :1])[:, 0, 0]


class LevenbergMarquardt:
    """Proposes steps within a domain, each at most ``reach`` long, and learns how they went."""

    def __init__(self, domain: BaseDomain, reach: Tensor | None = None) -> None:
        self._domain = domain
        self._reach = reach = (
            SETTINGS.longest_step * domain.side_lengths if reach is None else reach
        )
        self._back, self._two = -reach, reach.new_full((), 2)
        # Mixes the curvature's diagonal with a trace of its mean, in units of each reach.
        self._mix = (reach[:, None] / reach).square_().mul_(SETTINGS.least_effect / len(domain))
        self._mix.diagonal().add_(1)
        # What damping is multiplied by, and what is then added. Filled here to spare an upload.
        self._after_gain, self._after_loss = updates = reach.new_empty(2, 2)
        values = (SETTINGS.easing, 8 * torch.finfo(reach.dtype).eps, SETTINGS.stiffening)
        for place, value in zip(updates.view(4), (*values, SETTINGS.first_damping), strict=True):
            place.fill_(value)

    def step(self, state: SolverState) -> Tensor:
        """The damped step, which holds parameters at a bound, and slides along a constraint."""
        params, model, damping, length = state
        speeds = (model.diagonal(dim1=1, dim2=2)[:, 1:] @ self._mix).sqrt_()
        # With each equation over its parameter's speed, pivoting does not depend on the units.
        held = self._domain.active_bounds(params, model[:, 1:, 0])
        scales = speeds.masked_fill(held, torch.inf)[..., None]
        system = model[:, 1:] / scales
        system.diagonal(1, dim1=1, dim2=2).addcmul_(speeds, damping)
        solution = torch.linalg.solve_ex(system[..., 1:], system[..., :1]).result[..., 0]
        step = solution.mul_(length).nan_to_num_(0, 0, 0)
        if self._domain.where is None:
            return step

        def unbounded(rows: Tensor) -> tuple[Tensor, Tensor]:
            across, down = speeds[rows, None], speeds[rows, :, None]
            scaled = model[rows, 1:, 1:] / down / across
            scaled.diagonal(dim1=1, dim2=2).add_(damping[rows])
            inverse = torch.linalg.inv_ex(scaled).inverse / down / across
            return (inverse @ model[rows, 1:, :1])[..., 0] * length[rows], inverse

        return constrain_step(self._domain, params, step, unbounded, self._reach)

    def limited(self, step: Tensor) -> Tensor:
        """The step, cut to the longest allowed."""
        return step.clamp(self._back, self._reach)

    def updated(
        self, state: SolverState, trial: Tensor, tried: Tensor, taken: Tensor, climb: float | None
    ) -> SolverState:
        """Move to each ``trial`` whose model ``tried`` is better, and adapt damping and length.

        Far from the manifold the model misjudges the curvature, mostly by one factor. A parabola
        through the step ``taken`` measures that factor for the next. With ``climb``, a cost may
        rise by that much, and the parabola rests on slopes, which stay smooth where costs do not.
        """
        slope, change = state.slope(taken), tried[:, 0, 0] - state.cost
        better = (change < (climb or 0))[:, None]
        if climb is not None:
            change = slope + state._replace(model=tried).slope(taken)
        falling = slope.clamp_max(-torch.finfo(slope.dtype).tiny)
        excess = self._two.addcdiv(change, falling, value=-1)
        excess = excess.clamp_(1 / SETTINGS.most_factor, 1 / SETTINGS.least_factor)[:, None]
        if climb is not None:  # otherwise a gain and an excess below 2 are the same thing
            excess = torch.where(better, excess.clamp_max(2), excess.clamp_min(2))
        factor, addend = torch.where(better, self._after_gain, self._after_loss).split(1, dim=1)
        return SolverState(
            torch.where(better, trial, state.params),
            torch.where(better[..., None], tried, state.model),
            addend.addcmul(state.damping, factor),
            state.length / excess,
        )
