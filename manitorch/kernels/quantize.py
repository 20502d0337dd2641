"""Rows as 8-bit integers, with what the rounding lost. Twin: ``search.bounds.quantize``."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def quantize(rows: Tensor) -> tuple[Tensor, ...]:
    levels = rows.new_empty(rows.shape, dtype=torch.int8)
    measures = rows.new_empty(len(rows), 3)
    launch(quantize_rows, len(rows), rows.shape[1], rows, levels, measures)
    return levels, *measures.T.contiguous()


@kernel
def _peak(row: ndarray, bits: ndarray) -> np.float32:
    """The largest magnitude. Floats order like their bits, and integer maxima vectorize."""
    top = np.int32(0)
    for i in range(len(row)):
        top = max(top, np.int32(bits[i] & np.int32(0x7FFFFFFF)))
    return np.int32(top).view(np.float32)


@kernel
def quantize_rows(start: int, stop: int, rows: ndarray, levels: ndarray, measures: ndarray) -> None:
    """Write ``levels``, and in ``measures`` each float32 row's step, norm and rounding error."""
    bits = rows.view(np.int32)
    for r in range(start, stop):
        row, out = rows[r], levels[r]
        step = np.float32(max(_peak(row, bits[r]) / 127, 1e-30))
        inverse = np.float32(1) / step
        energy = lost = np.float32(0)
        for i in range(len(row)):
            scaled = row[i] * inverse
            level = np.rint(scaled)
            out[i] = np.int8(np.int32(level))
            energy += scaled * scaled
            lost += (scaled - level) * (scaled - level)
        measures[r, 0] = step
        measures[r, 1], measures[r, 2] = step * math.sqrt(energy), step * math.sqrt(lost)
