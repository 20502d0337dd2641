"""Warping fused with the Gauss-Newton sums, over only the pixels that the pattern covers.

Torch references: ``PatternModel.points`` and ``ManifoldModel.normal_equations``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.antialias import antialias, blur_variance
from manitorch.kernels.launch import kernel, launch
from manitorch.kernels.matrices import WarpTable, fill_jets, warp_table
from manitorch.kernels.sampling import sample_bilinear, sampling_scratch

# The outward normals of the octagon that bounds a pattern.
_NORMALS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1)], float)


class Pattern(NamedTuple):
    """A pattern, its warp and its metric, as the kernels take them."""

    planes: ndarray  # the bounding box of its values, with a border of zeros
    pivot: ndarray  # (x, y) within the planes
    outline: ndarray  # along each of ``_NORMALS``, how far its pixels reach from the pivot
    inverse_warp: WarpTable
    is_projective: bool
    scale_exponents: ndarray
    blur: Any  # ``render.antialias.Blur``
    blur_margin: int
    mask: ndarray  # (C, h, w) booleans on the canvas
    mask_count: float
    unit_norm: bool
    zero_mean: bool
    blank_energy: float  # relative to the mean's energy; a centred signal with less is blank


class Scratch(NamedTuple):
    """One thread's work space. The columns of the first three are the covered pixels."""

    indices: ndarray  # within the flat canvas
    samples: ndarray  # the warp, each of its partial derivatives, and the target
    coordinates: ndarray
    matrices: ndarray
    blurred: ndarray
    sampling: tuple[ndarray, ndarray]


