"""A pattern's model: warped by CPU kernels, or in few launches elsewhere.

A finite pattern has finite warps, so it is checked once and they are never checked.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.core.checks import require_finite
from manitorch.kernels.dispatch import load, with_kernel
from manitorch.manifolds.model import Definition, ManifoldModel
from manitorch.render.antialias import BLUR
from manitorch.render.pattern import PatternRenderer


class PatternModel(ManifoldModel):
    """The model of a pattern manifold that has no features and keeps the built-in ``render``."""

    is_builtin = True
    rounding_eps = 16  # positions round too, by more the farther they lie from the pivot

    def __init__(
        self, definition: Definition, make_renderer: Callable[[], PatternRenderer]
    ) -> None:
        super().__init__(definition)
        self._make_renderer = make_renderer

    @functools.cached_property
    def kernel_pattern(self) -> Any:
        """What the CPU kernels take in place of this model."""
        return load("pattern.kernel_pattern")(self._renderer, self.metric, BLUR)

    def is_trainable(self, params: Tensor) -> bool:
        module = self.definition.module
        return any(tensor.requires_grad for tensor in (*module.parameters(), *module.buffers()))

    def fingerprint(self) -> Tensor:
        parts = (self._renderer.planes, self._renderer.pivot, self.metric.mask)
        return torch.cat([part.flatten() for part in parts if part is not None])

    def whole_pixel_shift(self) -> Tensor | None:
        """A ``(d,)`` pose at which pixels fall on pixels, or ``None`` unless it only shifts."""
        bounds = self.domain.bounds
        identity = {"angle": (0, 0), "scale": (1, 1)}
        others = bounds.keys() - {"shift_x", "shift_y"}
        if any(bounds[name] != identity.get(name) for name in others):
            return None
        height, width = self._renderer.size
        x, y = self._renderer.pivot
        shifts = {"shift_x": x - (width - 1) / 2, "shift_y": y - (height - 1) / 2}
        pose = [shifts.get(name, low) for name, low in zip(bounds, self.domain.low, strict=True)]
        return torch.stack(pose)

    @with_kernel("pattern.points")
    def points(self, params: Tensor) -> Tensor:
        def render(part: slice) -> Tensor:
            signals = self._renderer.render(params[part]).reshape(-1, *self.space.shape)
            return self.metric.normalize_masked(self.metric.apply_mask(signals))

        if not len(params):
            return super().points(params)
        return chunking.concat([render(part) for part in self.chunks(len(params))])

    def _raw_jets(self, params: Tensor) -> Tensor:
        jets = self._renderer.jets(params)
        return jets.view(*jets.shape[:2], *self.space.shape)

    @functools.cached_property
    def _renderer(self) -> PatternRenderer:
        """For a copy of the pattern without gradient, scaled so that its squares are safe."""
        with devices.no_grad_call(self.device):
            renderer = self._make_renderer()
            planes = renderer.planes.detach()
            require_finite(planes, "pattern")
            self.metric.require_no_overflow(planes.reshape(1, -1), "pattern")
            if self.metric.unit_norm:
                planes = planes / self.metric.magnitudes(planes.reshape(1, -1))
            renderer.planes = planes
            return renderer
