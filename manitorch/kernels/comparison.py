"""Views against crops. Torch reference: ``objects.comparison.normal_equations``.

Only the box around a view's silhouette is worked on. Each plane of it is one flat row, with a
margin of zeros all round, so that each step is one long loop. Indices are unsigned, which spares
Numba's check for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int32, int64, ndarray, uint64
from torch import Tensor

from manitorch.kernels.launch import kernel, launch, with_arrays

_PLANES = 8  # as in ``render.pinhole``
_COLORS, _DEPTH = 4, 7
_UNKNOWNS = _PLANES - 1  # of the light, for each channel
_PARAMETERS = 6

# Pixels past the silhouette's box.
_NARROW_REACH = 2  # of the blurred view
_GRADIENT_REACH = 3  # of its gradient
_WIDE_REACH = 5  # of what the gradient of the detail reads
_MARGIN = _WIDE_REACH + 1  # rows above and below
_GAP = _WIDE_REACH + _NARROW_REACH  # columns between one row and the next

# The planes of a target: three of detail, and these.
_MASK, _MASK_WEIGHTS, _DETAIL_WEIGHTS = 3, 4, 5
_TARGET_PLANES = 6

Span = tuple[uint64, uint64]  # a range of indices
Row = tuple[float, float, float, float, float, float]  # an entry for each parameter


class Box(NamedTuple):
    """The pixels that a view covers lie in it. Its right and bottom are excluded."""

    left: int
    top: int
    right: int
    bottom: int
    stride: int  # from one row of its planes to the next


def normal_equations(
    index: Tensor,
    depth: Tensor,
    attributes: Tensor,
    views: Any,
    targets: Any,
    target_indices: Tensor,
    settings: Any,
) -> Tensor:
    equations = attributes.new_empty(len(index), 1 + _PARAMETERS, 1 + _PARAMETERS)
    arguments = (with_arrays(views), with_arrays(targets), target_indices, settings, equations)
    launch(
        _compare_rows, len(index), 64 * index.shape[1] ** 2, index, depth, attributes, *arguments
    )
    return equations


@kernel
def _compare_rows(
    start: int,
    stop: int,
    index: ndarray,
    depth: ndarray,
    attributes: ndarray,
    views: Any,
    targets: Any,
    target_indices: ndarray,
    settings: Any,
    equations: ndarray,
) -> None:
    side, dtype = index.shape[1], attributes.dtype
    length = (side + 2 * _MARGIN) * (side + _GAP)
    planes, blurred = np.empty((_PLANES, length), dtype), np.empty((_PLANES, length), dtype)
    crop, work = np.empty((_TARGET_PLANES, length), dtype), np.empty((4, length), dtype)
    light = np.empty((_UNKNOWNS, _UNKNOWNS + 3))
    for view in range(start, stop):
        target, faces = target_indices[view], attributes[views.labels[view]]
        box = _box_around(depth[view])
        for scratch in (planes, blurred, crop, work):
            _clear(scratch, _span(box, _MARGIN)[1])
        _shade(index[view], depth[view], faces, views, view, settings.depth_offset, box, planes)
        _copy_target(targets, target, box, crop)
        _blur_narrowly(planes, settings.narrow, box, side, work[0], blurred)
        inner = _weigh_by_coverage(blurred[0], settings, box, crop[_DETAIL_WEIGHTS])
        around = inner[0] - uint64(box.stride), inner[1] + uint64(box.stride)
        # From here on, ``planes`` hold the detail.
        _band_pass(blurred, settings, box.stride, around, work, planes)
        mismatch = _color_mismatch(blurred, crop, inner, targets.color[target], settings)
        explained = _fit_light(planes, crop, inner, settings.ridge, work[0], light)
        _predict(planes, light, around, work[1:])
        cost = _silhouette_cost(blurred[0], crop, box, targets, target)
        cost += settings.detail_weight * (targets.energy[target] - explained)
        equations[view, 0, 0] = cost + settings.color_weight * mismatch
        _sum_equations(blurred, work[1:], crop, box, side, views, view, settings, equations[view])


@kernel
def _box_around(depth: ndarray) -> Box:
    side, depths = int32(len(depth)), depth.ravel()
    left, top, right, bottom = side, side, int32(0), int32(0)
    for i in range(len(depths)):
        row, column = _row_and_column(i, side)
        is_covered = depths[i] < np.inf
        left, top = min(left, column if is_covered else side), min(top, row if is_covered else side)
        right = max(right, int32(column + 1) if is_covered else int32(0))
        bottom = max(bottom, int32(row + 1) if is_covered else int32(0))
    left, top = min(left, right), min(top, bottom)  # a view may be empty
    return Box(int(left), int(top), int(right), int(bottom), int(right - left) + _GAP)


@kernel
def _row_and_column(i: int, stride: int) -> tuple[int32, int32]:
    """``divmod`` by a product, since integer division cannot be vectorized."""
    row = int32((float32(int32(i)) + float32(0.5)) * float32(1 / stride))
    return row, int32(i - row * stride)


@kernel
def _position(box: Box, row: int, column: int) -> uint64:
    """The index of a crop's pixel in the box's planes."""
    return uint64((row - box.top + _MARGIN) * box.stride + column - box.left + _GRADIENT_REACH)


@kernel
def _span(box: Box, reach: int) -> Span:
    """The range of indices of the box's rows, with ``reach`` more on either side."""
    first, last = _MARGIN - reach, _MARGIN + box.bottom - box.top + reach
    return uint64(first * box.stride), uint64(last * box.stride)


