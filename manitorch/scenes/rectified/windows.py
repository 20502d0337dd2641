"""Windows of a scene, warped into the pattern's frame and then filtered there.

Blur and gradients then follow any tilt, and the pattern passes through the very same filters. A
window is sampled twice as finely as its features, which removes what the mipmap leaves aliased.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.metrics.edges import SATURATION, Saturation, edge_field, smooth
from manitorch.render.sampling import centred_pixels
from manitorch.scenes.mipmap import LONG_AXIS_WEIGHT, Mipmap
from manitorch.scenes.pyramid import downsample

_TINY = 1e-6


class Window(NamedTuple):
    """A grid about the origin, and the filters that turn its samples into features.

    Attributes:
        spacing: of the ``(h, w)`` features, in the pattern's pixels.
        mask: the ``(2 h, 2 w)`` weight of each sample. The outermost ones have none.
        gains: ``(2, h, w)`` factors on the downsampled values, and on their local mean.
        edges: whether the values are the edge field, and not the samples themselves.
    """

    spacing: float
    mask: Tensor
    gains: Tensor
    edges: bool
    saturation: Saturation
    long_axis_weight: float = LONG_AXIS_WEIGHT

    @classmethod
    def of(
        cls, spacing: float, mask: Tensor, edges: bool, whole_saturation: float = SATURATION.whole
    ) -> "Window":
        """A band-pass: features lose their local mean within the mask (normalized convolution)."""
        mask = F.pad(mask[1:-1, 1:-1], (1, 1, 1, 1))
        coverage = downsample(mask[None])[0]
        weights = coverage.sqrt()  # so that a squared feature counts by its coverage
        gains = weights / torch.stack([coverage, smooth(coverage)]).clamp_min(_TINY)
        return cls(spacing, mask, gains, edges, SATURATION._replace(whole=whole_saturation))

    @property
    def pixels(self) -> Tensor:
        """The ``(2, h * w)`` x and y of the features."""
        height, width = self.gains.shape[1:]
        return centred_pixels((height, width), self.gains).flatten(1) * self.spacing


@with_kernel("windows.window_features")
def window_features(image: Mipmap, window: Window, matrices: Tensor) -> Tensor:
    """The ``(N, C or 2, h, w)`` features under ``(N, 3, 3)`` maps from the window to the image."""
    height, width = window.mask.shape
    spacing = window.spacing / 2
    points = centred_pixels((height, width), matrices).flatten(1) * spacing

    def features_of(part: slice) -> Tensor:
        values = image.sample(matrices[part], points, spacing).unflatten(2, (height, width))
        if window.edges:
            values = edge_field(values, window.mask, window.saturation)
        else:  # small values round less, and the band-pass removes any offset
            values = (values - values[..., height // 2, width // 2, None, None]) * window.mask
        values = downsample(values.flatten(0, 1)).unflatten(0, values.shape[:2])
        return (values * window.gains[0]).addcmul_(smooth(values), window.gains[1], value=-1)

    parts = chunking.chunks(len(matrices), 4 * len(image.planes) * height * width, matrices.device)
    return chunking.concat([features_of(part) for part in parts])
