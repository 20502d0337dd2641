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


class LocalModel(NamedTuple):
    """The squared distance near some parameters: ``cost + 2 g.step + step.H.step``."""

    cost: Tensor  # (B,)
    gradient: Tensor  # (B, d)
    curvature: Tensor  # (B, d, d)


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

    def __init__(self, definition: Definition) -> None:
        self.definition, self.domain, self.space = definition, definition.domain, definition.space
        self.normalizer, self.length = self.space.normalizer, self.space.length
        self.device, self.roughness = self.space.device, definition.roughness
        self.name = type(definition.module).__name__

    @property
    def kernel_source(self) -> Any:
        """A pattern that the CPU kernels can warp in place of ``render``, or ``None``."""
        return None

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
        """The points and their ``(B, d, n)`` derivative, in one chunk."""
        signals, slopes = self.definition.linearize(params)
        if slopes.shape != (*params.shape, *self.space.shape):
            raise ValueError(
                f"{self.name}.linearize must give a derivative of shape "
                f"(B, d, *signal_shape), got {tuple(slopes.shape)}"
            )
        self._require_finite(signals, params)
        self._require_finite(slopes, params)
        return self.normalizer.linearized(signals.to(params.dtype), slopes.to(params.dtype))

    def jacobian(self, params: Tensor) -> Tensor:
        """The ``(B, d, n)`` derivative of the points."""
        parts = self.chunks(len(params), len(self.domain))
        return chunking.joined([self.tangents(params[part])[1] for part in parts])

    def local_model(self, params: Tensor, targets: Tensor, owners: Tensor) -> LocalModel:
        """The Gauss-Newton model of the squared distance from ``targets[owners]``."""
        models = []
        for part in self.chunks(len(params), len(self.domain)):
            points, tangents = self.tangents(params[part])
            residuals = points - targets[owners[part]]
            cost = residuals.square().sum(1) + self.normalizer.handicap(points)
            gradient = (tangents * residuals[:, None]).sum(2)
            models.append((cost, gradient, tangents @ tangents.mT))
        return LocalModel(*(chunking.joined(list(parts)) for parts in zip(*models, strict=True)))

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
