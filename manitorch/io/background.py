"""Estimating the background behind an object, so that it can be subtracted.

The background is a polynomial surface. It is first fitted to the image gradients, which an object
of any size disturbs only at its edges. The border then sets the offset, and a robust fit to the
pixel values refines the surface. The estimate is reliable if the residuals along the border are
small compared with the object's contrast.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.polynomial.legendre import legvander
from torch import Tensor

from manitorch.io.resampling import limit_size, resize_area

FOREGROUNDS = ("lighter", "darker", "both")

# Fitting the surface.
_THUMBNAIL_SIDE = 48  # pixels; lighting is smooth, so the fit needs no more
_DEGREE = 4  # high enough to follow a vignette or a spotlight, but not an object
_REGULARIZATION = 1e-7  # keeps the surface flat where no pixel shows the background
_GRADIENT_ITERATIONS = 5  # reweighted least-squares steps; more make no visible difference
_VALUE_ITERATIONS = 4  # the same, for the fit to the pixel values
_TUKEY_CUTOFF = 4  # standard deviations from the surface at which a pixel's weight reaches 0
_BORDER_WEIGHT = 4  # border pixels are the most likely to be background
_MIN_CURVED_GAIN = 1.5  # a curved initial surface must fit the border this much better than flat

# Judging the fit. The blank corners of a rotated image cover at most 0.6 of its border.
_MIN_BORDER_FRACTION = 0.75  # fraction of the border that must be background
_MAX_BORDER_RESIDUAL = 0.08  # the largest residual on that part, as a fraction of the contrast
_MAX_NOISY_BORDER_RESIDUAL = 0.16  # the same, if the residuals are pixel noise
_MAX_SMOOTHED_NOISE = 0.55  # smoothing keeps 0.41 of white noise at a border, and more of a texture
# Fraction of the contrast; a pixel with a larger residual belongs to the object.
_MIN_OBJECT_RESIDUAL = 0.4
_MIN_POLARITY_ENERGY = 0.8  # fraction of one sign; the other sign is then a shadow or a highlight
_MIN_EXPECTED_ENERGY = 0.05  # an expected polarity with a smaller fraction is overruled
_MIN_BRIGHTNESS = 1e-3  # fraction of the contrast; a fainter background counts as zero
_NOISE_DEVIATIONS = 3  # standard deviations of the noise, below which a pixel becomes 0
_MAX_NOISE_THRESHOLD = 0.4  # fraction of the contrast; the cap lets a faint object survive

_ROUNDING_MARGIN = 4 * float(np.finfo(np.float32).eps)
_TERM_DEGREES = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1))
_USED_TERMS = _TERM_DEGREES <= _DEGREE


class Background(NamedTuple):
    """The surface behind an image's object.

    Attributes:
        coefficients: ``(C, 5, 5)`` weights of Legendre polynomials along y and x.
        inliers: the pixels of the thumbnail that show the background.
        contrast: the object's largest difference from the surface.
        darker_fraction: the fraction of the object's energy that is darker than the surface.
        is_reliable: false if the subject fills the frame, so that no background is visible.
    """

    coefficients: ndarray
    inliers: ndarray
    contrast: float
    darker_fraction: float
    is_reliable: bool

    @property
    def brightness(self) -> float:
        """The mean of the surface."""
        return float(self.coefficients[:, 0, 0].mean())

    def polarity(self, expected: str | None = None) -> str:
        """Whether the object is lighter or darker than the surface, as one of ``FOREGROUNDS``."""
        if expected == "both" or (expected and not self.is_reliable):
            return expected
        required = _MIN_POLARITY_ENERGY if expected is None else 1 - _MIN_EXPECTED_ENERGY
        if max(self.darker_fraction, 1 - self.darker_fraction) < required:
            return expected or "both"
        return "darker" if self.darker_fraction > 0.5 else "lighter"

    def subtract_from(self, planes: ndarray, polarity: str) -> tuple[ndarray, float]:
        """The object on zero, from ``(C, H, W)`` planes of any size, and a noise threshold."""
        residuals = planes - _evaluate_surface(self.coefficients, planes.shape[1:], np.float32)
        rows, columns = (
            ((np.arange(thumbnail_side) + 0.5) * side / thumbnail_side).astype(int)
            for thumbnail_side, side in zip(self.inliers.shape, planes.shape[1:], strict=True)
        )
        noise = _robust_std(np.abs(residuals[:, rows[:, None], columns]).max(0)[self.inliers])
        threshold = min(_NOISE_DEVIATIONS * noise, _MAX_NOISE_THRESHOLD * self.contrast)
        rounding = _ROUNDING_MARGIN * float(np.abs(self.coefficients).sum((1, 2)).max())
        if polarity != "both":
            residuals = np.maximum(-residuals if polarity == "darker" else residuals, 0)
        return residuals, max(threshold, rounding)


def estimate_background(planes: ndarray) -> Background:
    """Fit the background of a ``(C, H, W)`` image."""
    size = limit_size(planes.shape[1:], _THUMBNAIL_SIDE)
    thumbnail = resize_area(planes, size)
    border = np.ones(size, bool)
    border[1:-1, 1:-1] = False
    # The fit uses a 3 x 3 box blur of the thumbnail, so that noise does not hide a faint object.
    values = np.moveaxis(_box_filter(size[0]) @ thumbnail @ _box_filter(size[1]).T, 0, 2)
    rounding = _ROUNDING_MARGIN * float(np.abs(values).max()) or 1.0
    basis = _smoothed_basis(*size)
    solution = _initial_solution(basis, values, border, rounding)
    for _ in range(_VALUE_ITERATIONS):
        residuals = values - basis @ solution
        errors = np.abs(residuals).max(2)
        cutoff = _TUKEY_CUTOFF * max(_robust_std(errors[border]), rounding)
        weights = np.maximum(1 - (errors / cutoff) ** 2, 0) ** 2
        solution += _solve_least_squares(basis, residuals, weights * _BORDER_WEIGHT**border)
    coefficients = np.zeros((len(thumbnail), *_USED_TERMS.shape))
    coefficients[:, _USED_TERMS] = solution.T

    residuals = values - basis @ solution
    errors = np.abs(residuals).max(2)
    contrast = float(errors.max())
    on_object = residuals[errors > _MIN_OBJECT_RESIDUAL * contrast]
    darker_fraction = np.square(np.minimum(on_object, 0)).sum() / (np.square(on_object).sum() or 1)

    border_error = _quantile(errors[border], _MIN_BORDER_FRACTION)
    unsmoothed = np.abs(thumbnail - _evaluate_surface(coefficients, size, np.float64)).max(0)
    unsmoothed_border_error = _quantile(unsmoothed[border], _MIN_BORDER_FRACTION)
    is_noise = border_error < _MAX_SMOOTHED_NOISE * unsmoothed_border_error
    max_residual = _MAX_NOISY_BORDER_RESIDUAL if is_noise else _MAX_BORDER_RESIDUAL
    is_reliable = border_error <= max(max_residual * contrast, rounding)
    if np.abs(coefficients).max() <= _MIN_BRIGHTNESS * contrast:
        coefficients[:] = 0
    return Background(coefficients, weights > 0, contrast, float(darker_fraction), is_reliable)


def border_pixels(images: Tensor) -> Tensor:
    """The outermost rows and columns of ``(..., H, W)`` images, joined along the last axis."""
    return torch.cat([images[..., 0, :], images[..., -1, :], images[..., 0], images[..., -1]], -1)


def has_nonzero_background(image: Tensor) -> bool:
    """Quickly test whether most of a ``(..., H, W)`` image's energy is a uniform background."""
    grey = image.detach().reshape(-1, *image.shape[-2:]).mean(0)
    border = border_pixels(grey)
    brightness = border.median()
    residuals = grey - brightness
    is_uniform = (border - brightness).abs().median() < _MAX_BORDER_RESIDUAL * residuals.abs().max()
    return bool(is_uniform & (brightness.abs() > residuals.square().mean().sqrt()))


