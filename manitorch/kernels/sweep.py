"""Normalized correlation with small templates, fused with finding peaks. Twin: ``scenes.sweep``.

A band of rows is read as one long row, so that every loop is long and has a unit stride.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch

_BAND_PIXELS, _LEAST_ROWS = 8192, 16  # a band stays in the second cache, and overlaps others little
_PIECE = 1024  # pixels whose sums stay in the first


def peak_templates(planes: Tensor, templates: Any, floor: float, flat: float, slots: int) -> Tensor:
    height, width = (side - templates.masks.shape[1] - 1 for side in planes.shape[1:])
    which = planes.new_full((height, width, slots), -1, dtype=torch.int32)
    work = width * templates.values.numel() // 64
    launch(sweep_rows, height, work, planes, templates.values, templates.masks, floor, flat, which)
    return which


@kernel
def _taps(values: ndarray, mask: ndarray, pitch: int, plane: int) -> tuple[ndarray, ndarray]:
    """Where a template reads and by what it multiplies, filled up to a multiple of eight."""
    offsets, factors, count = (
        np.zeros(values.size + 8, np.int64),
        np.zeros(values.size + 8, float32),
        0,
    )
    for c in range(len(values)):
        for y in range(len(mask)):
            for x in range(len(mask)):
                if mask[y, x]:
                    offsets[count], factors[count] = c * plane + y * pitch + x, values[c, y, x]
                    count += 1
    return offsets[: (count + 7) // 8 * 8], factors


@kernel
def _runs(mask: ndarray, pitch: int) -> tuple[ndarray, int]:
    """The starts and ends of a mask's stretches, filled up to a multiple of four, and its area."""
    ends, count, area = np.zeros(mask.size + len(mask) + 4, np.int64), 0, 0
    for y in range(len(mask)):
        inside = False
        for x in range(len(mask) + 1):
            if inside != (x < len(mask) and mask[y, x]):
                ends[count], count, inside = y * pitch + x, count + 1, not inside
            area += inside
    return ends[: (count + 3) // 4 * 4], area


@kernel
def _correlate(band: ndarray, offsets: ndarray, factors: ndarray, dots: ndarray) -> None:
    dots[:] = 0
    for t in range(0, len(offsets), 8):
        a, b, c, d = (
            band[offsets[t] :],
            band[offsets[t + 1] :],
            band[offsets[t + 2] :],
            band[offsets[t + 3] :],
        )
        e, f, g, h = (
            band[offsets[t + 4] :],
            band[offsets[t + 5] :],
            band[offsets[t + 6] :],
            band[offsets[t + 7] :],
        )
        w0, w1, w2, w3 = factors[t], factors[t + 1], factors[t + 2], factors[t + 3]
        w4, w5, w6, w7 = factors[t + 4], factors[t + 5], factors[t + 6], factors[t + 7]
        for i in range(len(dots)):
            near = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i]
            dots[i] += near + w4 * e[i] + w5 * f[i] + w6 * g[i] + w7 * h[i]


@kernel
def _sum_within(running: ndarray, ends: ndarray, sums: ndarray) -> None:
    sums[:] = 0
    for t in range(0, len(ends), 4):
        a, b = running[ends[t] :], running[ends[t + 1] :]
        c, d = running[ends[t + 2] :], running[ends[t + 3] :]
        for i in range(len(sums)):
            sums[i] += (b[i] - a[i]) + (d[i] - c[i])


@kernel
def _score(
    band: ndarray,
    running: ndarray,
    values: ndarray,
    mask: ndarray,
    pitch: int,
    flat: float,
    scores: ndarray,
) -> None:
    """Write each correlation times its size, which ranks alike and needs no root."""
    offsets, factors = _taps(values, mask, pitch, band.shape[1])
    ends, area = _runs(mask, pitch)
    sums, spreads, pixels = np.empty(_PIECE), np.empty(_PIECE), band.reshape(band.size)
    for first in range(0, len(scores), _PIECE):
        own = scores[first : first + _PIECE]
        _correlate(pixels[first:], offsets, factors, own)
        _sum_within(running[-1, first:], ends, spreads[: len(own)])
        for c in range(len(band)):
            _sum_within(running[c, first:], ends, sums[: len(own)])
            share = (1 + flat) / area
            for i in range(len(own)):
                spreads[i] -= sums[i] * sums[i] * share
        noise = 1e-14 * running[-1, first + len(own) + ends.max() - 1]
        for i in range(len(own)):
            own[i] = (
                own[i] * abs(own[i]) / float32(spreads[i]) if spreads[i] > noise else float32(0)
            )


@kernel
def sweep_rows(
    start: int,
    stop: int,
    planes: ndarray,
    values: ndarray,
    masks: ndarray,
    floor: float,
    flat: float,
    which: ndarray,
) -> None:
    """Write to the slots of ``which`` the best templates that peak at each of its pixels."""
    channels, pitch, side, width = len(planes), planes.shape[2], masks.shape[1], which.shape[1]
    bands = -(-(stop - start) // max(_BAND_PIXELS // pitch, _LEAST_ROWS))
    for number in range(bands):
        top = start + (stop - start) * number // bands
        rows = start + (stop - start) * (number + 1) // bands - top
        length = (rows + side + 1) * pitch
        band, running = np.empty((channels, length), float32), np.zeros((channels + 1, length + 1))
        for c in range(channels):
            plane, total, squares = planes[c].reshape(planes[c].size)[top * pitch :], 0.0, 0.0
            for i in range(length):
                band[c, i] = plane[i]
                total, squares = total + plane[i], squares + np.float64(plane[i]) ** 2
                running[c, i + 1] = total
                running[-1, i + 1] += squares
        scores = np.empty((rows + 1) * pitch + width + 2, float32)
        least = float32(floor * abs(floor))
        best = np.full((rows, width, which.shape[2]), least)
        for t in range(len(masks)):
            _score(band, running, values[t], masks[t], pitch, flat**2, scores)
            for y in range(rows):
                up, here, down = (
                    scores[y * pitch :],
                    scores[(y + 1) * pitch :],
                    scores[(y + 2) * pitch :],
                )
                for x in range(width):
                    score = here[x + 1]
                    if score > least and score >= max(
                        here[x],
                        here[x + 2],
                        up[x],
                        up[x + 1],
                        up[x + 2],
                        down[x],
                        down[x + 1],
                        down[x + 2],
                    ):
                        slot = best[y, x].argmin()
                        if score > best[y, x, slot]:
                            best[y, x, slot], which[top + y, x, slot] = score, t
