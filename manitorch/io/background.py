"""Finding the ground that an object lies on, so that it can be taken away.

The ground is a polynomial surface. Its first fit is to the image's slopes, which an object of any
size disturbs only at its edges. The border then gives the level, and the pixels that agree with
the surface settle it. It is a real ground if the object dwarfs what is left along the border.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.polynomial.legendre import legvander
from torch import Tensor

from manitorch.io.resampling import area_resized, shrunk_size

FOREGROUNDS = ("lighter", "darker", "both")

# The fit.
_SIDE = 48  # pixels of the copy that it works on; lighting needs no more
_DEGREE = 4  # follows a vignette or a spotlight, but no object
_STIFFNESS = 1e-7  # against bending where no pixel shows the ground
_SLOPE_ROUNDS, _LEVEL_ROUNDS = 5, 4  # of reweighting; more change nothing that shows
_OUTLIER = 4  # deviations from the surface, at which a pixel has no more say
_BORDER_WEIGHT = 4  # of a pixel there, which is the likeliest to be ground
_CLEARLY_BETTER = 1.5  # how much more of the border a bent start must explain than a flat one

# The verdicts.
_BORDER_SHARE = 0.75  # must be ground; the blank corners of a turned picture take at most 0.6
_ROUGHEST = 0.08  # of the contrast: what a ground may leave along that much of the border
_NOISIEST = 0.16  # the same, if what it leaves is the noise of pixels
_AVERAGED_NOISE = 0.55  # averaging leaves 0.41 of white noise at a border, and more of a texture
_SOLID = 0.4  # of the contrast: surely the object
_ONE_SIDED = 0.8  # of the energy: the other side is then a shadow or a glint
_NEXT_TO_NOTHING = 0.05  # of the energy: a side with less is overruled, even if it was expected
_BLACK = 1e-3  # of the contrast: a fainter ground is zero, and its image stays bit for bit
_DEVIATIONS = 3  # of the noise, below which a pixel is cut
_HIGHEST_CUT = 0.4  # of the contrast; a faint object must outlast the cut

_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_ORDERS = np.add.outer(*[np.arange(_DEGREE + 1)] * 2)
_TERMS = _ORDERS <= _DEGREE


class Ground(NamedTuple):
    """The surface under an image's object.

    Attributes:
        terms: ``(C, 5, 5)`` weights of Legendre polynomials along y and x.
        bare: which pixels of the small copy show the ground.
        contrast: how far the object stands out.
        darker_share: how much of the object's energy is darker than the ground.
        is_real: false if the picture fills its frame, and the surface is only a best effort.
    """

    terms: ndarray
    bare: ndarray
    contrast: float
    darker_share: float
    is_real: bool

    @property
    def level(self) -> float:
        """The mean brightness."""
        return float(self.terms[:, 0, 0].mean())

    def foreground(self, expected: str | None = None) -> str:
        """The side of the ground that the object is on, as one of ``FOREGROUNDS``."""
        if expected == "both" or (expected and not self.is_real):
            return expected
        enough = _ONE_SIDED if expected is None else 1 - _NEXT_TO_NOTHING
        if max(self.darker_share, 1 - self.darker_share) < enough:
            return expected or "both"
        return "darker" if self.darker_share > 0.5 else "lighter"

    def removed(self, planes: ndarray, foreground: str) -> tuple[ndarray, float]:
        """The object on zero, from ``(C, H, W)`` planes of any size, and where to cut noise."""
        left = planes - _surface(self.terms, planes.shape[1:], np.float32)
        rows, columns = (
            ((np.arange(small) + 0.5) * side / small).astype(int)
            for small, side in zip(self.bare.shape, planes.shape[1:], strict=True)
        )
        noise = _deviation(np.abs(left[:, rows[:, None], columns]).max(0)[self.bare])
        cut = min(_DEVIATIONS * noise, _HIGHEST_CUT * self.contrast)
        if foreground != "both":
            left = np.maximum(-left if foreground == "darker" else left, 0)
        return left, max(cut, _ROUNDING * float(np.abs(self.terms).sum((1, 2)).max()))


def find_ground(planes: ndarray) -> Ground:
    """The ground of a ``(C, H, W)`` image."""
    small = area_resized(planes, size := shrunk_size(planes.shape[1:], _SIDE))
    border = np.ones(size, bool)
    border[1:-1, 1:-1] = False
    # From here on a pixel is the mean of its neighbours, so that noise hides no faint object.
    values = np.moveaxis(_averaging(size[0]) @ small @ _averaging(size[1]).T, 0, 2)
    floor = _ROUNDING * float(np.abs(values).max()) or 1.0
    basis = _basis(*size)
    weights = _start(basis, values, border, floor)
    for _ in range(_LEVEL_ROUNDS):
        misfit = np.abs(left := values - basis @ weights).max(2)
        scale = _OUTLIER * max(_deviation(misfit[border]), floor)
        trust = np.maximum(1 - (misfit / scale) ** 2, 0) ** 2
        weights += _fitted(basis, left, trust * _BORDER_WEIGHT**border)
    terms = np.zeros((len(small), *_TERMS.shape))
    terms[:, _TERMS] = weights.T

    misfit = np.abs(left := values - basis @ weights).max(2)
    contrast, roughness = float(misfit.max()), _quantile(misfit[border], _BORDER_SHARE)
    solid = left[misfit > _SOLID * contrast]
    darker_share = np.square(np.minimum(solid, 0)).sum() / (np.square(solid).sum() or 1)
    grain = np.abs(small - _surface(terms, size, np.float64)).max(0)[border]
    is_noise = roughness < _AVERAGED_NOISE * _quantile(grain, _BORDER_SHARE)
    is_real = roughness <= max((_NOISIEST if is_noise else _ROUGHEST) * contrast, floor)
    terms *= np.abs(terms).max() > _BLACK * contrast
    return Ground(terms, trust > 0, contrast, float(darker_share), is_real)


def has_nonzero_background(image: Tensor) -> bool:
    """Whether most of a ``(..., H, W)`` image's energy is an even ground. It is a quick look."""
    grey = image.detach().reshape(-1, *image.shape[-2:]).mean(0)
    border = torch.cat([grey[0], grey[-1], grey[:, 0], grey[:, -1]])
    left = grey - (level := border.median())
    even = (border - level).abs().median() < _ROUGHEST * left.abs().max()
    return bool(even & (level.abs() > left.square().mean().sqrt()))


