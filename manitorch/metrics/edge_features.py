"""What ``features="edges"`` compares: the blurred edge field of an image, within its mask."""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.metrics.edges import binomial_blur, edge_field

_BLUR_PASSES = 2  # a sigma of one pixel; it widens the basins, and averages the directions of noise
_FILL_PASSES = 2  # pixels beyond a mask that can change the local contrast within it
_MIN_SIDE = 5  # a shorter axis more likely holds colours or coordinates than pixels


def edge_features(signals: Tensor, mask: Tensor | None = None) -> Tensor:
    """The ``(B, 2, H, W)`` features of ``(B, H, W)`` or ``(B, C, H, W)`` images, differentiably.

    The images must be zero outside the mask, whose own outline is no edge.
    """
    images = signals.reshape(len(signals), -1, *signals.shape[-2:])
    # The field ignores gain, but its squares could leave the range of the type.
    peaks = images.detach().abs().amax((1, 2, 3), keepdim=True)
    images = images / peaks.clamp_min(torch.finfo(images.dtype).tiny)
    if mask is None:
        return binomial_blur(edge_field(images), _BLUR_PASSES)
    weights = mask.expand(signals.shape[1:]).reshape(images.shape[1:]).to(images.dtype)
    interior = _interior(weights)
    field = edge_field(_extend(images, weights)) * interior
    return binomial_blur(field, _BLUR_PASSES) * interior


def require_images(shape: tuple[int, ...], is_complex: bool, mask: Tensor | None) -> None:
    """Refuse signals, or a mask on them, in which there can be no edges."""
    if is_complex or len(shape) not in (2, 3) or min(shape[-2:]) < _MIN_SIDE:
        raise ValueError(
            f"features='edges' needs real images, (H, W) or (C, H, W), of at least {_MIN_SIDE} "
            f"pixels a side; the signals are {'complex, ' * is_complex}of shape {shape}"
        )
    if (
        mask is not None
        and not _interior(mask.expand(shape).reshape(-1, *shape[-2:]).float()).any()
    ):
        raise ValueError("mask is too thin for features='edges'; keep regions of 3 x 3 or more")


def _interior(weights: Tensor) -> Tensor:
    """``(H, W)``: 1 where the gradient of some channel reads no pixel outside its mask."""
    return -F.max_pool2d(-weights, 3, stride=1, padding=1).amin(0)


def _extend(images: Tensor, weights: Tensor) -> Tensor:
    """Continue the images beyond their mask by normalized convolution, and then by their mean."""
    counts = weights.sum((1, 2), keepdim=True).clamp_min(1)
    centred = images - weights * images.sum((2, 3), keepdim=True) / counts
    support = binomial_blur(weights, _FILL_PASSES)
    fill = binomial_blur(centred, _FILL_PASSES) / support.masked_fill(support == 0, 1)
    return fill.lerp(centred, weights)
