"""A z-buffer over a batch of views.

The reference implementation is the ``"torch"`` back end of ``render.visibility``.
"""

import math

import numpy as np
from numpy import ndarray

from manitorch.kernels.launch import strict_kernel

_MIN_TRIMMED_WIDTH = 4  # columns; a wider bounding box is worth trimming row by row
_ROUNDING_MARGIN = 0.05  # samples, for the rounding of a trimmed span


@strict_kernel
def _edge_crossing(xa: float, ya: float, xb: float, yb: float) -> tuple[float, float]:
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
    start: int, stop: int, points: ndarray, meshes: ndarray, index: ndarray, depth: ndarray
) -> None:
    """Write the nearest face and its depth at each sample. Ties go to the lower index.

    ``meshes`` holds the faces of each view, or one set of faces for all.
    """
    last = np.float32(index.shape[1] - 1)
    zero = np.float32(0)
    for view in range(start, stop):
        xs, ys, zs = points[view, 0], points[view, 1], points[view, 2]
        faces = meshes[view % len(meshes)]
        index[view] = len(faces)
        depth[view] = math.inf
        for face in range(len(faces)):
            # Unsigned indices spare Numba's check for negative ones.
            a = np.uint64(faces[face, 0])
            b = np.uint64(faces[face, 1])
            c = np.uint64(faces[face, 2])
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
                if end - begin >= _MIN_TRIMMED_WIDTH:
                    ab = _edge_crossing(xa, ya, xb, yb)
                    bc = _edge_crossing(xb, yb, xc, yc)
                    ca = _edge_crossing(xc, yc, xa, ya)
                    begin = max(
                        begin, math.ceil(min(ab[0], bc[0], ca[0], right) - _ROUNDING_MARGIN)
                    )
                    end = min(end, math.floor(max(ab[1], bc[1], ca[1], left) + _ROUNDING_MARGIN))
                i = np.uint64(row)
                for column in range(begin, end + 1):
                    x = np.float32(column)
                    j = np.uint64(column)
                    # The barycentric weights of the corners, before normalization.
                    wa = (xb - x) * yc - (xc - x) * yb
                    wb = (xc - x) * ya - (xa - x) * yc
                    wc = (xa - x) * yb - (xb - x) * ya
                    if (min(wa, wb, wc) >= 0) | (max(wa, wb, wc) <= 0):
                        z = (wa * za + wb * zb + wc * zc) / (wa + wb + wc)
                        if z < depth[view, i, j]:  # false for the NaN of a face seen edge-on
                            depth[view, i, j] = z
                            index[view, i, j] = face
