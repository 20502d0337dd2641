"""How much it costs, at each pixel of a crop, that a view's silhouette differs from the mask.

Mask that the view leaves unexplained costs much. Where the view sticks out of the mask, the object
may be hidden. So that costs only near the mask's border, which the view then fails to explain.
"""

import torch
from torch import Tensor

from manitorch.objects.crops import Crops
from manitorch.objects.filters import blur, ramp

_BORDER_WIDTH = 1 / 48  # of the crop's side
_OCCLUDER_DISCOUNT = 0.9  # within another mask; not all of it, since that object may lie behind
_BORDER_GAIN = 3.0  # so that the first pixels outside the mask weigh as much as those within


def silhouette_weights(crops: Crops, far_weight: float) -> Tensor:
    """``(N, 1, side, side)`` weights from 0 to 1. They are 0 where the photograph ends."""
    side = crops.mask.shape[-1]
    mask, others, in_frame = blur(torch.cat(crops[1:], dim=1), 1.0).split(1, dim=1)
    is_near = (_BORDER_GAIN * blur(crops.mask, _BORDER_WIDTH * side)).clamp_max_(1)
    outside = (far_weight + (1 - far_weight) * is_near) * (1 - _OCCLUDER_DISCOUNT * others)
    return outside.maximum(ramp(mask, 0.5, 0.75)) * ramp(in_frame, 0.8, 1)
