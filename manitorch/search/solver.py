"""Levenberg-Marquardt steps within a domain, with adaptive damping and step size."""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.domain import BaseDomain
from manitorch.search.constraints import constrain_step


class SolverSettings(NamedTuple):
    """The solver's constants, shared by the torch code and the CPU kernels."""

    # Damping, as a fraction of the Hessian's diagonal.
    initial_damping: float = 1e-3  # a grid point is near enough for almost plain Gauss-Newton
    damping_decrease: float = 0.25  # the factor after an accepted step
    damping_increase: float = 8.0  # the factor after a rejected step
    min_curvature: float = 1e-6  # this fraction of the diagonal's mean is added to every entry
    # Step size.
    max_step_fraction: float = 0.25  # of each range; a longer step would leave its basin
    min_step_factor: float = 0.2  # one interpolation may shrink the step size at most this much
    max_step_factor: float = 3.0  # and grow it at most this much
    # Multi-start: dropping the starts that will not be their target's best.
    min_iterations: int = 3  # every start gets this many
    lookahead_steps: float = 30.0  # a start is kept if this many of its next step could win


SETTINGS = SolverSettings()


class SolverState(NamedTuple):
    """A batch of independent optimizations."""

    params: Tensor  # (B, d)
    equations: Tensor  # (B, 1 + d, 1 + d), as from ``ManifoldModel.normal_equations``
    control: Tensor  # (B, 2): the damping and the step size, which one launch updates together

    @classmethod
    def at(cls, params: Tensor, equations: Tensor) -> "SolverState":
        """The initial state at some parameters."""
        state = cls(params, equations, params.new_full((len(params), 2), SETTINGS.initial_damping))
        state.step_size.fill_(-1)
        return state

    @property
    def step_size(self) -> Tensor:
        """A ``(B, 1)`` view. It is negative, since steps go against the gradient."""
        return self.control[:, 1:]

    @property
    def cost(self) -> Tensor:
        return self.equations[:, 0, 0]

    def half_slope(self, step: Tensor) -> Tensor:
        """Half the directional derivative of the cost along a step."""
        return (step[:, None] @ self.equations[:, 1:, :1])[:, 0, 0]


class LevenbergMarquardt:
    """Computes steps within a domain, each at most ``max_step`` along every parameter."""

    def __init__(self, domain: BaseDomain, max_step: Tensor | None = None) -> None:
        if max_step is None:
            max_step = SETTINGS.max_step_fraction * domain.side_lengths
        self._domain = domain
        self._max_step = max_step
        self._min_step = -max_step
        # Adds to the Hessian's diagonal a small part of its mean, taken in units of ``max_step``.
        ratios = max_step[:, None] / max_step
        self._regularizer = ratios.square_().mul_(SETTINGS.min_curvature / len(domain))
        self._regularizer.diagonal().add_(1)
        # ``update`` divides the control by the overshoot, clamped to a range, and then adds to it.
        # The rows are those two limits and the addend. Filling them spares a blocking upload.
        self._if_accepted, self._if_rejected = rules = max_step.new_full((2, 3, 2), 2)
        self._if_accepted[:2, 0].fill_(1 / SETTINGS.damping_decrease)
        self._if_rejected[:2, 0].fill_(1 / SETTINGS.damping_increase)
        self._if_accepted[2, 0].fill_(8 * torch.finfo(max_step.dtype).eps)
        self._if_rejected[2, 0].fill_(SETTINGS.initial_damping)
        self._if_accepted[0, 1].fill_(1 / SETTINGS.max_step_factor)
        self._if_rejected[1, 1].fill_(1 / SETTINGS.min_step_factor)
        rules[:, 2, 1].zero_()
        self._two = self._if_accepted[1, 1]

    def compute_step(self, state: SolverState) -> Tensor:
        """The damped step. It keeps parameters at an active bound, and follows a constraint."""
        params, equations, control = state
        damping, step_size = control.split(1, dim=1)
        speeds = (equations.diagonal(dim1=1, dim2=2)[:, 1:] @ self._regularizer).sqrt_()
        at_bound = self._domain.active_bounds(params, equations[:, 1:, 0])
        # Dividing each equation by its parameter's speed makes pivoting independent of the units.
        system = equations[:, 1:] / speeds.masked_fill(at_bound, torch.inf)[..., None]
        system.diagonal(1, dim1=1, dim2=2).addcmul_(speeds, damping)
        solution = torch.linalg.solve_ex(system[..., 1:], system[..., :1]).result[..., 0]
        # Pivoting leaves a rounding error, which would move a parameter off its active bound.
        step = solution.mul_(step_size).nan_to_num_(0, 0, 0).masked_fill_(at_bound, 0)
        if self._domain.where is None:
            return step

        def solve_unconstrained(rows: Tensor) -> tuple[Tensor, Tensor]:
            row_scales, column_scales = speeds[rows, :, None], speeds[rows, None]
            hessian = equations[rows, 1:, 1:] / row_scales / column_scales
            hessian.diagonal(dim1=1, dim2=2).add_(damping[rows])
            inverse = torch.linalg.inv_ex(hessian).inverse / row_scales / column_scales
            return (inverse @ equations[rows, 1:, :1])[..., 0] * step_size[rows], inverse

        return constrain_step(self._domain, params, step, solve_unconstrained, self._max_step)

    def clip_step(self, step: Tensor) -> Tensor:
        """The step, clamped to ``max_step``."""
        return step.clamp(self._min_step, self._max_step)

    def update(
        self,
        state: SolverState,
        trial: Tensor,
        trial_equations: Tensor,
        step: Tensor,
        allowed_increase: float | Tensor | None,
    ) -> SolverState:
        """Accept each ``trial``, the end of ``step``, if it lowers the cost. Adapt the next step.

        Far from the manifold, Gauss-Newton misjudges the Hessian, mostly by a scalar factor. As in
        a line search, a parabola along the step measures that factor, which corrects the step size.
        With ``allowed_increase``, the cost may rise by that much, and the parabola is fitted to the
        slopes at both ends, which stay smooth where the cost is noisy.
        """
        half_slope = state.half_slope(step)
        change = trial_equations[:, 0, 0] - state.cost
        accepted = (change < (0 if allowed_increase is None else allowed_increase))[:, None]
        if allowed_increase is not None:
            change = half_slope + state._replace(equations=trial_equations).half_slope(step)
        # The ratio of the step to the one that reaches the parabola's minimum.
        negative_slope = half_slope.clamp_max(-torch.finfo(step.dtype).tiny)
        overshoot = self._two.addcdiv(change, negative_slope, value=-1)[:, None]
        rules = torch.where(accepted[..., None], self._if_accepted, self._if_rejected)
        min_divisors, max_divisors, addends = rules.unbind(1)
        return SolverState(
            torch.where(accepted, trial, state.params),
            torch.where(accepted[..., None], trial_equations, state.equations),
            addends.addcdiv(state.control, overshoot.clamp(min_divisors, max_divisors)),
        )
