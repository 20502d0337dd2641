"""A masked pattern at any resolution, and the points at which a scene is compared with it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.warps import Warp
from manitorch.render.sampling import centred_pixels
from manitorch.scenes.morphology import erode
from manitorch.scenes.poses import SHIFTS, column_indices
from manitorch.scenes.pyramid import Pyramid

MIN_RELATIVE_STD = 4 * 2.0**-23  # a window with a smaller std / mean is flat

MIN_MASK_COVERAGE = 0.9  # fraction of a pixel that the mask must cover for the pixel to be compared
# The coverage from which a pixel is used for its neighbours' gradients.
_MIN_GRADIENT_COVERAGE = 0.3

_BORDER_WEIGHT = 0.05  # weight of unblurred pixels on the mask's border, into which clutter bleeds
_RIDGE = 3e-4  # relative to the Hessian of shifts; it holds parameters that a pattern cannot fix


class SamplePoints(NamedTuple):
    """Weighted points of a pattern, with what inverse compositional alignment precomputes.

    Attributes:
        points: ``(2, n)`` x and y from the pivot, in the pattern's pixels.
        weights: ``(n,)``, which sum to one.
        basis: ``(1 or 1 + d, C, n)``: the pattern at zero mean and unit norm, then its
            steepest-descent image for each parameter. All are multiplied by the weights.
        hessian: the ``(d, d)`` Gauss-Newton Hessian at the identity.
        shift_hessian: the mean of its two diagonal entries for shifts.
    """

    points: Tensor
    weights: Tensor
    basis: Tensor
    hessian: Tensor
    shift_hessian: float
    min_relative_std: float = MIN_RELATIVE_STD

    @property
    def rms_radius(self) -> float:
        return float((self.points.square().sum(0) @ self.weights).sqrt())


class PatternImage(NamedTuple):
    """A pattern on a grid of some ``spacing``, with the weight of each pixel in a comparison."""

    values: Tensor  # (C, h, w)
    weights: Tensor  # (h, w)
    is_valid: Tensor  # (h, w); where image gradients may read the values
    spacing: float

    @property
    def energy(self) -> float:
        """The sum of squares about the channel means, scaled to the full resolution."""
        centred = _subtract_mean(self.values.flatten(1), self.weights.flatten())
        return float((centred.square() * self.weights.flatten()).sum()) * self.spacing**2

    def sample_points(
        self, pivot: Tensor, warp: Warp | None, max_count: float = math.inf
    ) -> SamplePoints:
        """Up to about ``max_count`` points. Without a warp they can score, but not align."""
        pixels = centred_pixels((self.values.shape[1], self.values.shape[2]), self.values)
        gradients: Iterable[Tensor] = [] if warp is None else self.gradients()
        images = torch.stack([self.values, *gradients]).flatten(2)
        weights = _importance_sample(images, self.weights.flatten(), max_count)
        used = weights.nonzero()[:, 0]
        points = pixels.flatten(1)[:, used] * self.spacing - pivot[:, None]
        weights = weights[used] / weights.sum()
        images = images[..., used]
        if warp is not None:
            jacobian = _warp_jacobian(warp, points)
            steepest_descent = jacobian[:, :1] * images[1] + jacobian[:, 1:] * images[2]
            images = torch.cat([images[:1], steepest_descent])
        images = _subtract_mean(images, weights)
        images /= (images[0].square() * weights).sum().sqrt()
        if warp is None:
            return SamplePoints(points, weights, images * weights, images.new_zeros(0, 0), 0.0)

        # The score ignores gain, so derivatives lose their part along the pattern.
        images[1:] -= (images[1:] * (images[0] * weights)).sum((1, 2), keepdim=True) * images[0]
        basis = images * weights
        hessian = (basis[1:].flatten(1).double() @ images[1:].flatten(1).double().T).float()
        shift_hessian = float(hessian.diagonal()[column_indices(warp, *SHIFTS)].mean())
        hessian.diagonal().add_(jacobian.square().sum(1) @ weights, alpha=_RIDGE * shift_hessian)
        return SamplePoints(points, weights, basis, hessian, shift_hessian * (1 + _RIDGE))

    def gradients(self) -> Tensor:
        """The ``(2, C, h, w)`` image gradients along x and y."""
        return torch.stack([self._gradient(-1), self._gradient(-2)])

    def laplacian(self) -> Tensor:
        """The ``(C, h, w)`` sum of the second derivatives along x and y."""
        along_x, along_y = (self._replace(values=self._gradient(axis)) for axis in (-1, -2))
        return along_x.gradients()[0] + along_y.gradients()[1]

    def importance_weights(self, count: int) -> Tensor:
        """Flattened weights, of which about ``count`` are not zero."""
        images = torch.cat([self.values[None], self.gradients()]).flatten(2)
        return _importance_sample(images, self.weights.flatten(), count)

    def _gradient(self, axis: int) -> Tensor:
        """Central differences, or one-sided ones beside a pixel that is not valid."""
        values = self.values.transpose(axis, -1)
        is_valid = self.is_valid.transpose(axis, -1)
        valid_pairs = F.pad((is_valid[..., 1:] & is_valid[..., :-1]).float(), (1, 1))
        differences = F.pad(values.diff(), (1, 1)) * valid_pairs
        counts = (valid_pairs[..., 1:] + valid_pairs[..., :-1]).clamp_min(1)
        gradient = (differences[..., 1:] + differences[..., :-1]) / (counts * self.spacing)
        return gradient.transpose(axis, -1)


class MaskedPattern:
    """Blurs a ``(C, H, W)`` pattern by normalized convolution, so only its mask's pixels count."""

    def __init__(self, pattern: Tensor, mask: Tensor) -> None:
        self.mask = mask
        self.original = PatternImage(pattern * mask, mask.float(), mask, 1.0)
        self._margin = 2 + math.ceil(math.sqrt(mask.numel()) / 4)  # wider than the widest blur
        planes = torch.cat([self.original.values, self.original.weights[None]])
        self._pyramid = Pyramid(F.pad(planes, (self._margin,) * 4))

    def with_faint_border(self) -> PatternImage:
        """The full-resolution pattern, with little weight on the border of its mask."""
        factors = erode(self.mask).float().clamp_min(_BORDER_WEIGHT)
        return self.original._replace(weights=self.original.weights * factors)

    def downsample(self, spacing: float, sigma: float) -> PatternImage:
        """The pattern under a Gaussian blur. Pixels that reach past the mask have no weight."""
        height, width = (max(round(side / spacing), 2) for side in self.mask.shape)
        planes = self.resample((0.0, 0.0), spacing, (height, width), sigma)
        weights = (planes[-1] >= MIN_MASK_COVERAGE).float()
        return PatternImage(planes[:-1], weights, planes[-1] >= _MIN_GRADIENT_COVERAGE, spacing)

    def resample(
        self, centre: tuple[float, float], spacing: float, size: tuple[int, int], sigma: float
    ) -> Tensor:
        """Blurred planes around a point, and a last one of each pixel's coverage by the mask."""
        x, y = (
            self._margin + offset + (side - 1 - (count - 1) * spacing) / 2
            for offset, side, count in zip(centre, self.mask.shape[::-1], size[::-1], strict=True)
        )
        planes = self._pyramid.resample(x, y, spacing, size, sigma).planes
        planes[:-1] /= planes[-1].clamp_min(1e-6)
        return planes


