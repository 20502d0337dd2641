"""The derivative of a user's ``render``, and how much each call of it costs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from manitorch.geometry.domain import BaseDomain
from manitorch.metrics.complex import real_view

Render = Callable[[Tensor], Tensor]

_MANY_OPERATORS, _FEW_VALUES = 1000, 64  # in all, and for each signal in an average operator
_STEPS = (2, 1 / 4, 1 / 32)  # in units of the extent times the root of eps
_PROBES, _AGREEMENT = 64, 0.01  # points at which differences must be this near to the derivative


def forward_mode(render: Render, params: Tensor) -> tuple[Tensor, Tensor] | None:
    """Signals and their derivative by autograd, or ``None`` if that is zero or not finite."""
    signals, slopes = torch.func.jvp(render, *zip(_along_each_axis(params), strict=True))[:2]
    if 0 < float(torch.linalg.vector_norm(real_view(slopes.detach()), torch.inf)) < math.inf:
        return signals[:: params.shape[1]], slopes.unflatten(0, params.shape)
    return None


def central_differences(
    render: Render, domain: BaseDomain, params: Tensor, step: float = _STEPS[0]
) -> tuple[Tensor, Tensor]:
    """Signals and their derivative, from points that all lie within the domain."""
    points, axes = _along_each_axis(params)
    share = step * torch.finfo(params.dtype).eps ** 0.5
    (ahead, behind), offsets = domain.finite_difference_points(points, axes * share)
    spans = ((offsets[0] - offsets[1]) * axes).sum(1)
    sizes = [len(params), len(points), len(points)]
    signals, ahead, behind = render(torch.cat([params, ahead, behind])).split(sizes)
    return signals, _quotients((ahead - behind).unflatten(0, params.shape), spans)


def forward_differences(
    render: Render, domain: BaseDomain, params: Tensor
) -> tuple[Tensor, Tensor]:
    """The same from about half of the renders. The bias is below what ends a descent."""
    points, axes = _along_each_axis(params)
    share = _STEPS[1] * torch.finfo(params.dtype).eps ** 0.5
    (ahead, behind), offsets = domain.finite_difference_points(points, axes * share)
    on, back = (offsets * axes).sum(2, keepdim=True)
    free = 2 * on >= -back  # of walls
    ends, spans = ahead.where(free, behind), on.where(free, back)
    signals, moved = render(torch.cat([params, ends])).split([len(params), len(points)])
    changes = moved.unflatten(0, params.shape) - signals[:, None]
    return signals, _quotients(changes, spans)


def sufficient_step(render: Render, domain: BaseDomain, exact: Callable[[Tensor], Any]) -> float:
    """A step at which central differences agree with the ``exact`` linearization, or else 0."""
    params = domain.quasi_random(_PROBES)
    truth = real_view(exact(params)[1]).flatten(2)
    scale = truth.abs().amax(2, keepdim=True).clamp_min(torch.finfo(truth.dtype).tiny)
    for step in _STEPS:
        slopes = real_view(central_differences(render, domain, params, step)[1]).flatten(2)
        errors = ((slopes - truth) / scale).norm(dim=(0, 2))
        if (errors <= _AGREEMENT * (truth / scale).norm(dim=(0, 2))).all():
            return step
    return 0.0


class OperatorCount(TorchFunctionMode):
    """Counts the operators that run within it, and the values that they give."""

    operators = values = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(result := func(*args, **(kwargs or {})), Tensor):
            self.operators, self.values = self.operators + 1, self.values + result.numel()
        return result

    def is_loop_bound(self, signals: int) -> bool:
        """Whether the code loops over small steps, so that calls cost more than signals do."""
        return self.operators > max(_MANY_OPERATORS, self.values / (signals * _FEW_VALUES))


def _quotients(changes: Tensor, spans: Tensor) -> Tensor:
    spans = spans.masked_fill(spans == 0, torch.inf)
    return changes / spans.view(*changes.shape[:2], *[1] * (changes.ndim - 2))


def _along_each_axis(params: Tensor) -> tuple[Tensor, Tensor]:
    count, dimensions = params.shape
    axes = torch.eye(dimensions, device=params.device, dtype=params.dtype).repeat(count, 1)
    return params.repeat_interleave(dimensions, 0), axes
