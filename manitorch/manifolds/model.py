"""The internal interface of a manifold: all that searching and fitting may ask of one.

Users write ``render`` and see signals of their own shape. The algorithms see points of a flat
signal space, with their tangents. These live on an object of their own, since every name on a
``Manifold`` is one that a user's subclass may already use.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from manitorch.core import chunking
from manitorch.geometry.domain import BaseDomain
from manitorch.metrics.complex import real_view
from manitorch.metrics.space import SignalSpace

_FINGERPRINT_POINTS = 8  # training moves all signals, so a few show it
_STEPWISE_VALUES = 2**24  # of a chunk; a render that loops costs more by the call than by the row


class Definition(NamedTuple):
    """What a manifold hands to its embedding."""

    module: nn.Module  # the manifold itself, only to name it and to key caches by
    domain: BaseDomain
    space: SignalSpace
    render: Callable[[Tensor], Tensor]  # with its output's shape and type checked
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]]
    working_values: int  # about how many numbers are alive while one signal is rendered
    is_loop_bound: bool  # whether it loops over small steps, and so wants many signals at once
    roughness: float  # the relative noise of sampling, below which no descent can see


class ManifoldModel:
    """A manifold as normalized ``(B, n)`` points, from parameters that are already checked.

    ``model_of(manifold)`` makes one at the start of a public call. It serves that call alone,
    and so may keep whatever it derives from the manifold. A kind of manifold with a faster way
    than ``render`` subclasses it.
    """

    # Whether the signals are the package's own. Those repeat, and take angles unwrapped.
    is_builtin = False
    # The relative noise that rounding leaves in a point, in units of its type's eps.
    rounding = 4

    def __init__(self, definition: Definition) -> None:
        self.definition, self.domain, self.space = definition, definition.domain, definition.space
        self.metric, self.length = self.space.metric, self.space.length
        self.device, self.roughness = self.space.device, definition.roughness
        self.name = type(definition.module).__name__

    @property
    def kernel_source(self) -> Any:
        """A pattern that the CPU kernels can warp in place of ``render``, or ``None``."""
        return None

    def is_trainable(self, params: Tensor) -> bool:
        """Whether the points at some parameters have a gradient in tensors of the manifold."""
        return self.definition.render(params[:1]).requires_grad

    def fingerprint(self) -> Tensor:
        """A few values that change when the manifold does."""
        # Rendering sees every cause of change; version counters miss closures and ``.data``.
        return self.points(self.domain.quasi_random(_FINGERPRINT_POINTS))

    def chunks(self, count: int, copies: int = 1) -> list[slice]:
        """Slices of ``count`` poses that can be rendered at once, ``copies`` times each."""
        values = self.definition.working_values * copies * (1 + self.metric.is_complex)
        at_once = _STEPWISE_VALUES if self.definition.is_loop_bound else chunking.CACHE_VALUES
        return chunking.chunks(count, values, self.device, at_once)

    def rendered(self, params: Tensor) -> Tensor:
        """The points as ``render`` gives them, differentiably."""
        raws = (self._raw(params[part]) for part in self.chunks(len(params)))
        return chunking.concat([self.metric(raw, self.space.dtype) for raw in raws])

    def with_norms(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and their products with the raw signals: the size that they had as those."""
        points, norms = [], []
        for part in self.chunks(len(params)):
            raw = self._raw(params[part])
            points.append(self.metric(raw, self.space.dtype))
            norms.append((points[-1] * raw.flatten(1)).sum(1))
        return chunking.concat(points), chunking.concat(norms)

    def points(self, params: Tensor) -> Tensor:
        """The points by the fastest way, which need not have a gradient."""
        if not len(params):
            return params.new_empty(0, self.length)
        points = self.rendered(params)
        self.metric.require_no_overflow(points, f"the output of {self.name}")
        return points

    def tangents(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The points and their ``(B, d, n)`` derivative along the domain's steps."""
        frames = [self.frames(params[p])[0] for p in self.chunks(len(params), len(self.domain))]
        points = chunking.concat([frame[:, 0] for frame in frames])
        return points, chunking.concat([frame[:, 1:] for frame in frames])

    def derivatives(self, params: Tensor) -> Tensor:
        """The ``(B, d, n)`` derivative of the points in the parameters themselves."""
        frames = (self._raw_frames(params[p]) for p in self.chunks(len(params), len(self.domain)))
        return chunking.concat([self.metric.normalize_jets(own)[0][:, 1:] for own in frames])

    def normal_equations(self, params: Tensor, targets: Tensor, owners: Tensor) -> Tensor:
        """The Gauss-Newton model of the squared distance from ``targets[owners]``.

        It is ``cost + 2 gradient.step + step.curvature.step``, as ``(B, 1 + d, 1 + d)`` matrices
        with the cost in the corner, the gradient below it, and the curvature beside that.
        """

        def equations_of(part: slice) -> Tensor:
            frames, blank = self.frames(params[part])
            frames[:, 0].sub_(self.metric.align_phase(targets[owners[part]], frames[:, 0]))
            model = frames @ frames.mT
            # The curvature only steers. Cost and gradient decide, and must not round as TF32 does.
            torch.sum(frames * frames[:, :1], 2, out=model[:, :, 0])
            if blank is not None:
                model[:, 0, 0].add_(blank)
            return model

        return chunking.concat_stream(map(equations_of, self.chunks(len(params), len(self.domain))))

    def frames(self, params: Tensor) -> tuple[Tensor, Tensor | None]:
        """As ``Metric.linearized``, with the derivatives that change a distance."""
        frames = self._raw_frames(params)
        self.domain.to_step_derivatives(params, frames.flatten(2)[:, 1:])
        frames, blank = self.metric.normalize_jets(frames)
        return self.metric.remove_phase_motion(frames), blank

    def _raw(self, params: Tensor) -> Tensor:
        raw = real_view(self.definition.render(params))
        self._require_finite(raw, params)
        return raw

    def _raw_frames(self, params: Tensor) -> Tensor:
        """Fresh ``(B, 1 + d, *shape)`` signals of ordinary size, followed by their derivatives."""
        signals, slopes = self.definition.linearize(params)
        if slopes.shape != (*params.shape, *self.space.shape):
            raise ValueError(
                f"{self.name}.linearize must give a derivative of shape "
                f"(B, d, *signal_shape), got {tuple(slopes.shape)}"
            )
        frames = real_view(torch.cat([signals[:, None], slopes], dim=1))
        frames = frames.to(params.dtype).contiguous()
        self._require_finite(frames, params)
        if self.metric.mode != "none":
            rows = self.metric.apply_mask(frames[:, 0]).flatten(1)
            # A blank signal has no magnitude to divide its derivatives by.
            sizes = self.metric.magnitudes(rows).masked_fill_(~rows.any(1, keepdim=True), 1)
            frames.flatten(1).div_(sizes)
        return frames

    def _require_finite(self, values: Tensor, params: Tensor) -> None:
        if torch.compiler.is_compiling() or values.detach().sum().isfinite():
            return
        bad = params[~values.isfinite().flatten(1).all(1)]
        if len(bad):
            pose = dict(zip(self.domain.names, bad[0].tolist(), strict=True))
            raise ValueError(
                f"{self.name} gives NaN or infinite values at {pose}; "
                "mend its function or narrow its domain"
            )
