"""A 2-D pattern under rotation, shift and scale (the paper's first set-up)."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import as_float, image_size, require_choice, require_finite
from manitorch.domains.box import Bounds, pose_domain
from manitorch.io.images import has_light_ground
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.embedding import Definition, Embedding
from manitorch.render.warp import antialiased, blur_margin, warp, warp_with_slopes

_POSE = ("angle", "shift_x", "shift_y", "scale")
LIGHT_GROUND = (
    "the pattern seems to be dark on a light ground, which would turn with it; load the images "
    "with background='light', or with --background light on the command line"
)


class PatternManifold(Manifold):
    """Bilinear warps of a pattern on a zero canvas.

    Args:
        pattern: ``(H, W)`` or ``(C, H, W)``, bright on a zero background. Gradients reach it if
            it requires them; an ``nn.Parameter`` becomes a parameter of the manifold.
        size: the canvas as ``(height, width)``; by default the pattern's own. The pattern is
            padded or cut to it, never resized.
        angle: in radians, counter-clockwise as displayed. A full turn is periodic.
        shift_x, shift_y: in canvas pixels, to the right and down.
        scale: a factor; the pattern is smoothed as it shrinks, so that it does not alias.
        center: the point to turn about and to put mid-canvas, ``"image"`` or ``"mass"``.
        normalize, mask: as for :class:`Manifold`.

    The parameters come in this order. ``None`` leaves one out.

    Example:
        >>> bar = torch.zeros(9, 9)
        >>> bar[4, 1:8] = 1
        >>> manifold = PatternManifold(bar, shift_x=(-2, 2))
        >>> manifold(torch.tensor([[math.pi / 2, 1.0]]))[0].sum(0).argmax()
        tensor(5)
    """

    pattern: Tensor

    def __init__(
        self,
        pattern: Any,
        size: tuple[int, int] | None = None,
        *,
        angle: Bounds | None = (-math.pi, math.pi),
        shift_x: Bounds | None = None,
        shift_y: Bounds | None = None,
        scale: Bounds | None = None,
        center: str = "image",
        normalize: str = "l2",
        mask: Any = None,
    ) -> None:
        pattern = as_float(pattern, "pattern")
        if pattern.ndim not in (2, 3) or not pattern.numel():
            raise ValueError(f"pattern must be (H, W) or (C, H, W), got {tuple(pattern.shape)}")
        if pattern.ndim == 3 and pattern.shape[2] in (3, 4) and min(pattern.shape[:2]) > 8:
            raise ValueError(
                f"pattern of shape {tuple(pattern.shape)} has its colours last; "
                "move them first with permute(2, 0, 1)"
            )
        if not pattern.any():
            raise ValueError("pattern is blank (all zeros); check how it was loaded or thresholded")
        require_choice(center, "center", ("image", "mass"))
        domain = pose_domain(dict(zip(_POSE, (angle, shift_x, shift_y, scale), strict=True)))
        smallest_scale = domain.bounds.get("scale", (1.0,))[0]
        if smallest_scale <= 0:
            raise ValueError(f"scale is a factor and must stay above 0, got {scale}")
        canvas = image_size(pattern.shape[-2:] if size is None else size)
        shape = (*pattern.shape[:-2], *canvas)
        super().__init__(domain.to(pattern), shape, normalize=normalize, mask=mask)
        if mask is None and min(pattern.shape[-2:]) > 8 and has_light_ground(pattern):
            warnings.warn(LIGHT_GROUND, stacklevel=2)
        self.center = center
        self._canvas = canvas
        self._axes = [_POSE.index(name) for name in domain.names]
        self._margin = blur_margin(smallest_scale)
        if isinstance(pattern, nn.Parameter):
            self.pattern = pattern
        else:
            kept = pattern if pattern.requires_grad else devices.owned(pattern)
            self.register_buffer("pattern", kept)

    def extra_repr(self) -> str:
        return f"pattern={tuple(self.pattern.shape)}, size={self._canvas}, center={self.center!r}"

    def render(self, params: Tensor) -> Tensor:
        poses = self._poses(params)
        views = warp(self._images(poses[:, 3]), self._pivot() + self._margin, poses, self._canvas)
        return views.reshape(len(params), *self.signal_shape)

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        poses, pivot = self._poses(params), self._pivot() + self._margin
        scales, ones = poses[:, 3].contiguous(), poses.new_ones(len(poses))
        if self._margin:
            images, blurring, *_ = torch.func.jvp(self._images, (scales,), (ones,))
        else:
            images = self._images(scales)
        views, slopes = warp_with_slopes(images, pivot, poses, self._canvas)
        if self._margin:
            slopes[:, 3] += warp(blurring, pivot, poses, self._canvas)
        slopes = torch.stack([slopes[:, axis] for axis in self._axes], dim=1)
        shape = self.signal_shape
        return views.reshape(len(params), *shape), slopes.reshape(*params.shape, *shape)

    def _poses(self, params: Tensor) -> Tensor:
        given = dict(zip(self.domain.names, params.unbind(1), strict=True))
        zero = params.new_zeros(len(params))
        return torch.stack([given.get(name, zero + (name == "scale")) for name in _POSE], dim=1)

    def _planes(self) -> Tensor:
        return self.pattern.reshape(-1, *self.pattern.shape[-2:])

    def _images(self, scales: Tensor) -> Tensor:
        planes = self._planes()
        return antialiased(planes, scales, self._margin) if self._margin else planes[None]

    def _pivot(self) -> Tensor:
        """``(x, y)`` in the pattern. Never stored, since the pattern may be in training."""
        mass = self._planes().abs().sum(0) if self.center == "mass" else None
        centres = []
        for axis, side in ((0, self.pattern.shape[-1]), (1, self.pattern.shape[-2])):
            centre = self.pattern.new_full((), (side - 1) / 2)
            if mass is not None:
                profile = mass.sum(axis)
                centre = (profile / profile.sum() * torch.arange(side, device=self.device)).sum()
            centres.append(centre)
        return torch.stack(centres)

    def _working_values(self) -> int:
        blurred = 4 * self.pattern.numel() if self._margin else 0
        return super()._working_values() + blurred

    def _embedding(self) -> Embedding:
        if self._margin or not devices.has_kernels(self.device) or torch.compiler.is_compiling():
            return super()._embedding()
        return _KernelEmbedding(self._definition(), self._kernel_source)

    def _kernel_source(self) -> Any:
        from manitorch.kernels.warp import source_of

        planes = self._planes().detach().contiguous()
        require_finite(planes, "pattern")
        keep = self._normalizer.keep(self.signal_shape, planes).reshape(-1, *self._canvas)
        arrays = (planes.numpy(), self._pivot().detach().numpy(), keep.numpy())
        return source_of(*arrays, self._axes, self.normalize)


class _KernelEmbedding(Embedding):
    """A pattern on the CPU, warped by kernels."""

    def __init__(self, definition: Definition, source: Callable[[], Any]) -> None:
        super().__init__(definition)
        self._source = source

    @functools.cached_property
    def kernel_source(self) -> Any:
        return self._source()

    def points(self, params: Tensor) -> Tensor:
        from manitorch.kernels.launch import launch
        from manitorch.kernels.warp import warp_rows

        raw = params.new_empty(len(params), self.length)
        launch(warp_rows, len(params), self.length, self.kernel_source, params, raw)
        return self.normalizer.checked(raw.unflatten(1, self.space.shape), raw.dtype, "pattern")