@kernel
def _clear(planes: ndarray, length: uint64) -> None:
    for plane in range(len(planes)):
        for i in range(length):
            planes[plane, i] = 0


@kernel
def _shade(
    index: ndarray,
    depth: ndarray,
    faces: ndarray,
    views: Any,
    view: int,
    depth_offset: float,
    box: Box,
    planes: ndarray,
) -> None:
    """The normals stay in the mesh's frame, since the fit of the light absorbs any rotation."""
    kind, side, matrix = planes.dtype.type, len(index), views.rotations[view]
    ray_step, middle = kind(views.half_widths[view] * 2 / side), kind((side - 1) / 2)
    for row in range(uint64(box.top), uint64(box.bottom)):
        ray_y = (kind(row) - middle) * ray_step
        i = _position(box, int(row), box.left)
        for column in range(uint64(box.left), uint64(box.right)):
            face = uint64(index[row, column])
            if face != len(faces) - 1:
                ray_x = (kind(column) - middle) * ray_step
                along_ray = kind(0)
                for axis in range(3):
                    ray = matrix[0, axis] * ray_x + matrix[1, axis] * ray_y + matrix[2, axis]
                    along_ray += faces[face, 1 + axis] * ray
                sign = kind(-1) if along_ray >= 0 else kind(1)
                planes[0, i] = 1
                for axis in range(3):
                    planes[1 + axis, i] = sign * faces[face, 1 + axis]
                    planes[_COLORS + axis, i] = faces[face, _COLORS + axis]
                planes[_DEPTH, i] = depth[row, column] - kind(depth_offset)
            i += uint64(1)


@kernel
def _copy_image(image: ndarray, box: Box, plane: ndarray) -> None:
    side, reach = len(image), _GRADIENT_REACH
    left, right = max(box.left - reach, 0), min(box.right + reach, side)
    for row in range(max(box.top - reach, 0), min(box.bottom + reach, side)):
        first = _position(box, row, left)
        for k in range(uint64(right - left)):
            plane[first + k] = image[uint64(row), uint64(left) + k]


@kernel
def _copy_target(targets: Any, target: int, box: Box, crop: ndarray) -> None:
    for channel in range(3):
        _copy_image(targets.detail[target, channel], box, crop[channel])
    _copy_image(targets.mask[target, 0], box, crop[_MASK])
    _copy_image(targets.mask_weights[target, 0], box, crop[_MASK_WEIGHTS])
    _copy_image(targets.detail_weights[target, 0], box, crop[_DETAIL_WEIGHTS])


