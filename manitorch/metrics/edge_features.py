"""What ``features="edges"`` compares: the blurred edge field of an image, within its mask."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core.tracing import is_traced
from manitorch.metrics.edges import edge_field, smooth

_MIN_SIDE = 5  # a shorter axis more likely holds colours or coordinates than pixels


def edge_features(signals: Tensor, mask: Tensor | None = None) -> Tensor:
    """The ``(B, 2, H, W)`` features of ``(B, H, W)`` or ``(B, C, H, W)`` images, differentiably.

    The blur widens the basins, and averages the directions of noise. A mask's outline is no edge.
    """
    images = signals.reshape(signals.shape[0], -1, *signals.shape[-2:])
    # The field ignores gain, but its squares could leave the range of the type.
    peaks = images.detach().abs().amax((1, 2, 3), keepdim=True)
    # A blank image becomes a constant one, whose field is zero too but has a finite derivative.
    is_blank = peaks < torch.finfo(images.dtype).tiny
    images = images / (peaks + is_blank) + is_blank
    if mask is None:
        return smooth(edge_field(images))
    interior = _interior(mask, signals.shape[1:]).to(images.dtype)
    return smooth(edge_field(images, interior)) * interior


def require_images(shape: tuple[int, ...], is_complex: bool, mask: Tensor | None) -> None:
    """Refuse signals, or a mask on them, in which there can be no edges."""
    if is_complex or len(shape) not in (2, 3) or min(shape[-2:]) < _MIN_SIDE:
        raise ValueError(
            f"features='edges' needs real images, (H, W) or (C, H, W), of at least {_MIN_SIDE} "
            f"pixels a side; the signals are {'complex, ' * is_complex}of shape {shape}"
        )
    if mask is not None and not is_traced() and not _interior(mask, shape).any():
        raise ValueError("mask is too thin for features='edges'; keep regions of 3 x 3 or more")


def _interior(mask: Tensor, shape: Sequence[int]) -> Tensor:
    """``(H, W)``: where no gradient reads a masked pixel, in any channel that is compared."""
    planes = mask.expand(*shape).reshape(-1, *shape[-2:])
    is_hidden = (~planes & planes.any((1, 2), keepdim=True)).any(0, keepdim=True)
    return F.max_pool2d(is_hidden.float(), 3, stride=1, padding=1)[0] == 0
