"""A 2-D pattern under rotation, shift and scale (the paper's first set-up)."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core import chunking, devices
from manitorch.core.checks import as_float, image_size, require_choice, require_finite
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.io.background import has_nonzero_background
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern_model import PatternModel, PatternWarps
from manitorch.render.antialias import blur_margin
from manitorch.render.moving import POSE, moved, whole_poses
from manitorch.render.warp import Canvas, centre_of_mass, warp

NONZERO_BACKGROUND = (
    "the pattern seems to be dark on a light ground, or to lie on another that is not zero, which "
    "would turn with it; load the images with background='auto' or background='light', or with "
    "--background auto or --background light on the command line"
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
    _renders_complex = False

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
        domain = pose_domain(dict(zip(POSE, (angle, shift_x, shift_y, scale), strict=True)))
        smallest_scale = domain.bounds.get("scale", (1.0,))[0]
        if smallest_scale <= 0:
            raise ValueError(f"scale is a factor and must stay above 0, got {scale}")
        canvas = image_size(pattern.shape[-2:] if size is None else size)
        shape = (*pattern.shape[:-2], *canvas)
        super().__init__(domain.to(pattern), shape, normalize=normalize, mask=mask)
        if mask is None and min(pattern.shape[-2:]) > 8 and has_nonzero_background(pattern):
            warnings.warn(NONZERO_BACKGROUND, stacklevel=2)
        self.center = center
        self._canvas = canvas
        self._axes = [POSE.index(name) for name in domain.names]
        self._margin = blur_margin(smallest_scale)
        if isinstance(pattern, nn.Parameter):
            self.pattern = pattern
        else:
            kept = pattern if pattern.requires_grad else devices.detached_copy(pattern)
            self.register_buffer("pattern", kept)

    def extra_repr(self) -> str:
        return f"pattern={tuple(self.pattern.shape)}, size={self._canvas}, center={self.center!r}"

    def render(self, params: Tensor) -> Tensor:
        warps = self._warps()
        poses = warps.poses(params)
        views = warp(warps.images(poses), warps.pivot, poses, Canvas(self._canvas, params))
        return views.reshape(len(params), *self.signal_shape)

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        frames = self._warps().frames(params)
        frames = frames.view(*frames.shape[:2], *self.signal_shape)
        return frames[:, 0], frames[:, 1:]

    def align(self, signals: Any, params: Any) -> Tensor:
        """Undo the ``(B, d)`` poses of ``(B, *signal_shape)`` signals, differentiably in both.

        Each then lies on the pattern at pose zero, with zeros where it showed nothing. Its values
        are interpolated, and neither masked nor normalized.
        """
        signals = self._definition().space.batch(signals).to(self.device, self.dtype)
        params = self.domain.check_params(params)
        if len(params) != len(signals):
            raise ValueError(f"params has {len(params)} rows for {len(signals)} signals")
        if not len(signals):
            return signals.clone()
        with devices.public_call(self.device):
            require_finite(signals, "signals")
            poses = whole_poses(params, self.domain.names)
            if "scale" in self.domain.names and not (poses[:, 3] > 0).all():
                raise ValueError("params holds a scale that is not above 0, and cannot be undone")
            parts = chunking.chunks(len(signals), self._working_values(), self.device)
            return chunking.concat([moved(signals[part], poses[part]) for part in parts])

    def _warps(self) -> PatternWarps:
        """Never stored, since the pattern may be in training."""
        planes = self.pattern.reshape(-1, *self.pattern.shape[-2:])
        height, width = planes.shape[1:]
        pivot = torch.stack(
            [planes.new_full((), (n - 1) / 2 + self._margin) for n in (width, height)]
        )
        if self.center == "mass":
            pivot = pivot + centre_of_mass(planes)
        return PatternWarps(planes, pivot, self._canvas, self._axes, self._margin)

    def _working_values(self) -> int:
        blurred = 4 * self.pattern.numel() if self._margin else 0
        return super()._working_values() + blurred

    def _manifold_model(self) -> ManifoldModel:
        return PatternModel(self._definition(), self._warps)