def kernel_pattern(renderer: Any, metric: Any, blur: Any) -> Pattern:
    """From a ``PatternRenderer`` and the ``Metric`` of its signals."""
    planes = renderer.planes.numpy()
    rows, columns = np.nonzero(planes.any(0)) if planes.any() else np.zeros((2, 1), int)
    cropped = planes[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    border = renderer.margin + 1
    padded = np.zeros((len(planes), *(side + 2 * border for side in cropped.shape[1:])))
    padded[:, border:-border, border:-border] = cropped
    pivot = renderer.pivot.numpy().astype(np.float64) - renderer.margin
    mask = metric.flat_mask((len(planes), *renderer.size), renderer.planes).numpy() != 0
    return Pattern(
        planes=padded,
        pivot=pivot - (columns.min(), rows.min()) + border,
        outline=(_NORMALS[:, :1] * columns + _NORMALS[:, 1:] * rows).max(1) - _NORMALS @ pivot,
        inverse_warp=warp_table(renderer.warp, inverse=True),
        is_projective=renderer.warp.is_projective,
        scale_exponents=renderer.warp.scale_exponents.numpy().astype(np.float64),
        blur=blur,
        blur_margin=renderer.margin,
        mask=mask.reshape(-1, *renderer.size),
        mask_count=float(mask.sum()),
        unit_norm=metric.unit_norm,
        zero_mean=metric.zero_mean,
        blank_energy=max(float(np.finfo(planes.dtype).eps) ** 2, 1e-14),
    )


def points(model: Any, params: Tensor) -> Tensor:
    raw = params.new_zeros(len(params), model.length)
    launch(_render_rows, len(params), model.length, model.kernel_pattern, params, raw)
    return model.metric.normalize_checked(raw.unflatten(1, model.space.shape), raw.dtype, "pattern")


@kernel
def scratch_for(pattern: Pattern) -> Scratch:
    count, dimensions = pattern.mask.size, len(pattern.scale_exponents)
    return Scratch(
        np.empty(count, np.uint32),
        np.empty((dimensions + 2, count)),
        np.empty((5, count)),
        np.empty((dimensions + 1, 3, 3)),
        np.empty((4 if pattern.blur_margin else 0, *pattern.planes.shape)),
        sampling_scratch(pattern.planes, count),
    )


@kernel
def _list_covered(pattern: Pattern, channel: int, spread: int, first: int, scratch: Scratch) -> int:
    """List the unmasked pixels whose samples lie within ``spread`` of the outline, and count them.

    Their indices follow the ``first`` ones, and their centred x and y go to ``coordinates``.
    """
    height, width = pattern.mask.shape[1:]
    centre_x, centre_y = (width - 1) / 2, (height - 1) / 2
    inverse = scratch.matrices[0]
    if not math.isfinite(inverse.sum()):
        return 0
    lows, highs = scratch.coordinates[2, :height], scratch.coordinates[3, :height]
    lows[:], highs[:] = 0, width - 1
    # Each side of the outline is a half-plane on the canvas too: a x + b y + c >= 0.
    for side in range(len(_NORMALS)):
        normal_x, normal_y = _NORMALS[side, 0], _NORMALS[side, 1]
        reach = pattern.outline[side] + spread * (abs(normal_x) + abs(normal_y))
        a = reach * inverse[2, 0] - normal_x * inverse[0, 0] - normal_y * inverse[1, 0]
        b = reach * inverse[2, 1] - normal_x * inverse[0, 1] - normal_y * inverse[1, 1]
        c = reach * inverse[2, 2] - normal_x * inverse[0, 2] - normal_y * inverse[1, 2]
        a = a if abs(a) > 1e-12 else 1e-12
        slope, intercept = -b / a, centre_x + (b * centre_y - c) / a
        for row in range(height):
            crossing = intercept + slope * row
            lows[row] = crossing if a > 0 and crossing > lows[row] else lows[row]
            highs[row] = crossing if a < 0 and crossing < highs[row] else highs[row]
    indices, xs, ys = scratch.indices[first:], scratch.coordinates[0], scratch.coordinates[1]
    mask = pattern.mask.reshape(pattern.mask.size)
    count = np.uint64(0)
    for row in range(height):
        if lows[row] <= highs[row]:
            row_start = (channel * height + row) * width
            for column in range(math.ceil(lows[row]), math.floor(highs[row]) + 1):
                index = np.uint64(row_start + column)
                indices[count], xs[count], ys[count] = index, column - centre_x, row - centre_y
                count += np.uint64(mask[index])
    return int(np.int64(count))


@kernel
def _source_points(pattern: Pattern, count: int, scratch: Scratch) -> None:
    """Write where each listed pixel reads the planes to ``coordinates[2:4]``."""
    inverse, rows = scratch.matrices[0], scratch.coordinates
    (a, b, c), (d, e, f), (g, h, i) = inverse[0], inverse[1], inverse[2]
    pivot_x, pivot_y = pattern.pivot
    xs, ys, source_x, source_y = rows[0], rows[1], rows[2], rows[3]
    for k in range(count):
        inverse_depth = 1 / (g * xs[k] + h * ys[k] + i) if pattern.is_projective else 1.0
        source_x[k] = (a * xs[k] + b * ys[k] + c) * inverse_depth + pivot_x
        source_y[k] = (d * xs[k] + e * ys[k] + f) * inverse_depth + pivot_y


@kernel
def _chain_rule(pattern: Pattern, count: int, first: int, scratch: Scratch) -> None:
    """Turn the image gradients in ``coordinates[2:4]`` into derivatives by each parameter."""
    rows, matrices = scratch.coordinates, scratch.matrices
    xs, ys, by_x, by_y, by_depth = rows[0], rows[1], rows[2], rows[3], rows[4]
    if pattern.is_projective:  # first by each homogeneous coordinate of the source point
        (a, b, c), (d, e, f), (g, h, i) = matrices[0, 0], matrices[0, 1], matrices[0, 2]
        for k in range(count):
            x, y = xs[k], ys[k]
            depth = g * x + h * y + i
            by_x[k], by_y[k] = by_x[k] / depth, by_y[k] / depth
            by_depth[k] = -(by_x[k] * (a * x + b * y + c) + by_y[k] * (d * x + e * y + f)) / depth
    for row in range(1, len(matrices)):
        (a, b, c), (d, e, f), (g, h, i) = matrices[row, 0], matrices[row, 1], matrices[row, 2]
        derivatives = scratch.samples[row, first:]
        for k in range(count):
            x, y = xs[k], ys[k]
            derivatives[k] = by_x[k] * (a * x + b * y + c) + by_y[k] * (d * x + e * y + f)
        for k in range(count if pattern.is_projective else 0):
            derivatives[k] += by_depth[k] * (g * xs[k] + h * ys[k] + i)


@kernel
def _warp(pattern: Pattern, params: ndarray, with_jacobian: bool, scratch: Scratch) -> int:
    """Fill the ``indices`` and ``samples`` of the covered pixels, and count them."""
    fill_jets(pattern.inverse_warp, params, scratch.matrices)
    scale = 1.0
    for column, exponent in enumerate(pattern.scale_exponents):
        scale *= np.float64(params[column]) ** exponent if exponent else 1.0
    planes, spread = pattern.planes, 1
    is_blurred = (
        pattern.blur_margin > 0 and blur_variance(pattern.blur, scale) > pattern.blur.min_variance
    )
    if is_blurred:
        antialias(planes, pattern.blur, pattern.blur_margin, scale, scratch.blurred)
        planes, spread = scratch.blurred[0], 1 + pattern.blur_margin
    xs, ys, by_scale = scratch.coordinates[2], scratch.coordinates[3], scratch.coordinates[4]
    total = 0
    for channel in range(len(planes)):
        count = _list_covered(pattern, channel, spread, total, scratch)
        _source_points(pattern, count, scratch)
        values = scratch.samples[0, total : total + count]
        sample_bilinear(planes[channel], xs, ys, scratch.sampling, values, with_jacobian)
        if with_jacobian:
            _chain_rule(pattern, count, total, scratch)
        if with_jacobian and is_blurred:  # the blur itself changes with the scale
            _source_points(pattern, count, scratch)
            plane = scratch.blurred[1, channel]
            sample_bilinear(plane, xs, ys, scratch.sampling, by_scale[:count], False)
            for column, exponent in enumerate(pattern.scale_exponents):
                derivatives = scratch.samples[1 + column, total:]
                for k in range(count if exponent else 0):
                    derivatives[k] += by_scale[k] * (scale * exponent / params[column])
        total += count
    return total


@kernel
def _render_rows(start: int, stop: int, pattern: Pattern, params: ndarray, out: ndarray) -> None:
    scratch = scratch_for(pattern)
    for row in range(start, stop):
        for k in range(_warp(pattern, params[row], False, scratch)):
            out[row, scratch.indices[k]] = scratch.samples[0, k]


@kernel
def _dot(left: ndarray, right: ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@kernel
def normal_equations(
    pattern: Pattern,
    params: ndarray,
    target: ndarray,
    target_sum: float,
    target_energy: float,
    scratch: Scratch,
    out: ndarray,
) -> None:
    """Write the normal equations of the squared distance from ``target``, by inner products."""
    count = _warp(pattern, params, True, scratch)
    rows, size = scratch.samples, len(out)
    covered_target, indices = rows[size], scratch.indices
    for k in range(count):
        covered_target[k] = target[indices[k]]
    gram, cross, sums = np.empty((size, size)), np.empty(size), np.zeros(size)
    for a in range(size):
        if pattern.zero_mean:
            sums[a] = rows[a, :count].sum()
        # Rounding leaves even a centred target a small mean.
        cross[a] = _dot(rows[a], covered_target, count) - sums[a] * target_sum / pattern.mask_count
        for b in range(a + 1):
            product = _dot(rows[a], rows[b], count)
            gram[a, b] = gram[b, a] = product - sums[a] * sums[b] / pattern.mask_count
    unit_norm = pattern.unit_norm
    energy = gram[0, 0]
    gain = 1.0
    if unit_norm:
        is_blank = energy <= pattern.blank_energy * sums[0] ** 2 / pattern.mask_count
        gain = 0.0 if is_blank else 1 / math.sqrt(energy)
    out[0, 0] = max(target_energy + (1 if unit_norm else energy) - 2 * cross[0] * gain, 0.0)
    for a in range(1, size):
        # Normalization removes the part of each derivative that lies along the signal itself.
        along_signal = gram[0, a] * gain**2 if unit_norm else 0.0
        signal_term = along_signal * cross[0] if unit_norm else gram[0, a]
        out[0, a] = out[a, 0] = (signal_term - cross[a]) * gain
        for b in range(1, size):
            out[a, b] = (gram[a, b] - along_signal * gram[0, b]) * gain**2
