"""A pattern as the algorithms see it: warped by CPU kernels, or in few launches elsewhere.

A finite pattern has finite warps, so it is checked once and they are never checked.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.core.checks import require_finite
from manitorch.kernels.dispatch import has_kernels
from manitorch.manifolds.model import Definition, ManifoldModel
from manitorch.render.antialias import antialiased, antialiased_with_slope
from manitorch.render.warp import Canvas, Cells


class PatternWarps(NamedTuple):
    """A pattern as it is now, and how parameters pose it."""

    planes: Tensor  # (C, H, W)
    pivot: Tensor  # (x, y), in the pattern with its margin
    canvas: tuple[int, int]
    axes: Sequence[int]  # each parameter's place in (angle, shift_x, shift_y, scale)
    margin: int  # how far smoothing spreads the pattern; 0 if it never shrinks

    def poses(self, params: Tensor) -> Tensor:
        """The parameters, with zeros for a missing angle or shift."""
        if list(self.axes[:3]) == [0, 1, 2]:
            return params
        given = dict(zip(self.axes, params.unbind(1), strict=True))
        zero = params.new_zeros(len(params))
        return torch.stack([given.get(axis, zero) for axis in range(3 + (3 in given))], dim=1)

    def images(self, poses: Tensor) -> Tensor:
        """The ``(B or 1, C, H, W)`` images to warp."""
        if not self.margin:
            return self.planes[None]
        return antialiased(self.planes, poses[:, 3], self.margin)

    def cells(self, images: Tensor) -> Cells:
        return Cells(images, self.pivot, Canvas(self.canvas, images))

    def frames(self, params: Tensor, cells: Cells | None = None) -> Tensor:
        """``(B, 1 + d, C, h, w)`` warps and their derivatives. ``cells`` may hold the planes."""
        poses = self.poses(params)
        if self.margin:
            both = self.cells(antialiased_with_slope(self.planes, poses[:, 3], self.margin))
            halves = [part.chunk(2, dim=1) for part in both.linearized(poses)]
            frame = [own for own, _ in halves]
            frame[4] = frame[4] + halves[0][1]
        else:
            frame = (cells or self.cells(self.planes[None])).linearized(poses)
        return torch.stack([frame[0], *(frame[1 + axis] for axis in self.axes)], dim=1)


class PatternModel(ManifoldModel):
    """The embedding of a ``PatternManifold`` whose ``render`` is its own."""

    is_builtin = True
    rounding = 16  # positions round too, by more the farther they lie from the pivot

    def __init__(self, definition: Definition, warps: Callable[[], PatternWarps]) -> None:
        super().__init__(definition)
        self._current_warps = warps

    @functools.cached_property
    def kernel_source(self) -> Any:
        if not has_kernels(self.device) or self._warps.margin:
            return None
        from manitorch.kernels.warp import source_of

        planes, pivot, canvas, axes, _ = self._warps
        keep = self.metric.flat_mask(self.space.shape, planes).reshape(-1, *canvas)
        arrays = (planes.contiguous().numpy(), pivot.numpy(), keep.numpy())
        return source_of(*arrays, list(axes), self.metric.mode)

    def is_trainable(self, params: Tensor) -> bool:
        module = self.definition.module
        return any(tensor.requires_grad for tensor in (*module.parameters(), *module.buffers()))

    def fingerprint(self) -> Tensor:
        parts = (self._warps.planes, self._warps.pivot, self.metric.mask)
        return torch.cat([part.flatten() for part in parts if part is not None])

    def points(self, params: Tensor) -> Tensor:
        if not len(params):
            return super().points(params)
        if self.kernel_source is None:
            return chunking.concat([self._points(params[p]) for p in self.chunks(len(params))])
        from manitorch.kernels.launch import launch
        from manitorch.kernels.warp import warp_rows

        raw = params.new_empty(len(params), self.length)
        launch(warp_rows, len(params), self.length, self.kernel_source, params, raw)
        return self.metric.normalize_checked(
            raw.unflatten(1, self.space.shape), raw.dtype, "pattern"
        )

    def _raw_frames(self, params: Tensor) -> Tensor:
        frames = self._warps.frames(params, None if self._warps.margin else self._cells)
        return frames.view(*frames.shape[:2], *self.space.shape)

    def _points(self, params: Tensor) -> Tensor:
        warps = self._warps
        poses = warps.poses(params)
        cells = warps.cells(warps.images(poses)) if warps.margin else self._cells
        signals = cells.warped(poses).view(len(params), *self.space.shape)
        return self.metric.normalize_masked(self.metric.apply_mask(signals))

    @functools.cached_property
    def _warps(self) -> PatternWarps:
        with devices.no_grad_call(self.device):
            warps = self._current_warps()
            planes = warps.planes.detach()
            require_finite(planes, "pattern")
            self.metric.require_no_overflow(planes.reshape(1, -1), "pattern")
            if self.metric.mode != "none":
                planes = planes / self.metric.magnitudes(planes.reshape(1, -1))
            return warps._replace(planes=planes)

    @functools.cached_property
    def _cells(self) -> Cells:
        with devices.no_grad_call(self.device):
            return self._warps.cells(self._warps.planes[None])
