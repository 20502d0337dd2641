"""A pattern at one resolution, as the points at which a scene is compared with it."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.warps import Warp
from manitorch.render.sampling import centred_pixels
from manitorch.scenes.poses import SHIFTS, column_indices
from manitorch.scenes.pyramid import Pyramid

FLAT = 4 * 2.0**-23  # a window that varies by less than this share of its level
INSIDE = 0.9  # of a blurred pixel must be the pattern's; the rest shows a scene's clutter
_KNOWN = 0.3  # a pixel with this much still gives its neighbours their slopes
_RIM_WEIGHT = 0.05  # of unblurred pixels at the rim, into which a scene's clutter bleeds
_RIDGE = 3e-4  # of the curvature along shifts; it stills what a pattern cannot tell


class Stencil(NamedTuple):
    """Weighted points of a pattern, and the Gauss-Newton model of its distance from a window.

    Attributes:
        points: ``(2, n)`` x and y from the pivot, in the pattern's pixels.
        weights: ``(n,)``, which sum to one.
        basis: ``(1 or 1 + d, C, n)``: the centred unit pattern, then its slopes along each
            parameter at the identity. All are multiplied by the weights.
        curvature: ``(d, d)`` products of those slopes.
        shift_curvature: the mean of its two entries for shifts.
    """

    points: Tensor
    weights: Tensor
    basis: Tensor
    curvature: Tensor
    shift_curvature: float
    flat: float = FLAT

    @property
    def rms_radius(self) -> float:
        return float((self.points.square().sum(0) @ self.weights).sqrt())


class Sketch(NamedTuple):
    """A pattern on a grid of some ``spacing``: its values, and the weight of each pixel."""

    values: Tensor  # (C, h, w)
    weights: Tensor  # (h, w)
    known: Tensor  # (h, w); where the values hold
    spacing: float

    @property
    def variance(self) -> float:
        """The sum of squares about the means, as if it had the pattern's own pixels."""
        centred = _centred(self.values.flatten(1), self.weights.flatten())
        return float((centred.square() * self.weights.flatten()).sum()) * self.spacing**2

    def stencil(self, pivot: Tensor, warp: Warp | None, most: float = math.inf) -> Stencil:
        """About ``most`` points at most, with slopes along the parameters of a warp, if any."""
        pixels = centred_pixels((self.values.shape[1], self.values.shape[2]), self.values)
        points, weights = pixels.flatten(1) * self.spacing - pivot[:, None], self.weights.flatten()
        fields = [self.values] if warp is None else [self.values, *map(self._slope, (-1, -2))]
        rows = torch.stack(fields).flatten(2)
        if weights.count_nonzero() > most:
            weights = _thinned(rows, weights, most)
        used = weights.nonzero()[:, 0]
        points, weights, rows = points[:, used], weights[used] / weights.sum(), rows[..., used]
        if warp is not None:
            motions = _motions(warp, points)
            rows = torch.cat([rows[:1], motions[:, :1] * rows[1] + motions[:, 1:] * rows[2]])
        rows = _centred(rows, weights)
        rows /= (rows[0].square() * weights).sum().sqrt()
        if warp is None:
            return Stencil(points, weights, rows * weights, rows.new_zeros(0, 0), 0.0)
        # A change of gain is no change, so slopes lose their part along the pattern.
        rows[1:] -= (rows[1:] * (rows[0] * weights)).sum((1, 2), keepdim=True) * rows[0]
        basis = rows * weights
        curvature = (basis[1:].flatten(1).double() @ rows[1:].flatten(1).double().T).float()
        along_shifts = float(curvature.diagonal()[column_indices(warp, *SHIFTS)].mean())
        curvature.diagonal().add_(motions.square().sum(1) @ weights, alpha=_RIDGE * along_shifts)
        return Stencil(points, weights, basis, curvature, along_shifts * (1 + _RIDGE))

    def _slope(self, axis: int) -> Tensor:
        """The mean of the differences to each side, where those are known."""
        values, known = self.values.transpose(axis, -1), self.known.transpose(axis, -1)
        pairs = F.pad((known[..., 1:] & known[..., :-1]).float(), (1, 1))
        steps = F.pad(values.diff(), (1, 1)) * pairs
        count = (pairs[..., 1:] + pairs[..., :-1]).clamp_min(1)
        return ((steps[..., 1:] + steps[..., :-1]) / (count * self.spacing)).transpose(axis, -1)


