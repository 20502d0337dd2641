"""One step down an image pyramid. Twin: ``scenes.pyramid.halved``."""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch


def halved(planes: Tensor, size: list[int]) -> Tensor:
    half = planes.new_empty(len(planes), *size, dtype=torch.float32)
    launch(halve_rows, size[0], len(planes) * size[1], planes, half)
    return half


@kernel
def halve_rows(start: int, stop: int, planes: ndarray, half: ndarray) -> None:
    """Write rows of ``half``, filtering down the columns and then along the row."""
    channels, height, width = planes.shape
    line = np.empty(width + 4, float32)
    inner = line[1:]
    for c in range(channels):
        for r in range(start, stop):
            a, b = planes[c, max(2 * r - 1, 0)], planes[c, min(2 * r, height - 1)]
            p, q = planes[c, min(2 * r + 1, height - 1)], planes[c, min(2 * r + 2, height - 1)]
            for i in range(width):
                middle = float32(b[i]) + float32(p[i])
                inner[i] = float32(a[i]) + float32(q[i]) + float32(3) * middle
            line[0], inner[width:] = inner[0], inner[width - 1]
            out = half[c, r]
            for i in range(len(out)):
                middle = line[2 * i + 1] + line[2 * i + 2]
                out[i] = (line[2 * i] + line[2 * i + 3] + float32(3) * middle) * float32(1 / 64)
