"""The few scales and tilts from which the sweep looks at a scene.

A view is a symmetric 2 x 2 stretch, since the templates bring the rotations. The distance between
two views is the strain that is left when one stands for the other. The pattern says how much of
that it tolerates, and the views are a cover of its manifold at that radius.
"""

import functools
import math

import numpy as np
from numpy import ndarray

from manitorch.geometry.domain import Bounds

_SAMPLES = 1024  # of the ranges; many for each view
_UNCOVERED = 0.01  # fraction of them that may be left, since the last slivers would take many views
_BOUNDARY_SHARE = 0.1
_CENTRING_STEPS = 8
_PLASTIC = 1.22074408  # the powers of its inverse are the steps of a low-discrepancy sequence


@functools.lru_cache(64)
def place_views(scale: Bounds, tilt: float, radius: float) -> ndarray:
    """``(V, 2, 2)`` views, such that any scale and tilt lies within about ``radius`` of one."""
    samples = _sample_ranges(scale, tilt)
    is_near = (_strains(samples, samples) <= radius).astype(np.float32)
    uncovered = np.ones(len(samples), np.float32)
    chosen = []
    while uncovered.mean() > _UNCOVERED:
        chosen.append(int((is_near @ uncovered).argmax()))
        uncovered *= 1 - is_near[chosen[-1]]
    # A greedy cover is uneven. Lloyd's steps, weighted towards the farthest samples, even it out.
    views = samples[chosen]
    for _ in range(_CENTRING_STEPS):
        strains = _strains(views, samples)
        weights = (strains == strains.min(0)) * (strains**2 + 1e-12)
        views = (views + weights @ samples / weights.sum(1, keepdims=True).clip(1e-30)) / 2
    return _stretches(views)


def _sample_ranges(scale: Bounds, tilt: float) -> ndarray:
    """Logarithms of stretches: the mean of the diagonal, half its difference, and the corner."""
    fractions = (0.5 + np.arange(_SAMPLES) * _PLASTIC ** -np.arange(1, 4)[:, None]) % 1
    # Some samples lie on the bounds of the scale, and at no tilt, where instances often do.
    fractions[0] = (fractions[0] * (1 + 2 * _BOUNDARY_SHARE) - _BOUNDARY_SHARE).clip(0, 1)
    fractions[1] = (fractions[1] * (1 + _BOUNDARY_SHARE) - _BOUNDARY_SHARE).clip(0, 1)
    long = math.log(scale[0]) + fractions[0] * math.log(scale[1] / scale[0])
    half_ratios = np.sqrt(fractions[1]) * -math.log(math.cos(tilt)) / 2
    directions = math.tau * fractions[2]
    columns = [
        long - half_ratios,
        half_ratios * np.cos(directions),
        half_ratios * np.sin(directions),
    ]
    return np.stack(columns, axis=1).astype(np.float32)


def _strains(first: ndarray, second: ndarray) -> ndarray:
    """The RMS of the logarithms of the singular values, of the map between each pair."""

    def on_hyperboloid(logs: ndarray) -> tuple[ndarray, ndarray]:
        lengths = np.hypot(logs[:, 1:2], logs[:, 2:]).clip(1e-9)
        return np.cosh(2 * lengths), logs[:, 1:] * (np.sinh(2 * lengths) / lengths)

    (first_heights, first_xy), (second_heights, second_xy) = map(on_hyperboloid, (first, second))
    half_ratios = (
        np.arccosh((first_heights * second_heights.T - first_xy @ second_xy.T).clip(1)) / 2
    )
    return np.sqrt(half_ratios**2 + (first[:, :1] - second[:, 0]) ** 2)


def _stretches(logs: ndarray) -> ndarray:
    """The matrix exponentials."""
    mean, along, across = logs.astype(np.float64).T
    values, vectors = np.linalg.eigh(np.array([[mean + along, across], [across, mean - along]]).T)
    return vectors * np.exp(values)[:, None] @ vectors.swapaxes(1, 2)
