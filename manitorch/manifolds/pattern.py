"""A 2-D pattern under a similarity (the paper's first set-up), a homography or any other warp."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core import chunking, devices
from manitorch.core.arrays import is_array
from manitorch.core.checks import (
    as_any_tensor,
    as_float,
    image_size,
    require_choice,
    require_finite,
)
from manitorch.geometry.box import Domain, check_bounds
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.geometry.warps import Projective, Similarity, Warp, compose, translation
from manitorch.io.background import border_pixels, has_nonzero_background
from manitorch.io.batches import batch_shape, check_batch, map_batch
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern_model import PatternModel
from manitorch.metrics.features import Features
from manitorch.render.antialias import blur_margin
from manitorch.render.pattern import PatternRenderer, pivot_of
from manitorch.render.sampling import warp_images, xy_tensor

_BRIGHT_BORDER = 0.25  # relative to the mean; a darker border hardly shows against the canvas
_MAX_SHEAR = 4  # a slant of 76 degrees; a larger number is most likely in degrees itself

NONZERO_BACKGROUND = (
    "the pattern seems to have a light background, or another that is not zero, which would "
    "rotate with it; load the images with background='auto' or background='light', or with "
    "--background auto or --background light on the command line"
)


class WarpedPattern(Manifold):
    """A pattern under any kind of ``Warp``, whose generators name the domain's parameters."""

    pattern: Tensor
    _renders_complex = False
    _has_bright_border = False

    def __init__(
        self,
        pattern: Any,
        make_warp: Callable[[Sequence[str]], Warp],
        domain: Domain,
        size: tuple[int, int] | None = None,
        center: str = "image",
        **metric_options: Any,
    ) -> None:
        pattern = _check_pattern(pattern)
        require_choice(center, "center", ("image", "mass"))
        canvas = image_size(pattern.shape[-2:] if size is None else size)
        with torch.inference_mode(False):
            super().__init__(domain.to(pattern), (*pattern.shape[:-2], *canvas), **metric_options)
            warp = make_warp(domain.names)
            self._margin = blur_margin(warp.min_scale(domain.bounds))
            self._pattern_warp = warp.to(pattern)
        self.center = center
        self._canvas = canvas
        if isinstance(pattern, nn.Parameter):
            self.pattern = pattern
        else:
            stored = pattern if pattern.requires_grad else devices.detached_copy(pattern)
            self.register_buffer("pattern", stored)

    def extra_repr(self) -> str:
        return f"pattern={tuple(self.pattern.shape)}, size={self._canvas}, center={self.center!r}"

    def render(self, params: Tensor) -> Tensor:
        return self._make_renderer().render(params).reshape(-1, *self.signal_shape)

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        jets = self._make_renderer().jets(params)
        jets = jets.view(*jets.shape[:2], *self.signal_shape)
        return jets[:, 0], jets[:, 1:]

    def matrices(self, params: Any) -> Tensor:
        """The ``(B, 3, 3)`` maps from the pattern's pixels to the canvas's, differentiably.

        Pixel centres are whole numbers. With them, OpenCV's ``warpPerspective`` and kornia's
        ``warp_perspective`` draw ``render(params)``, apart from its antialiasing.
        """
        params = self.domain.check_params(params)
        height, width = self._canvas
        with devices.public_call(self.device):
            self._pattern_warp.require_invertible(params)
            to_canvas = translation(xy_tensor((width - 1) / 2, (height - 1) / 2, params))
            from_pattern = translation(-pivot_of(self._planes(), self.center))
            return compose(compose(to_canvas, self._pattern_warp.matrices(params)), from_pattern)

    def align(self, signals: Any, params: Any) -> Tensor:
        """Undo the ``(B, d)`` poses of ``(B, H, W)`` or ``(B, C, H, W)`` images, differentiably.

        Each then lies on the pattern at the identity pose, with zeros where it showed nothing.
        Its values are interpolated, and neither masked nor normalized. The images keep their
        shape. They may have any channels, and any size that shows the canvas's field of view.
        """
        signals = signals if is_array(signals) else as_any_tensor(signals, "signals")
        shape = _image_shape(batch_shape(signals), self.signal_shape)
        space = self._definition().space._replace(signal_shape=shape, shape=shape)
        signals = check_batch(space, signals)
        params = self.domain.check_params(params)
        if params.shape[0] != signals.shape[0]:
            hint = "; for one signal pass signals[None]" * (signals.shape == self.signal_shape)
            raise ValueError(f"params has {len(params)} rows for {signals.shape[0]} signals{hint}")
        warp = self._pattern_warp

        def align_chunk(images: Tensor, first: int) -> Tensor:
            images = images.to(self.device, self.dtype)
            count = images.shape[0]
            if count == 0:
                return images.clone()
            require_finite(images, "signals", first)
            own = matrices.narrow(0, first, count)
            parts = chunking.chunks(count, 2 * math.prod(shape), self.device)
            return chunking.concat([warp_images(images[p], warp, own[p]) for p in parts])

        with devices.public_call(self.device):
            warp.require_invertible(params)
            matrices = warp.matrices(params)
            if shape[-2:] != self._canvas:
                zoom = xy_tensor(shape[-1] / self._canvas[1], shape[-2] / self._canvas[0], params)
                zoom = F.pad(zoom, (0, 1), value=1)
                matrices = matrices * zoom[:, None] / zoom
            return map_batch(space, signals, align_chunk)

    def _planes(self) -> Tensor:
        return self.pattern.reshape(-1, *self.pattern.shape[-2:])

    def _make_renderer(self) -> PatternRenderer:
        """Never stored, since the pattern may be in training."""
        planes = self._planes()
        return PatternRenderer(planes, self.center, self._canvas, self._pattern_warp, self._margin)

    def _working_values(self) -> int:
        blurred = 4 * self.pattern.numel() if self._margin else 0
        return super()._working_values() + blurred

    def _manifold_model(self) -> ManifoldModel:
        if self._normalizer.features is not None:
            return super()._manifold_model()
        return PatternModel(self._definition(), self._make_renderer)


