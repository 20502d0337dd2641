"""Masking and normalization in one pass.

The reference implementation is ``metrics.normalization.Normalization.normalize_checked``.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.core.checks import require_finite
from manitorch.kernels.launch import kernel, launch


def normalize_checked(
    metric: Any, signals: Tensor, dtype: torch.dtype, name: str, first: int = 0
) -> Tensor:
    mask = metric.flat_mask(signals.shape[1:], signals.new_empty(0, dtype=torch.float64))
    raw = signals.reshape(len(signals), len(mask))
    rows = raw.new_empty(raw.shape, dtype=dtype)
    finite = raw.new_empty(len(raw), dtype=torch.bool)
    tolerances = metric.blank_threshold(raw.dtype), 2 * metric.resolution(dtype)
    options = (metric.zero_mean, *tolerances)
    launch(normalize_rows, len(raw), len(mask), raw, mask, *options, rows, finite)
    if not finite.all():
        require_finite(signals, name, first)
    return rows


@kernel
def _sum_and_energy(row: ndarray, mask: ndarray, scale: float, mean: float) -> tuple[float, float]:
    total = energy = 0.0
    for i in range(len(row)):
        value = (np.float64(row[i]) * scale - mean) * mask[i]
        total += value
        energy += value * value
    return total, energy


@kernel
def scale_to_unit(row: ndarray, unit_tolerance: float, out: ndarray) -> bool:
    """Write the row at unit norm, or unchanged if its energy is within the tolerance of 1.

    Returns ``False`` if the energy is too extreme for this to be accurate, or is not finite.
    """
    energy = 0.0
    for i in range(len(row)):
        energy += np.float64(row[i]) * np.float64(row[i])
    factor = row.dtype.type(1 / math.sqrt(energy) if abs(energy - 1) > unit_tolerance else 1.0)
    for i in range(len(row)):
        out[i] = row[i] * factor
    return 1e-60 < energy < 1e60


@kernel
def normalize_rows(
    start: int,
    stop: int,
    rows: ndarray,
    mask: ndarray,
    centre: bool,
    blank_threshold: float,
    unit_tolerance: float,
    out: ndarray,
    finite: ndarray,
) -> None:
    """Write normalized rows to ``out``. The ``mask`` holds float64 zeros and ones."""
    count = mask.sum()
    for r in range(start, stop):
        row = rows[r]
        result = out[r]
        if count == len(mask) and not centre and scale_to_unit(row, unit_tolerance, result):
            finite[r] = True
            continue
        scale = 1.0
        mean = 0.0
        total, energy = _sum_and_energy(row, mask, scale, mean)
        if not 1e-200 < energy < 1e200:  # float64 input whose squares overflow or underflow
            scale = 1 / max(np.abs(row * mask).max(), 1e-300)
            total, energy = _sum_and_energy(row, mask, scale, mean)
        finite[r] = math.isfinite(energy)
        gain = 1.0
        has_offset = centre and total**2 > count * unit_tolerance**2
        if scale != 1 or abs(energy - 1) > unit_tolerance or has_offset:
            blank_energy = 0.0
            if centre:
                blank_energy = energy * blank_threshold**2
                mean = total / count
                _, energy = _sum_and_energy(row, mask, scale, mean)
            gain = 1 / math.sqrt(energy) if energy > blank_energy else 0.0
        for i in range(len(row)):
            result[i] = (np.float64(row[i]) * scale - mean) * (gain * mask[i])