@kernel
def _filter(source: ndarray, taps: Any, step: int, span: Span, out: ndarray) -> None:
    kind, one, two = out.dtype.type, uint64(step), uint64(2 * step)
    centre, near, far = kind(taps[0]), kind(taps[1]), kind(taps[2])
    for i in range(*span):
        nearer, farther = source[i - one] + source[i + one], source[i - two] + source[i + two]
        out[i] = centre * source[i] + near * nearer + far * farther


@kernel
def _blur_narrowly(
    planes: ndarray, taps: Any, box: Box, side: int, work: ndarray, blurred: ndarray
) -> None:
    reach = _NARROW_REACH
    for plane in range(_PLANES):
        _filter(planes[plane], taps, 1, _span(box, 0), work)
        _filter(work, taps, box.stride, _span(box, reach), blurred[plane])
    # The wide blur sees zeros past the crop's border.
    if min(box.left, box.top) < reach or max(box.right, box.bottom) > side - reach:
        for row in range(box.top - reach, box.bottom + reach):
            for column in range(box.left - reach, box.right + reach):
                if min(row, column) < 0 or max(row, column) >= side:
                    for plane in range(_PLANES):
                        blurred[plane, _position(box, row, column)] = 0


@kernel
def _weigh_by_coverage(coverage: ndarray, settings: Any, box: Box, weights: ndarray) -> Span:
    """Fade the detail's weights where the view ends, and return the span of those that are left.

    They lie within the box, since the blur takes less than ``min_coverage`` out of it.
    """
    kind = weights.dtype.type
    low = kind(settings.min_coverage)
    slope = kind(1 / (settings.full_coverage - settings.min_coverage))
    for i in range(*_span(box, _GRADIENT_REACH)):
        weights[i] *= min(max((coverage[i] - low) * slope, kind(0)), kind(1))
    first, last = _span(box, 0)
    while first < last and weights[first] == 0:
        first += uint64(1)
    while first < last and weights[last - uint64(1)] == 0:
        last -= uint64(1)
    return first, last


@kernel
def _band_pass(
    blurred: ndarray, settings: Any, stride: int, span: Span, work: ndarray, detail: ndarray
) -> None:
    """Write the detail of all planes but the coverage."""
    kind, (first, last), reach = blurred.dtype.type, span, uint64(_WIDE_REACH - 1)
    columns, wide, narrow_gains, wide_gains = work[0], work[1], work[2], work[3]
    for plane in range(_PLANES):
        narrow = blurred[plane]
        _filter(narrow, settings.wide, 2 * stride, (first - reach, last + reach), columns)
        _filter(columns, settings.wide, 2, span, wide)
        if plane == 0:
            for i in range(first, last):
                narrow_gains[i] = kind(1) / max(narrow[i], kind(settings.min_divisor))
                wide_gains[i] = kind(1) / max(wide[i], kind(settings.min_divisor))
        else:
            for i in range(first, last):
                detail[plane, i] = narrow[i] * narrow_gains[i] - wide[i] * wide_gains[i]


@kernel
def _dot(first: ndarray, second: ndarray, span: Span) -> float:
    total = first.dtype.type(0)
    for i in range(*span):
        total += first[i] * second[i]
    return total


@kernel
def _color_mismatch(
    blurred: ndarray, crop: ndarray, span: Span, color: ndarray, settings: Any
) -> float:
    kind = blurred.dtype.type
    red = green = blue = kind(0)
    for i in range(*span):
        weight = crop[_DETAIL_WEIGHTS, i] / max(blurred[0, i], kind(settings.min_divisor))
        red += weight * blurred[_COLORS, i]
        green += weight * blurred[_COLORS + 1, i]
        blue += weight * blurred[_COLORS + 2, i]
    cross = (green * color[2] - blue * color[1]) ** 2
    cross += (blue * color[0] - red * color[2]) ** 2
    cross += (red * color[1] - green * color[0]) ** 2
    return cross / (red**2 + green**2 + blue**2 + settings.dark**2)