def one_pixel_steps(warp: Warp, samples: SamplePoints) -> Tensor:
    """The ``(d,)`` change of each parameter that moves the points by one pixel, as an RMS."""
    return (_warp_jacobian(warp, samples.points).square().sum(1) @ samples.weights).rsqrt()


def _warp_jacobian(warp: Warp, points: Tensor) -> Tensor:
    """The ``(d, 2, n)`` derivatives of the warped points by the parameters, at the identity."""
    return warp.transform_jets(warp.jets(warp.identity[None]), points)[1][0]


def _subtract_mean(rows: Tensor, weights: Tensor) -> Tensor:
    return rows - (rows * weights).sum(-1, keepdim=True) / weights.sum().clamp_min(1e-30)


def _importance_sample(images: Tensor, weights: Tensor, count: float) -> Tensor:
    """New weights, of which about ``count`` are not zero, and whose sums are unbiased.

    A pixel's probability follows its gradient, its contrast and its weight, so thin lines survive.
    """
    if weights.count_nonzero() <= count:
        return weights
    gradients = images[1:].square().sum((0, 1))
    contrasts = _subtract_mean(images[0], weights).square().sum(0)
    criteria = torch.stack([gradients * weights, contrasts * weights, weights])
    importance = (criteria / criteria.sum(1, keepdim=True).clamp_min(1e-30)).sum(0)
    probabilities = (importance.double() * (count / len(criteria))).clamp_max(1)
    is_taken = probabilities.cumsum(0).floor().diff(prepend=probabilities.new_zeros(1)) > 0
    return torch.where(is_taken, weights / probabilities.float(), 0)
