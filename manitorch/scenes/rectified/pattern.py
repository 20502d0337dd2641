"""A pattern as an image to take windows from, just as they are taken from a scene."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.warps import compose, translation
from manitorch.render.sampling import centred_pixels
from manitorch.scenes.inputs import normalize_pattern
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import Pyramid, downsample
from manitorch.scenes.rectified.windows import Window, window_features

_COVERAGE_POWER = 4  # a sample that the mask covers in part shows the surroundings too
_BORDER_SAMPLES = 2  # how far the surroundings reach into a window, through a scene's blur
_MIN_INNER_NORM = 0.5  # fraction of the features' norm that must be left without that border
_WHOLE_SATURATION = 0.05  # more than a manifold's, since a scene has noise where a pattern is flat


class Pattern:
    """An image and its mask, on the CPU. Lengths are in its pixels.

    Attributes:
        pivot: the centre of the box around the mask, from the image's centre.
        pose: the ``(3, 3)`` pose at which the pattern lies in its own ``image``.
        size: the box's width and height.
        max_radius: the distance from the pivot to the mask's farthest pixel.
        rms_radius: that to a typical pixel of the box.
        area: between the mask's and the box's, since a sparse mask still spans its box.
    """

    def __init__(self, image: Tensor, mask: Tensor) -> None:
        pixels = mask.nonzero().flip(1).float()
        first, last = pixels.aminmax(dim=0)
        centre = (first + last) / 2
        self.pivot = centre - (centre.new_tensor(mask.shape[::-1]) - 1) / 2
        self.pose = translation(centre)
        self.size: list[float] = (last - first + 1).tolist()
        self.max_radius = float((pixels - centre).norm(dim=1).max())
        self.rms_radius = math.hypot(*self.size) / math.sqrt(12)
        self.area = math.sqrt(len(pixels) * math.prod(self.size))

        planes = _extrapolate(normalize_pattern(image, mask, ())[0], mask.float())
        self.image = Mipmap.of(Pyramid(planes), max(self.size))
        self._margin = math.ceil(max(self.size) / 4)
        padded_mask = F.pad(mask.float(), (self._margin,) * 4)
        self._mask = Mipmap.of(Pyramid(padded_mask[None]), max(self.size))

    def features(self, window: Window, changes: Tensor) -> Tensor:
        """What the window shows after each of ``(N, 3, 3)`` changes of its pose."""
        return window_features(self.image, window, compose(self.pose, changes))

    def coverage(self, changes: Tensor, spacing: float, size: tuple[int, int]) -> Tensor:
        """The ``(N, h, w)`` fraction of each sample that the mask covers, after those changes."""
        poses = compose(self.pose, changes)
        poses[:, :2, 2] += self._margin
        points = centred_pixels(size, poses).flatten(1) * spacing
        return self._mask.sample(poses, points, spacing).view(-1, *size)

    def window(self, spacing: float, edges: bool, keeps_off_border: bool) -> Window:
        """A window that holds the pattern, and is weighted by its mask."""
        width, height = (2 * math.ceil(side / spacing + 1) for side in self.size)
        identity = torch.eye(3, dtype=torch.float32)[None]
        coverage = self.coverage(identity, spacing / 2, (height, width))
        weights = (coverage / coverage.max().clamp_min(1e-6)) ** _COVERAGE_POWER
        whole = Window.of(spacing, weights[0], edges, _WHOLE_SATURATION)
        if not keeps_off_border:
            return whole
        eroded = -F.max_pool2d(-F.pad(weights, (_BORDER_SAMPLES,) * 4), 2 * _BORDER_SAMPLES + 1, 1)
        inner = Window.of(spacing, eroded[0], edges, _WHOLE_SATURATION)
        inner_norm, whole_norm = (self.features(w, identity).norm() for w in (inner, whole))
        return inner if inner_norm >= _MIN_INNER_NORM * whole_norm else whole


def _extrapolate(planes: Tensor, weights: Tensor) -> Tensor:
    """Fill the pixels of no weight from their surroundings, by the push-pull method."""
    if weights.all():
        return planes
    smaller = downsample(torch.cat([planes * weights, weights[None]]))
    filled = _extrapolate(smaller[:-1] / smaller[-1].clamp_min(1e-20), smaller[-1])
    filled = F.interpolate(filled[None], weights.shape, mode="bilinear")[0]
    return planes.where(weights > 0, filled)