@kernel
def _fit_light(
    detail: ndarray, crop: ndarray, span: Span, ridge: float, weighted: ndarray, system: ndarray
) -> float:
    """Leave the fit in the last three columns of ``system``, and return the energy it explains."""
    unknowns = len(system)
    for a in range(unknowns):
        for i in range(*span):
            weighted[i] = crop[_DETAIL_WEIGHTS, i] * detail[1 + a, i]
        for b in range(a, unknowns):
            system[a, b] = _dot(weighted, detail[1 + b], span)
        for channel in range(3):
            system[a, unknowns + channel] = _dot(weighted, crop[channel], span)
        system[a, a] += ridge
    # Gaussian elimination on the upper triangle, and then back substitution.
    explained = 0.0
    for a in range(unknowns):
        system[a, a] = max(system[a, a], ridge)  # rounding may have left less
        for b in range(a + 1, unknowns):
            factor = system[a, b] / system[a, a]
            for c in range(b, unknowns + 3):
                system[b, c] -= factor * system[a, c]
        for c in range(unknowns, unknowns + 3):
            explained += system[a, c] ** 2 / system[a, a]
    for a in range(unknowns - 1, -1, -1):
        for c in range(unknowns, unknowns + 3):
            for b in range(a + 1, unknowns):
                system[a, c] -= system[a, b] * system[b, c]
            system[a, c] /= system[a, a]
    return explained


@kernel
def _predict(detail: ndarray, light: ndarray, span: Span, predicted: ndarray) -> None:
    """Write the three channels of the photograph's detail that the view explains."""
    kind = detail.dtype.type
    for channel in range(3):
        factors = light[:, _UNKNOWNS + channel]
        a, b, c, d = kind(factors[0]), kind(factors[1]), kind(factors[2]), kind(factors[3])
        e, f, g = kind(factors[4]), kind(factors[5]), kind(factors[6])
        for i in range(*span):
            by_normals = a * detail[1, i] + b * detail[2, i] + c * detail[3, i]
            by_colors = d * detail[4, i] + e * detail[5, i] + f * detail[6, i]
            predicted[channel, i] = by_normals + by_colors + g * detail[_DEPTH, i]


@kernel
def _silhouette_cost(
    coverage: ndarray, crop: ndarray, box: Box, targets: Any, target: int
) -> float:
    """The cost of an empty view, plus what the view changes within its box."""
    mask, weights = targets.mask[target].ravel(), targets.mask_weights[target].ravel()
    empty = change = coverage.dtype.type(0)
    for i in range(len(mask)):
        empty += weights[i] * mask[i] * mask[i]
    for i in range(*_span(box, _NARROW_REACH)):
        residual = coverage[i] - crop[_MASK, i]
        change += crop[_MASK_WEIGHTS, i] * coverage[i] * (residual - crop[_MASK, i])
    return empty + change


@kernel
def _add_gradient(
    sums: Any, image: ndarray, i: uint64, stride: uint64, wanted: float, weight: float
) -> Any:
    """Add a pixel's structure tensor, and its gradient times its residual.

    The central differences are not halved.
    """
    xx, xy, yy, xr, yr = sums
    dx, dy = image[i + uint64(1)] - image[i - uint64(1)], image[i + stride] - image[i - stride]
    wx, wy, residual = weight * dx, weight * dy, image[i] - wanted
    return xx + wx * dx, xy + wx * dy, yy + wy * dy, xr + wx * residual, yr + wy * residual


@kernel
def _motions(x: float, y: float, depth: float, camera: Any, zero: float, one: float) -> Any:
    """The two rows of ``render.pinhole.image_motion``, in image coordinates."""
    half_width, centre_x, centre_y = camera
    nearness = one - half_width * depth
    arm_x, arm_y = x - centre_x * nearness, y - centre_y * nearness
    ray_x, ray_y = x * half_width, y * half_width
    along_x = (-ray_x * arm_y, depth + ray_x * arm_x, -arm_y, nearness, zero, arm_x - ray_x * depth)
    along_y = (-depth - ray_y * arm_y, ray_y * arm_x, arm_x, zero, nearness, arm_y - ray_y * depth)
    return along_x, along_y


