"""The sums over a pattern's overlap with a frame. Torch reference: ``scenes.overlap``."""

import math
from typing import Any

import numpy as np
from numpy import float32, ndarray

from manitorch.kernels.launch import kernel
from manitorch.kernels.sampling import sample_bilinear, sampling_scratch, warp_points


@kernel
def overlap_products(
    scene: Any, planes: ndarray, samples: Any, matrix: ndarray, products: ndarray, hessian: ndarray
) -> None:
    """Write the products and the Hessian for one frame's ``(C, H, W)`` planes."""
    size, terms = samples.tile_size, len(samples.basis)
    xs, ys = np.empty(size, float32), np.empty(size, float32)
    weights, roots = np.empty(size, float32), np.empty(size, float32)
    values = np.empty(size, float32)
    rows = np.empty((1 + terms, size), float32)  # the window, then the basis
    sampling = sampling_scratch(planes, size)
    right, bottom = float32(planes.shape[2] - 1), float32(planes.shape[1] - 1)
    gram = np.zeros((1 + terms, 1 + terms))
    overlap = 0.0
    for channel in range(len(planes)):
        for first in range(0, len(samples.weights), size):
            warp_points(scene, matrix, samples.points[0, first:], samples.points[1, first:], xs, ys)
            tile_weights = samples.weights[first:]
            total = float32(0)
            for k in range(size):
                margin = min(min(xs[k], right - xs[k]), min(ys[k], bottom - ys[k]))
                weights[k] = tile_weights[k] * min(max(margin, float32(0)), float32(1))
                roots[k] = np.sqrt(weights[k])
                total += weights[k]
            if not total > 0:
                continue
            overlap += float(total) / len(planes)
            sample_bilinear(planes[channel], xs, ys, sampling, values, False)
            _centre(values, weights, roots, total, rows[0])
            for term in range(terms):
                _centre(samples.basis[term, channel, first:], weights, roots, total, rows[1 + term])
            _add_gram(rows, gram)
    products[:] = 0
    hessian[:] = 0
    if overlap < samples.min_overlap or not min(gram[0, 0], gram[1, 1]) > samples.min_variance:
        return
    norms = math.sqrt(gram[0, 0] * gram[1, 1])
    products[0] = gram[0, 1] / norms
    for i in range(2, 1 + terms):
        along_pattern = gram[1, i] / gram[1, 1]
        products[i - 1] = (gram[0, i] - gram[0, 1] * along_pattern) / norms
        for j in range(i, 1 + terms):
            entry = (gram[i, j] - gram[1, j] * along_pattern) / gram[1, 1]
            hessian[i - 2, j - 2] = hessian[j - 2, i - 2] = entry


@kernel
def _centre(values: ndarray, weights: ndarray, roots: ndarray, total: float, out: ndarray) -> None:
    """Write the values less their weighted mean, times the roots of the weights."""
    mean = float32(0)
    for k in range(len(out)):
        mean += weights[k] * values[k]
    mean /= total
    for k in range(len(out)):
        out[k] = (values[k] - mean) * roots[k]


@kernel
def _add_gram(rows: ndarray, gram: ndarray) -> None:
    """Add the upper triangle of ``rows @ rows.T``."""
    for i in range(len(rows)):
        for j in range(i, len(rows)):
            product = float32(0)
            for k in range(rows.shape[1]):
                product += rows[i, k] * rows[j, k]
            gram[i, j] += product
