"""The Jacobian of a user's ``render``, and how much each call of it costs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from manitorch.geometry.domain import PROBES, BaseDomain
from manitorch.metrics.complex import real_view

Render = Callable[[Tensor], Tensor]

# A render is loop bound if it runs more operators than this, with fewer values a signal in each.
_LOOP_OPERATORS = 1000
_LOOP_VALUES = 64

# Finite-difference steps, in units of a parameter's range times sqrt(eps).
_STEPS = (2, 1 / 4, 1 / 32)
_MAX_RELATIVE_ERROR = 0.01  # finite differences this accurate may replace the exact Jacobian


def forward_mode(render: Render, params: Tensor) -> tuple[Tensor, Tensor] | None:
    """Signals and their Jacobian by autograd, or ``None`` if that is zero or not finite."""
    repeated, axes = _repeat_for_each_axis(params)
    signals, jacobian = torch.func.jvp(render, (repeated,), (axes,))[:2]
    if 0 < float(torch.linalg.vector_norm(real_view(jacobian.detach()), torch.inf)) < math.inf:
        return signals[:: params.shape[1]], jacobian.unflatten(0, params.shape)
    return None


def central_differences(
    render: Render, domain: BaseDomain, params: Tensor, step: float = _STEPS[0]
) -> tuple[Tensor, Tensor]:
    """Signals and their Jacobian, from points that all lie within the domain."""
    repeated, axes = _repeat_for_each_axis(params)
    fraction = step * torch.finfo(params.dtype).eps ** 0.5
    (ahead, behind), offsets = domain.finite_difference_points(repeated, axes * fraction)
    spans = ((offsets[0] - offsets[1]) * axes).sum(1)
    sizes = [len(params), len(repeated), len(repeated)]
    signals, ahead, behind = render(torch.cat([params, ahead, behind])).split(sizes)
    return signals, _divide((ahead - behind).unflatten(0, params.shape), spans)


def forward_differences(
    render: Render, domain: BaseDomain, params: Tensor
) -> tuple[Tensor, Tensor]:
    """The same from about half of the renders. The bias is below refinement's tolerance."""
    repeated, axes = _repeat_for_each_axis(params)
    fraction = _STEPS[1] * torch.finfo(params.dtype).eps ** 0.5
    (ahead, behind), offsets = domain.finite_difference_points(repeated, axes * fraction)
    forward_span, backward_span = (offsets * axes).sum(2, keepdim=True)
    has_room_ahead = 2 * forward_span >= -backward_span
    ends = ahead.where(has_room_ahead, behind)
    signals, at_ends = render(torch.cat([params, ends])).split([len(params), len(repeated)])
    changes = at_ends.unflatten(0, params.shape) - signals[:, None]
    return signals, _divide(changes, forward_span.where(has_room_ahead, backward_span))


def accurate_step(render: Render, domain: BaseDomain, linearize: Callable[[Tensor], Any]) -> float:
    """A step at which central differences agree with an exact ``linearize``, or else 0."""
    params = domain.quasi_random(PROBES)
    free_axes = domain.free_axes
    if not free_axes:
        return _STEPS[0]
    exact = real_view(linearize(params)[1][:, free_axes]).flatten(2)
    scale = exact.abs().amax(2, keepdim=True).clamp_min(torch.finfo(exact.dtype).tiny)
    for step in _STEPS:
        jacobian = central_differences(render, domain, params, step)[1]
        estimate = real_view(jacobian[:, free_axes]).flatten(2)
        errors = ((estimate - exact) / scale).norm(dim=(0, 2))
        if (errors <= _MAX_RELATIVE_ERROR * (exact / scale).norm(dim=(0, 2))).all():
            return step
    return 0.0


class OperatorCounter(TorchFunctionMode):
    """Counts the operators that run within it, and the values that they return."""

    operators = 0
    values = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.operators += 1
            self.values += result.numel()
        return result

    def is_loop_bound(self, signals: int) -> bool:
        """Whether the code loops over small steps, so that its time hardly depends on the batch."""
        return self.operators > max(_LOOP_OPERATORS, self.values / (signals * _LOOP_VALUES))


def _divide(changes: Tensor, spans: Tensor) -> Tensor:
    spans = spans.masked_fill(spans == 0, torch.inf)
    return changes / spans.view(*changes.shape[:2], *[1] * (changes.ndim - 2))


def _repeat_for_each_axis(params: Tensor) -> tuple[Tensor, Tensor]:
    """``(B d, d)``: each row of parameters ``d`` times, and a unit vector for each repeat."""
    count, dimensions = params.shape
    axes = torch.eye(dimensions, device=params.device, dtype=params.dtype).repeat(count, 1)
    return params.repeat_interleave(dimensions, 0), axes