def _initial_solution(basis: ndarray, values: ndarray, border: ndarray, rounding: float) -> ndarray:
    """``(terms, C)`` coefficients fitted to the gradients, or a flat surface if that is as good."""

    def gradients(grid: ndarray) -> ndarray:
        differences = (np.diff(grid[::2, ::2], axis=axis) for axis in (0, 1))
        return np.concatenate([along.reshape(-1, grid.shape[2]) for along in differences])

    basis_gradients = gradients(basis)
    image_gradients = gradients(values)
    flat, curved = np.zeros((2, basis.shape[2], values.shape[2]))
    for _ in range(_GRADIENT_ITERATIONS if len(basis_gradients) else 0):
        errors = np.abs(image_gradients - basis_gradients @ curved).max(1)
        cauchy_weights = 1 / (1 + (errors / max(_robust_std(errors), rounding)) ** 2)
        curved = _solve_least_squares(basis_gradients, image_gradients, cauchy_weights)
    border_errors = []
    for solution in (flat, curved):
        residuals = values[border] - basis[border] @ solution
        offset = np.median(residuals, axis=0)
        solution[0] += offset
        border_errors.append(_robust_std(np.abs(residuals - offset).max(1)))
    return curved if border_errors[0] > _MIN_CURVED_GAIN * border_errors[1] else flat


def _solve_least_squares(basis: ndarray, values: ndarray, weights: ndarray) -> ndarray:
    """Weighted least squares, with a small ridge penalty that grows with a term's degree."""
    basis = basis.reshape(weights.size, -1)
    values = values.reshape(weights.size, -1)
    weighted = basis.T * weights.ravel()
    gram = weighted @ basis
    penalty = _REGULARIZATION * gram.trace() * (_TERM_DEGREES[_USED_TERMS] + 0.1) ** 4
    return np.linalg.solve(gram + np.diag(penalty), weighted @ values)


def _evaluate_surface(coefficients: ndarray, size: tuple[int, ...], dtype: type) -> ndarray:
    along_y, along_x = (_legendre_basis(side) for side in size)
    return (along_y @ coefficients).astype(dtype) @ along_x.T.astype(dtype)


def _legendre_basis(side: int) -> ndarray:
    return legvander((2 * np.arange(side) + 1) / side - 1, _DEGREE)


@functools.lru_cache(8)
def _smoothed_basis(height: int, width: int) -> ndarray:
    along_y, along_x = (_box_filter(side) @ _legendre_basis(side) for side in (height, width))
    return np.ascontiguousarray(np.einsum("yi,xj->yxij", along_y, along_x)[..., _USED_TERMS])


@functools.lru_cache(8)
def _box_filter(side: int) -> ndarray:
    neighbours = np.abs(np.subtract.outer(np.arange(side), np.arange(side))) <= 1
    return neighbours / neighbours.sum(1, keepdims=True)


def _quantile(values: ndarray, fraction: float) -> float:
    index = int(fraction * len(values))
    return float(np.partition(values, index)[index])


def _robust_std(magnitudes: ndarray) -> float:
    """The standard deviation of Gaussian noise, estimated from its median absolute value."""
    return 1.4826 * _quantile(magnitudes, 0.5)
