"""The internal interface of a manifold: all that searching and fitting may ask of one.

Users write ``render`` and see signals of their own shape. The algorithms see *points*: flat,
normalized rows, with their tangents. These methods are on an object of their own, since a user's
subclass may already use any name that could be added to ``Manifold``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from manitorch.core import chunking
from manitorch.core.tracing import is_traced
from manitorch.geometry.domain import BaseDomain
from manitorch.metrics.complex import real_view
from manitorch.metrics.space import SignalSpace

_FINGERPRINT_POINTS = 8  # training changes all signals, so a few show it
_LOOP_BOUND_CHUNK_VALUES = 2**24  # a render that loops costs more per call than per row


class Definition(NamedTuple):
    """What a manifold hands to its model."""

    module: nn.Module  # the manifold itself, only to name it, key caches by and build its pyramid
    domain: BaseDomain
    space: SignalSpace
    render: Callable[[Tensor], Tensor]  # with its output's shape and type checked
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]]
    working_values: int  # about how many numbers are in memory while one signal is rendered
    is_loop_bound: bool  # whether it loops over small steps, and so wants large batches
    roughness: float  # the relative noise of rasterization, below which refinement cannot see


class ManifoldModel:
    """Maps parameters that are already checked to ``(B, n)`` points and their derivatives.

    ``model_of(manifold)`` makes one at the start of a public call. It serves that call alone,
    and so may cache whatever it derives from the manifold. A kind of manifold with a faster way
    than ``render`` subclasses it.
    """

    # Whether the package itself renders the points. They are then deterministic, and periodic
    # parameters need not be wrapped.
    is_builtin = False
    rounding_eps = 4  # the relative noise that rounding leaves in a point, in eps of its type

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.domain = definition.domain
        self.space = definition.space
        self.roughness = definition.roughness
        self.metric = self.space.metric
        self.length = self.space.length
        self.device = self.space.device
        self.name = type(definition.module).__name__

    def is_trainable(self, params: Tensor) -> bool:
        """Whether the points have a gradient with respect to any tensor of the manifold."""
        return self._raw_values(params[:1]).requires_grad

    def fingerprint(self) -> Tensor:
        """A few values that change when the manifold does."""
        # Rendering sees every cause of change; version counters miss closures and ``.data``.
        return self.points(self.domain.quasi_random(_FINGERPRINT_POINTS))

    def chunks(self, count: int, copies: int = 1) -> list[slice]:
        """Slices of ``count`` poses that can be rendered at once, ``copies`` times each."""
        values = self.definition.working_values * copies * (2 if self.metric.is_complex else 1)
        if self.definition.is_loop_bound:
            return chunking.chunks(count, values, self.device, _LOOP_BOUND_CHUNK_VALUES)
        return chunking.chunks(count, values, self.device)

    def differentiable_points(self, params: Tensor) -> Tensor:
        """The points by way of ``render``, with gradients."""
        values = (self._raw_values(params[part]) for part in self.chunks(params.shape[0]))
        return chunking.concat([self.metric(chunk, self.space.dtype) for chunk in values])

    def unchecked_points(self, params: Tensor) -> Tensor:
        """``differentiable_points`` of one chunk, without the host sync that looks for NaN."""
        return self.metric(self._rendered_values(params), self.space.dtype)

    def points(self, params: Tensor) -> Tensor:
        """The points by the fastest way, which need not have gradients."""
        if not len(params):
            return params.new_empty(0, self.length)
        points = self.differentiable_points(params)
        self.metric.require_no_overflow(points, f"the output of {self.name}")
        return points

    def points_and_norms(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the norms that they had before they were normalized."""
        points, norms = [], []
        for part in self.chunks(len(params)):
            values = self._raw_values(params[part])
            points.append(self.metric(values, self.space.dtype))
            norms.append((points[-1] * values.flatten(1)).sum(1))
        return chunking.concat(points), chunking.concat(norms)

    def points_and_tangents(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and their ``(B, d, n)`` derivatives along the domain's steps."""
        jets = [self.jets(params[part])[0] for part in self.chunks(len(params), len(self.domain))]
        points = chunking.concat([chunk[:, 0] for chunk in jets])
        return points, chunking.concat([chunk[:, 1:] for chunk in jets])

    def jacobian(self, params: Tensor) -> Tensor:
        """The ``(B, d, n)`` derivatives of the points by the parameters themselves."""
        jets = (self._raw_jets(params[part]) for part in self.chunks(len(params), len(self.domain)))
        return chunking.concat([self.metric.normalize_jets(chunk)[0][:, 1:] for chunk in jets])

    def jets(self, params: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each point followed by its tangents, ``(B, 1 + d, n)``, and which points are blank."""
        jets = self._raw_jets(params)
        self.domain.to_step_derivatives(params, jets.flatten(2)[:, 1:])
        jets, is_blank = self.metric.normalize_jets(jets)
        return self.metric.remove_phase_component(jets), is_blank

    def normal_equations(self, params: Tensor, targets: Tensor, target_indices: Tensor) -> Tensor:
        """The Gauss-Newton model of each point's squared distance from its row of ``targets``.

        It is ``cost + 2 gradient.step + step.hessian.step``, as ``(B, 1 + d, 1 + d)`` matrices
        with the cost in the corner, the gradient below it, and the Hessian beside that.
        """

        def of_chunk(part: slice) -> Tensor:
            jets, is_blank = self.jets(params[part])
            jets[:, 0].sub_(self.metric.align_phase(targets[target_indices[part]], jets[:, 0]))
            equations = jets @ jets.mT
            # TF32 may round the Hessian, but not the cost and gradient, which decide the result.
            torch.sum(jets * jets[:, :1], 2, out=equations[:, :, 0])
            if is_blank is not None:
                equations[:, 0, 0].add_(is_blank)
            return equations

        return chunking.concat_stream(map(of_chunk, self.chunks(len(params), len(self.domain))))

    def _rendered_values(self, params: Tensor) -> Tensor:
        """The renders or their features, as real numbers that are not yet normalized."""
        return real_view(self.metric.extract_features(self.definition.render(params)))

    def _raw_values(self, params: Tensor) -> Tensor:
        """The same, once they are known to be finite."""
        values = self._rendered_values(params)
        self._require_finite(values, params)
        return values

    def _raw_jets(self, params: Tensor) -> Tensor:
        """Fresh ``(B, 1 + d, *shape)`` values and derivatives, scaled so that squares are safe."""
        values, jacobian = self.definition.linearize(params)
        if jacobian.shape != (*params.shape, *self.space.signal_shape):
            raise ValueError(
                f"{self.name}.linearize must give a derivative of shape "
                f"(B, d, *signal_shape), got {tuple(jacobian.shape)}"
            )
        if self.metric.features is not None:
            values, jacobian = self.metric.features.linearize(values, jacobian)
        jets = real_view(torch.cat([values[:, None], jacobian], dim=1))
        jets = jets.to(params.dtype).contiguous()
        self._require_finite(jets, params)
        if self.metric.unit_norm:
            rows = self.metric.apply_mask(jets[:, 0]).flatten(1)
            # A blank signal has no magnitude to divide its derivatives by.
            magnitudes = self.metric.magnitudes(rows).masked_fill_(~rows.any(1, keepdim=True), 1)
            jets.flatten(1).div_(magnitudes)
        return jets

    def _require_finite(self, values: Tensor, params: Tensor) -> None:
        if is_traced() or values.detach().sum().isfinite():
            return
        bad_params = params[~values.isfinite().flatten(1).all(1)]
        if len(bad_params):
            pose = dict(zip(self.domain.names, bad_params[0].tolist(), strict=True))
            cause = "function" if self.metric.features is None else "function or its features"
            raise ValueError(
                f"{self.name} gives NaN or infinite values at {pose}; "
                f"fix its {cause}, or narrow its domain"
            )
