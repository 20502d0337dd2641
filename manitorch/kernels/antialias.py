"""Blurring a pattern for one scale. Torch reference: ``render.antialias.antialias_jets``."""

from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import kernel


@kernel
def _add_convolution(source: ndarray, weights: ndarray, stride: int, total: ndarray) -> None:
    """Along one axis of a flattened image, whose border of zeros is wider than the filter."""
    for tap in range(len(weights)):
        shift = (tap - len(weights) // 2) * stride
        shifted, covered = source[max(shift, 0) :], total[max(-shift, 0) :]
        weight = weights[tap]
        if weight != 0:
            for i in range(len(total) - abs(shift)):
                covered[i] += weight * shifted[i]


@kernel
def blur_variance(blur: Any, scale: float) -> float:
    return max(blur.variance_per_shrink * (scale**-2 - 1), blur.min_variance)


@kernel
def antialias(planes: ndarray, blur: Any, margin: int, scale: float, out: ndarray) -> None:
    """Write the blurred planes to ``out[0]``, and their derivative by the scale to ``out[1]``.

    ``out[2]`` and ``out[3]`` are work space.
    """
    variance = blur_variance(blur, scale)
    weights, derivatives = np.empty(2 * margin + 1), np.empty(2 * margin + 1)
    total = moment = 0.0
    for tap in range(len(weights)):
        exponent = -0.5 * (tap - margin) ** 2 / variance
        weight = np.exp(exponent)
        weights[tap] = weight if weight > blur.min_weight else 0.0
        derivatives[tap] = exponent
        total += weights[tap]
        moment += weights[tap] * exponent
    growth = -2 * blur.variance_per_shrink / scale**3 / variance
    for tap in range(len(weights)):
        weights[tap] /= total
        derivatives[tap] = weights[tap] * (moment / total - derivatives[tap]) * growth
    width = planes.shape[2]
    source, results = planes.reshape(planes.size), out.reshape(4, planes.size)
    results[:] = 0
    _add_convolution(source, weights, 1, results[2])
    _add_convolution(source, derivatives, 1, results[3])
    _add_convolution(results[2], weights, width, results[0])
    _add_convolution(results[2], derivatives, width, results[1])
    _add_convolution(results[3], weights, width, results[1])