class PatternManifold(WarpedPattern):
    """Bilinear warps of a pattern on a zero canvas.

    Args:
        pattern: ``(H, W)`` or ``(C, H, W)``, bright on a zero background. Gradients reach it if
            it requires them; an ``nn.Parameter`` becomes a parameter of the manifold.
        size: the canvas as ``(height, width)``; by default the pattern's own. The pattern is
            padded or cropped to it, never resized.
        angle: in radians, counter-clockwise as displayed. A range of 2 pi is periodic.
        shift_x, shift_y: in canvas pixels, to the right and down.
        scale: a factor; the pattern is blurred as it shrinks, so that it does not alias.
        aspect: a factor on width over height, at equal area.
        shear: the shift in x for a unit of y.
        perspective: the range of two parameters, ``perspective_x`` and ``perspective_y``. Each is
            the relative change of depth from the pattern's centre to its right or bottom edge.
        center: the centre of rotation, ``"image"`` or ``"mass"``. At zero shift it lies in the
            middle of the canvas.
        normalize, mask, features: as for :class:`Manifold`.

    The parameters come in this order. ``None`` leaves one out, and equal bounds hold it fixed.
    Perspective acts first, in the pattern's frame, then shear, aspect, scale, angle and the shifts.

    Example:
        >>> bar = torch.zeros(9, 9)
        >>> bar[4, 1:8] = 1
        >>> manifold = PatternManifold(bar, shift_x=(-2, 2))
        >>> manifold(torch.tensor([[math.pi / 2, 1.0]]))[0].sum(0).argmax()
        tensor(5)
    """

    def __init__(
        self,
        pattern: Any,
        size: tuple[int, int] | None = None,
        *,
        angle: Bounds | None = (-math.pi, math.pi),
        shift_x: Bounds | None = None,
        shift_y: Bounds | None = None,
        scale: Bounds | None = None,
        aspect: Bounds | None = None,
        shear: Bounds | None = None,
        perspective: Bounds | None = None,
        center: str = "image",
        normalize: str = "l2",
        mask: Any = None,
        features: Features | None = None,
    ) -> None:
        pattern = _check_pattern(pattern)
        ranges = {"angle": angle, "shift_x": shift_x, "shift_y": shift_y, "scale": scale}
        make_warp: Callable[[Sequence[str]], Warp] = Similarity
        if any(bounds is not None for bounds in (aspect, shear, perspective)):
            if shear is not None:
                shear = _check_shear(shear)
            if perspective is not None:
                perspective = _check_perspective(perspective, pattern, center)
            ranges |= {"aspect": aspect, "shear": shear}
            ranges |= {"perspective_x": perspective, "perspective_y": perspective}
            half_size = [side / 2 for side in pattern.shape[-2:]]
            make_warp = functools.partial(Projective, half_size=half_size)
        metric_options = {"normalize": normalize, "mask": mask, "features": features}
        super().__init__(pattern, make_warp, pose_domain(ranges), size, center, **metric_options)
        is_large = min(self.pattern.shape[-2:]) > 8
        self._has_bright_border = is_large and _border_brightness(self.pattern) > _BRIGHT_BORDER
        sees_background = mask is None and not self._normalizer.compares_edges
        if sees_background and is_large and has_nonzero_background(self.pattern):
            warnings.warn(NONZERO_BACKGROUND, stacklevel=2)