class Sketcher:
    """Blurs a ``(C, H, W)`` pattern within its ``(H, W)`` mask: nothing outside has any effect."""

    def __init__(self, pattern: Tensor, mask: Tensor) -> None:
        self.whole = Sketch(pattern * mask, mask.float(), mask, 1.0)
        self._margin = 2 + math.ceil(math.sqrt(mask.numel()) / 4)  # wider than the widest blur
        stack = torch.cat([self.whole.values, self.whole.weights[None]])
        self._pyramid = Pyramid(F.pad(stack, (self._margin,) * 4))

    def sharp(self) -> Sketch:
        """The pattern's own pixels, of which those at the rim count for little."""
        inner = F.avg_pool2d(self.whole.weights[None], 3, stride=1, padding=1)[0] > 0.99
        return self.whole._replace(
            weights=self.whole.weights * inner.float().clamp_min(_RIM_WEIGHT)
        )

    def blurred(self, spacing: float, blur: float) -> Sketch:
        """The whole pattern under a Gaussian of the deviation ``blur``, without its rim."""
        height, width = (max(round(side / spacing), 2) for side in self.whole.known.shape)
        planes = self.about((0.0, 0.0), spacing, (height, width), blur)
        return Sketch(planes[:-1], (planes[-1] >= INSIDE).float(), planes[-1] >= _KNOWN, spacing)

    def about(
        self, centre: tuple[float, float], spacing: float, size: tuple[int, int], blur: float
    ) -> Tensor:
        """Blurred values round a point, then the share of each pixel that is the pattern's."""
        sides = zip(centre, reversed(self.whole.known.shape), reversed(size), strict=True)
        x, y = (self._margin + at + (side - 1 - (n - 1) * spacing) / 2 for at, side, n in sides)
        planes = self._pyramid.view(x, y, spacing, size, blur).planes
        planes[:-1] /= planes[-1].clamp_min(1e-6)
        return planes


def mean_square_motions(warp: Warp, points: Tensor, weights: Tensor) -> Tensor:
    """For each parameter, the mean squared speed at which it moves weighted ``(2, n)`` points."""
    return _motions(warp, points).square().sum(1) @ weights


def _motions(warp: Warp, points: Tensor) -> Tensor:
    """The ``(d, 2, n)`` derivatives of the warped points by the parameters, at the identity."""
    return warp.transform_jets(warp.jets(warp.identity[None]), points)[1][0]


def _centred(rows: Tensor, weights: Tensor) -> Tensor:
    return rows - (rows * weights).sum(-1, keepdim=True) / weights.sum().clamp_min(1e-30)


def _thinned(rows: Tensor, weights: Tensor, count: float) -> Tensor:
    """Weights of which about ``count`` are left, and whose sums stay right on average.

    A pixel's chance follows its slope, its contrast and its weight, so thin lines keep theirs.
    """
    slopes, contrasts = rows[1:].square().sum((0, 1)), _centred(rows[0], weights).square().sum(0)
    parts = torch.stack([slopes * weights, contrasts * weights, weights])
    worth = (parts / parts.sum(1, keepdim=True).clamp_min(1e-30)).sum(0)
    chances = (worth.double() * (count / 3)).clamp_max(1)
    taken = chances.cumsum(0).floor().diff(prepend=chances.new_zeros(1)) > 0
    return torch.where(taken, weights / chances.float(), 0)
