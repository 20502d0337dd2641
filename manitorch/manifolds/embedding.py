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
from manitorch.core.signals import SignalSpace
from manitorch.domains.box import Domain

_FINGERPRINT_POINTS = 8  # training moves all signals, so a few show it


class Definition(NamedTuple):
    """What a manifold hands to its embedding."""

    module: nn.Module  # the manifold itself, only to name it and to key caches by
    domain: Domain
    space: SignalSpace
    render: Callable[[Tensor], Tensor]  # with its output's shape and type checked
    linearize: Callable[[Tensor], tuple[Tensor, Tensor]]
    working_values: int  # about how many numbers are alive while one signal is rendered
    roughness: float  # the relative noise of sampling, below which no descent can see


class Embedding:
    """A manifold as normalized ``(B, n)`` points, from parameters that are already checked.

    ``embedding_of(manifold)`` makes one at the start of a public call. It serves that call alone,
    and so may keep whatever it derives from the manifold. A kind of manifold with a faster way
    than ``render`` subclasses it.
    """

    # Whether the signals are the package's own. Those repeat, and take angles unwrapped.
    is_builtin = False
    # The relative noise that rounding leaves in a point, in units of its type's eps.
    rounding = 4

    def __init__(self, definition: Definition) -> None:
        self.definition, self.domain, self.space = definition, definition.domain, definition.space
        self.normalizer, self.length = self.space.normalizer, self.space.length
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
        return self.points(self.domain.spread(_FINGERPRINT_POINTS))

    def chunks(self, count: int, copies: int = 1) -> list[slice]:
        """Slices of ``count`` poses that can be rendered at once, ``copies`` times each."""
        return chunking.chunks(count, self.definition.working_values * copies, self.device)

    def rendered(self, params: Tensor) -> Tensor:
        """The points as ``render`` gives them, differentiably."""
        parts = []
        for part in self.chunks(len(params)):
            raw = self.definition.render(params[part])
            self._require_finite(raw, params[part])
            parts.append(self.normalizer(raw, self.space.dtype))
        return chunking.joined(parts)

    def points(self, params: Tensor) -> Tensor:
        """The points by the fastest way, which need not have a gradient."""
        if not len(params):
            return params.new_empty(0, self.length)
        points = self.rendered(params)
        self.normalizer.require_squarable(points, f"the output of {self.name}")
        return points

    def tangents(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The points and their ``(B, d, n)`` derivative."""
        parts = self.chunks(len(params), len(self.domain))
        frames = [self.normalizer.linearized(self._raw_frames(params[part]))[0] for part in parts]
        points = chunking.joined([frame[:, 0] for frame in frames])
        return points, chunking.joined([frame[:, 1:] for frame in frames])

    def local_model(self, params: Tensor, targets: Tensor, owners: Tensor) -> Tensor:
        """The Gauss-Newton model of the squared distance from ``targets[owners]``.

        It is ``cost + 2 gradient.step + step.curvature.step``, as ``(B, 1 + d, 1 + d)`` matrices
        with the cost in the corner, the gradient below it, and the curvature beside that.
        """
        models = []
        for part in self.chunks(len(params), len(self.domain)):
            frames, blank = self.normalizer.linearized(self._raw_frames(params[part]))
            frames[:, 0].sub_(targets[owners[part]])
            models.append(model := frames @ frames.mT)
            # The curvature only steers. Cost and gradient decide, and must not round as TF32 does.
            torch.sum(frames * frames[:, :1], 2, out=model[:, :, 0])
            if blank is not None:
                model[:, 0, 0].add_(blank)
        return chunking.joined(models)

    def _raw_frames(self, params: Tensor) -> Tensor:
        """Fresh ``(B, 1 + d, *shape)`` signals of ordinary size, followed by their derivatives."""
        signals, slopes = self.definition.linearize(params)
        if slopes.shape != (*params.shape, *self.space.shape):
            raise ValueError(
                f"{self.name}.linearize must give a derivative of shape "
                f"(B, d, *signal_shape), got {tuple(slopes.shape)}"
            )
        frames = torch.cat([signals[:, None], slopes], dim=1).to(params.dtype).contiguous()
        self._require_finite(frames, params)
        if self.normalizer.mode != "none":
            rows = self.normalizer.masked(frames[:, 0]).flatten(1)
            # A blank signal has no magnitude to divide its derivatives by.
            sizes = self.normalizer.magnitudes(rows).masked_fill_(~rows.any(1, keepdim=True), 1)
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
