"""A z-buffer over a batch of views. Twin: the ``"torch"`` back end of ``render.visibility``."""

import math

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import strict_kernel

_NARROW = 4  # columns; a wider box is worth trimming row by row
_SLACK = 0.05  # samples, for the rounding of a trimmed span


@strict_kernel
def _crossing(xa: float, ya: float, xb: float, yb: float) -> tuple[float, float]:
    """Where an edge meets the row ``y = 0``, as an interval that is empty if it does not."""
    if ya * yb > 0:
        return math.inf, -math.inf
    if abs(ya - yb) < 1e-2:
        return min(xa, xb), max(xa, xb)
    x = xa + (xb - xa) * ya / (ya - yb)
    return x, x


# Strict rounding gives two faces exactly opposite weights on their shared edge: no cracks.
@strict_kernel
def rasterize(
    start: int, stop: int, points: ndarray, faces: ndarray, index: ndarray, depth: ndarray
) -> None:
    """Write the nearest face and its depth at each sample. Ties go to the lower face."""
    last = np.float32(index.shape[1] - 1)
    zero = np.float32(0)
    for view in range(start, stop):
        xs, ys, zs = points[view, 0], points[view, 1], points[view, 2]
        index[view], depth[view] = len(faces), math.inf
        for face in range(len(faces)):
            a, b, c = (
                np.uint64(faces[face, 0]),
                np.uint64(faces[face, 1]),
                np.uint64(faces[face, 2]),
            )
            xa, xb, xc = xs[a], xs[b], xs[c]
            left = max(np.ceil(min(xa, xb, xc)), zero)
            right = min(np.floor(max(xa, xb, xc)), last)
            top = max(np.ceil(min(ys[a], ys[b], ys[c])), zero)
            bottom = min(np.floor(max(ys[a], ys[b], ys[c])), last)
            if not ((left <= right) & (top <= bottom)):
                continue
            za, zb, zc = zs[a], zs[b], zs[c]
            for row in range(int(top), int(bottom) + 1):
                y = np.float32(row)
                ya, yb, yc = ys[a] - y, ys[b] - y, ys[c] - y
                begin, end = int(left), int(right)
                if end - begin >= _NARROW:
                    p, q = _crossing(xa, ya, xb, yb), _crossing(xb, yb, xc, yc)
                    r = _crossing(xc, yc, xa, ya)
                    begin = max(begin, math.ceil(min(p[0], q[0], r[0], right) - _SLACK))
                    end = min(end, math.floor(max(p[1], q[1], r[1], left) + _SLACK))
                i = np.uint64(row)
                for column in range(begin, end + 1):
                    x, j = np.float32(column), np.uint64(column)
                    wa = (xb - x) * yc - (xc - x) * yb
                    wb = (xc - x) * ya - (xa - x) * yc
                    wc = (xa - x) * yb - (xb - x) * ya
                    if (min(wa, wb, wc) >= 0) | (max(wa, wb, wc) <= 0):
                        z = (wa * za + wb * zb + wc * zc) / (wa + wb + wc)
                        if z < depth[view, i, j]:  # false for the NaN of a face seen edge-on
                            depth[view, i, j], index[view, i, j] = z, face
