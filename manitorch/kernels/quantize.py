"""Symmetric 8-bit quantization. The reference implementation is ``search.bounds.quantize``."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def quantize(rows: Tensor) -> tuple[Tensor, ...]:
    codes = rows.new_empty(rows.shape, dtype=torch.int8)
    stats = rows.new_empty(len(rows), 3)
    launch(quantize_rows, len(rows), rows.shape[1], rows, codes, stats)
    return codes, *stats.T.contiguous()


@kernel
def _max_abs(bits: ndarray) -> np.float32:
    """Of float32 values given as int32. Magnitudes sort as their bits do, which vectorizes."""
    largest = np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & np.int32(0x7FFFFFFF)))
    return np.int32(largest).view(np.float32)


@kernel
def quantize_rows(start: int, stop: int, rows: ndarray, codes: ndarray, stats: ndarray) -> None:
    """Write ``codes``, and in ``stats`` each float32 row's scale, norm and error norm."""
    bits = rows.view(np.int32)
    for r in range(start, stop):
        row = rows[r]
        out = codes[r]
        scale = np.float32(max(_max_abs(bits[r]) / 127, 1e-30))
        inverse = np.float32(1) / scale
        energy = squared_error = np.float32(0)
        for i in range(len(row)):
            scaled = row[i] * inverse
            code = np.rint(scaled)
            out[i] = np.int8(np.int32(code))
            energy += scaled * scaled
            squared_error += (scaled - code) * (scaled - code)
        stats[r, 0] = scale
        stats[r, 1] = scale * math.sqrt(energy)
        stats[r, 2] = scale * math.sqrt(squared_error)