AnyPattern = TypeVar("AnyPattern", bound=WarpedPattern)


def warp_of(manifold: WarpedPattern) -> Warp:
    """The manifold's warp. It is no public attribute, since a subclass may use any such name."""
    return manifold._pattern_warp  # noqa: SLF001


def has_bright_border(manifold: WarpedPattern) -> bool:
    """Whether the pattern that the manifold was made with fills its frame."""
    return manifold._has_bright_border  # noqa: SLF001


def coverage(manifold: WarpedPattern, params: Tensor) -> Tensor:
    """``(B, *signal_shape)`` ones where the pattern's frame lies on the canvas, else zeros."""
    renderer = manifold._make_renderer()  # noqa: SLF001
    renderer.planes = torch.ones_like(renderer.planes)
    return renderer.render(params).reshape(-1, *manifold.signal_shape)


def sample_positions(manifold: WarpedPattern, params: Tensor) -> Tensor:
    """As ``PatternRenderer.positions``."""
    return manifold._make_renderer().positions(params)  # noqa: SLF001


def set_half_size(manifold: WarpedPattern, half_size: Sequence[float]) -> None:
    """Measure perspective on another size: that of the pattern which this one was learned from."""
    with torch.inference_mode(False):
        warp = Projective(manifold.domain.names, half_size)
        manifold._pattern_warp = warp.to(manifold.pattern)  # noqa: SLF001


def with_pattern(manifold: AnyPattern, pattern: Tensor, center: str = "image") -> AnyPattern:
    """A copy of the manifold, of the same class and with the same settings, for another pattern."""
    stored = devices.detached_copy(pattern)
    if isinstance(manifold.pattern, nn.Parameter):
        stored = nn.Parameter(stored, requires_grad=False)
    duplicate = copy.deepcopy(manifold, {id(manifold.pattern): stored})
    duplicate.center = center
    return duplicate


def _border_brightness(pattern: Tensor) -> float:
    """The mean magnitude along the border, relative to that of the whole pattern."""
    planes = pattern.detach().abs()
    return float(border_pixels(planes).mean() / planes.mean())


def _image_shape(batch: tuple[int, ...], signal_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of one image of a batch that ``align`` is given."""
    shape = batch[1:]
    if len(shape) not in (2, 3) or 0 in shape:
        hint = "; for one signal pass signals[None]" * (len(shape) == 1)
        raise ValueError(f"signals must have shape (B, H, W) or (B, C, H, W), got {batch}{hint}")
    if shape != signal_shape and _has_colours_last(shape):
        raise ValueError(
            f"signals of shape {batch} have their colours last; move them with permute(0, 3, 1, 2)"
        )
    return shape


def _has_colours_last(shape: Sequence[int]) -> bool:
    return len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 8


def _check_shear(given: Any) -> Bounds:
    low, high = check_bounds("shear", given)
    if max(-low, high) > _MAX_SHEAR:
        raise ValueError(
            f"shear=({low:g}, {high:g}) must stay within {_MAX_SHEAR} either way; it is the shift "
            "in x for a unit of y, so give the tangent of an angle and not its degrees"
        )
    return low, high


def _check_perspective(given: Any, pattern: Tensor, center: str) -> Bounds:
    """The bounds, if they keep every corner of the pattern in front of the horizon."""
    low, high = check_bounds("perspective", given)
    height, width = pattern.shape[-2:]
    x, y = pivot_of(pattern.detach().reshape(-1, height, width), center).tolist()
    min_depth = 1.0
    for pivot, side in ((x, width), (y, height)):
        first_edge = -(pivot + 0.5) / (side / 2)  # in half sides
        min_depth += min(
            bound * edge for bound in (low, high) for edge in (first_edge, first_edge + 2)
        )
    if min_depth <= 0:
        limit = max(-low, high) / (1 - min_depth)
        raise ValueError(
            f"perspective=({low:g}, {high:g}) puts a corner of the pattern behind the horizon; it "
            f"is a relative change of depth, and its size must stay below {limit:.3g}"
        )
    return low, high


def _check_pattern(given: Any) -> Tensor:
    pattern = as_float(given, "pattern")
    if pattern.ndim not in (2, 3) or not pattern.numel():
        raise ValueError(f"pattern must be (H, W) or (C, H, W), got {tuple(pattern.shape)}")
    if _has_colours_last(pattern.shape):
        raise ValueError(
            f"pattern of shape {tuple(pattern.shape)} has its colours last; "
            "move them first with permute(2, 0, 1)"
        )
    if not pattern.any():
        raise ValueError("pattern is blank (all zeros); check how it was loaded or thresholded")
    return pattern