@kernel
def _add_motions(sums: Row, a: float, along_x: Row, b: float, along_y: Row) -> Row:
    """``sums + a * along_x + b * along_y``. A shift moves nothing along the other axis."""
    return (
        sums[0] + (a * along_x[0] + b * along_y[0]),
        sums[1] + (a * along_x[1] + b * along_y[1]),
        sums[2] + (a * along_x[2] + b * along_y[2]),
        sums[3] + a * along_x[3],
        sums[4] + b * along_y[4],
        sums[5] + (a * along_x[5] + b * along_y[5]),
    )


@kernel
def _add_hessian_row(sums: Row, row: int, tensor: Any, along_x: Row, along_y: Row) -> Row:
    (xx, xy, yy), x, y = tensor[:3], along_x[row], along_y[row]
    return _add_motions(sums, xx * x + xy * y, along_x, xy * x + yy * y, along_y)


@kernel
def _write_hessian_row(sums: Row, row: int, factor: float, equations: ndarray) -> None:
    for column in range(row + 1):
        equations[1 + row, 1 + column] = equations[1 + column, 1 + row] = factor * sums[column]


@kernel
def _sum_equations(
    blurred: ndarray,
    predicted: ndarray,
    crop: ndarray,
    box: Box,
    side: int,
    views: Any,
    view: int,
    settings: Any,
    equations: ndarray,
) -> None:
    """Write the gradient and the Hessian. The sums are tuples, so that they stay in registers."""
    kind, stride = blurred.dtype.type, uint64(box.stride)
    zero, one, step = kind(0), kind(1), kind(2 / side)
    first_x = kind((box.left - _GRADIENT_REACH + 0.5) * 2 / side - 1)
    first_y = kind((box.top - _MARGIN + 0.5) * 2 / side - 1)
    camera = views.half_widths[view], views.placements[view, 0], views.placements[view, 1]
    coverage, red, green, blue = blurred[0], predicted[0], predicted[1], predicted[2]
    gradient = h0 = h1 = h2 = h3 = h4 = h5 = (zero, zero, zero, zero, zero, zero)
    for i in range(*_span(box, _GRADIENT_REACH)):
        weight = crop[_DETAIL_WEIGHTS, i] * kind(settings.detail_weight)
        tensor = (zero, zero, zero, zero, zero)
        tensor = _add_gradient(tensor, coverage, i, stride, crop[_MASK, i], crop[_MASK_WEIGHTS, i])
        tensor = _add_gradient(tensor, red, i, stride, crop[0, i], weight)
        tensor = _add_gradient(tensor, green, i, stride, crop[1, i], weight)
        tensor = _add_gradient(tensor, blue, i, stride, crop[2, i], weight)
        row, column = _row_and_column(int64(i), box.stride)
        x, y = first_x + step * kind(column), first_y + step * kind(row)
        depth = blurred[_DEPTH, i] / max(coverage[i], kind(settings.min_divisor))
        along_x, along_y = _motions(x, y, depth, camera, zero, one)
        gradient = _add_motions(gradient, tensor[3], along_x, tensor[4], along_y)
        h0 = _add_hessian_row(h0, 0, tensor, along_x, along_y)
        h1 = _add_hessian_row(h1, 1, tensor, along_x, along_y)
        h2 = _add_hessian_row(h2, 2, tensor, along_x, along_y)
        h3 = _add_hessian_row(h3, 3, tensor, along_x, along_y)
        h4 = _add_hessian_row(h4, 4, tensor, along_x, along_y)
        h5 = _add_hessian_row(h5, 5, tensor, along_x, along_y)
    factor = side / 4  # turns image coordinates into pixels, and halves the doubled gradients
    for a in range(_PARAMETERS):
        equations[0, 1 + a] = equations[1 + a, 0] = -factor * gradient[a]
    _write_hessian_row(h0, 0, factor**2, equations)
    _write_hessian_row(h1, 1, factor**2, equations)
    _write_hessian_row(h2, 2, factor**2, equations)
    _write_hessian_row(h3, 3, factor**2, equations)
    _write_hessian_row(h4, 4, factor**2, equations)
    _write_hessian_row(h5, 5, factor**2, equations)
