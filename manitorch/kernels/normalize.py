"""Masking and normalization in one pass. Twin: ``Normalization.normalize_checked``."""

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
    centre = metric.mode == "zncc"
    launch(normalize_rows, len(raw), len(mask), raw, mask, centre, *tolerances, rows, finite)
    if not finite.all():
        require_finite(signals, name, first)
    return rows


@kernel
def _moments(row: ndarray, keep: ndarray, scale: float, mean: float) -> tuple[float, float]:
    total, energy = 0.0, 0.0
    for i in range(len(row)):
        value = (np.float64(row[i]) * scale - mean) * keep[i]
        total += value
        energy += value * value
    return total, energy


@kernel
def scale_to_unit(row: ndarray, settled: float, out: ndarray) -> bool:
    """The usual case, at the speed of memory. False if the row's energy is not an ordinary one."""
    energy = 0.0
    for i in range(len(row)):
        energy += np.float64(row[i]) * np.float64(row[i])
    factor = row.dtype.type(1 / math.sqrt(energy) if abs(energy - 1) > settled else 1.0)
    for i in range(len(row)):
        out[i] = row[i] * factor
    return 1e-60 < energy < 1e60


@kernel
def normalize_rows(
    start: int,
    stop: int,
    rows: ndarray,
    keep: ndarray,
    centre: bool,
    noise: float,
    settled: float,
    out: ndarray,
    finite: ndarray,
) -> None:
    """Write unit rows to ``out``; ``keep`` is the mask as float64 zeros and ones."""
    count = keep.sum()
    for r in range(start, stop):
        row, result = rows[r], out[r]
        if count == len(keep) and not centre and scale_to_unit(row, settled, result):
            finite[r] = True
            continue
        scale, mean = 1.0, 0.0
        total, energy = _moments(row, keep, scale, mean)
        if not 1e-200 < energy < 1e200:  # float64 input whose squares leave the range
            scale = 1 / max(np.abs(row * keep).max(), 1e-300)
            total, energy = _moments(row, keep, scale, mean)
        finite[r] = math.isfinite(energy)
        gain = 1.0
        if scale != 1 or abs(energy - 1) > settled or (centre and total**2 > count * settled**2):
            floor = 0.0
            if centre:
                floor, mean = energy * noise**2, total / count
                _, energy = _moments(row, keep, scale, mean)
            gain = 1 / math.sqrt(energy) if energy > floor else 0.0
        for i in range(len(row)):
            result[i] = (np.float64(row[i]) * scale - mean) * (gain * keep[i])