def _start(basis: ndarray, values: ndarray, border: ndarray, floor: float) -> ndarray:
    """``(terms, C)`` weights that follow the slopes, or a flat surface if that does as well."""

    def slopes(grid: ndarray) -> ndarray:
        steps = (np.diff(grid[::2, ::2], axis=axis) for axis in (0, 1))
        return np.concatenate([step.reshape(-1, grid.shape[2]) for step in steps])

    known, wanted = slopes(basis), slopes(values)
    flat, bent = np.zeros((2, basis.shape[2], values.shape[2]))
    for _ in range(_SLOPE_ROUNDS if len(known) else 0):
        misfit = np.abs(wanted - known @ bent).max(1)
        bent = _fitted(known, wanted, 1 / (1 + (misfit / max(_deviation(misfit), floor)) ** 2))
    spreads = []
    for weights in (flat, bent):
        left = values[border] - basis[border] @ weights
        weights[0] += (level := np.median(left, axis=0))
        spreads.append(_deviation(np.abs(left - level).max(1)))
    return bent if spreads[0] > _CLEARLY_BETTER * spreads[1] else flat


def _fitted(basis: ndarray, values: ndarray, trust: ndarray) -> ndarray:
    """Weighted least squares, with the higher orders held back a little."""
    basis, values = basis.reshape(trust.size, -1), values.reshape(trust.size, -1)
    weighted = basis.T * trust.ravel()
    normal = weighted @ basis
    stiffness = _STIFFNESS * normal.trace() * (_ORDERS[_TERMS] + 0.1) ** 4
    return np.linalg.solve(normal + np.diag(stiffness), weighted @ values)


def _surface(terms: ndarray, size: tuple[int, ...], dtype: type) -> ndarray:
    down, across = (_polynomials(side) for side in size)
    return (down @ terms).astype(dtype) @ across.T.astype(dtype)


def _polynomials(side: int) -> ndarray:
    return legvander((2 * np.arange(side) + 1) / side - 1, _DEGREE)


@functools.lru_cache(8)
def _basis(height: int, width: int) -> ndarray:
    down, across = (_averaging(side) @ _polynomials(side) for side in (height, width))
    return np.ascontiguousarray(np.einsum("yi,xj->yxij", down, across)[..., _TERMS])


@functools.lru_cache(8)
def _averaging(side: int) -> ndarray:
    near = np.abs(np.subtract.outer(np.arange(side), np.arange(side))) <= 1
    return near / near.sum(1, keepdims=True)


def _quantile(values: ndarray, share: float) -> float:
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def _deviation(magnitudes: ndarray) -> float:
    """The standard deviation of normal noise with such magnitudes."""
    return 1.4826 * _quantile(magnitudes, 0.5)
