"""Views against crops. Torch reference: ``objects.comparison.normal_equations``.

An image is a flat row with a margin of zeros all round, so that each step is one loop over it.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch, with_arrays

_MARGIN = 4  # pixels: the reach of the wide blur
_PLANES = 8
_PARAMETERS = 6
_PACKED_ROWS = 22  # of scratch, with a column for each pixel that matters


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
    stride = side + _MARGIN
    length = (side + 2 * _MARGIN + 2) * stride
    planes = np.empty((_PLANES, length), dtype)
    narrow, wide = np.zeros_like(planes), np.zeros_like(planes)
    work = np.zeros(length, dtype)
    pixels = np.empty(side * side, np.uint64)
    packed = np.empty((_PACKED_ROWS, side * side), dtype)
    light = np.empty((_PLANES - 1, _PLANES + 2))
    for view in range(start, stop):
        target = target_indices[view]
        _shade(index[view], depth[view], attributes, views, view, settings.depth_offset, planes)
        for plane in range(_PLANES):
            _blur(planes[plane], settings.narrow, 1, side, work, narrow[plane])
            _blur(narrow[plane], settings.wide, 2, side, work, wide[plane])
        # From here on, ``narrow`` holds the blurred values and ``wide`` their detail.
        _divide_by_coverage(narrow, settings.min_divisor, work)
        _divide_by_coverage(wide, settings.min_divisor, work)
        for plane in range(1, _PLANES):
            values, detail = narrow[plane], wide[plane]
            for i in range(length):
                detail[i] = values[i] - detail[i]
        count = _pack_interior(narrow[0], wide, targets, target, settings, pixels, packed)
        mismatch = _color_mismatch(
            narrow, pixels, packed[-1], count, targets.color[target], settings
        )
        unexplained = targets.energy[target] - _fit_light(packed, count, settings.ridge, light)
        _predict(narrow[0], wide, light, planes)
        count, cost = _structure_tensors(planes, narrow[-1], targets, target, settings, packed)
        _sum_equations(packed, count, side, views, view, equations[view])
        cost += settings.detail_weight * unexplained + settings.color_weight * mismatch
        equations[view, 0, 0] = cost


@kernel
def _position(row: int, column: int, side: int) -> np.uint64:
    """A pixel's index. It is unsigned, which spares Numba's check for negative ones."""
    return np.uint64((row + _MARGIN + 1) * (side + _MARGIN) + column)


@kernel
def _shade(
    index: ndarray,
    depth: ndarray,
    attributes: ndarray,
    views: Any,
    view: int,
    depth_offset: float,
    planes: ndarray,
) -> None:
    side, faces, matrix = len(index), attributes[views.labels[view]], views.rotations[view]
    ray_step = views.half_widths[view] * 2 / side
    planes[:] = 0
    for row in range(side):
        ray_y = (row - (side - 1) / 2) * ray_step
        for column in range(side):
            face = np.uint64(index[row, column])
            if face == len(faces) - 1:
                continue
            x, y, z = faces[face, 1], faces[face, 2], faces[face, 3]
            normal_x = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z
            normal_y = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z
            normal_z = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z
            ray_x = (column - (side - 1) / 2) * ray_step
            if normal_x * ray_x + normal_y * ray_y + normal_z >= 0:
                normal_x, normal_y, normal_z = -normal_x, -normal_y, -normal_z
            i = _position(row, column, side)
            planes[0, i] = 1
            planes[1, i], planes[2, i], planes[3, i] = normal_x, normal_y, normal_z
            planes[4, i], planes[5, i], planes[6, i] = (
                faces[face, 4],
                faces[face, 5],
                faces[face, 6],
            )
            planes[7, i] = depth[row, column] - depth_offset


@kernel
def _filter(source: ndarray, taps: Any, step: int, first: int, last: int, out: ndarray) -> None:
    kind = out.dtype.type
    centre, near, far = kind(taps[0]), kind(taps[1]), kind(taps[2])
    a, b, c = source[first - 2 * step :], source[first - step :], source[first:]
    d, e, result = source[first + step :], source[first + 2 * step :], out[first:last]
    for i in range(len(result)):
        result[i] = centre * c[i] + near * (b[i] + d[i]) + far * (a[i] + e[i])


@kernel
def _blur(source: ndarray, taps: Any, spacing: int, side: int, work: ndarray, out: ndarray) -> None:
    stride = side + _MARGIN
    first, last = (_MARGIN + 1) * stride, (_MARGIN + 1 + side) * stride
    _filter(source, taps, spacing * stride, first, last, work)
    _filter(work, taps, spacing, first, last, out)
    for row in range(side):
        for column in range(side, stride):
            out[_position(row, column, side)] = 0


@kernel
def _divide_by_coverage(planes: ndarray, min_divisor: float, factors: ndarray) -> None:
    kind = planes.dtype.type
    coverage = planes[0]
    for i in range(len(factors)):
        factors[i] = kind(1) / max(coverage[i], kind(min_divisor))
    for plane in range(1, _PLANES):
        values = planes[plane]
        for i in range(len(factors)):
            values[i] *= factors[i]
    factors[:] = 0


@kernel
def _coverage_weight(coverage: float, settings: Any) -> float:
    span = settings.full_coverage - settings.min_coverage
    return min(max(coverage - settings.min_coverage, 0.0) / span, 1.0)


@kernel
def _dot(first: ndarray, second: ndarray, count: int) -> float:
    total = first.dtype.type(0)
    for i in range(count):
        total += first[i] * second[i]
    return total


@kernel
def _pack_interior(
    coverage: ndarray,
    detail: ndarray,
    targets: Any,
    target: int,
    settings: Any,
    pixels: ndarray,
    packed: ndarray,
) -> int:
    """List the ``pixels`` whose detail counts, and return how many there are.

    The last row of ``packed`` gets the roots of their weights. Times those, the first rows get the
    view's detail and then the photograph's.
    """
    unknowns, side = _PLANES - 1, targets.mask.shape[-1]
    weights, photograph = targets.detail_weights[target, 0], targets.detail[target]
    roots = packed[-1]
    count = 0
    for row in range(side):
        for column in range(side):
            i = _position(row, column, side)
            if weights[row, column] > 0 and coverage[i] > settings.min_coverage:
                root = np.sqrt(weights[row, column] * _coverage_weight(coverage[i], settings))
                pixels[count], roots[count] = i, root
                for channel in range(3):
                    packed[unknowns + channel, count] = root * photograph[channel, row, column]
                count += 1
    for plane in range(unknowns):
        values, weighted = detail[1 + plane], packed[plane]
        for k in range(count):
            weighted[k] = roots[k] * values[pixels[k]]
    return count


@kernel
def _color_mismatch(
    planes: ndarray, pixels: ndarray, roots: ndarray, count: int, color: ndarray, settings: Any
) -> float:
    red = green = blue = 0.0
    for k in range(count):
        weight, i = roots[k] * roots[k], pixels[k]
        red += weight * planes[4, i]
        green += weight * planes[5, i]
        blue += weight * planes[6, i]
    cross = (green * color[2] - blue * color[1]) ** 2
    cross += (blue * color[0] - red * color[2]) ** 2
    cross += (red * color[1] - green * color[0]) ** 2
    return cross / (red**2 + green**2 + blue**2 + settings.dark**2)


@kernel
def _fit_light(packed: ndarray, count: int, ridge: float, system: ndarray) -> float:
    """Leave the fit in the last three columns of ``system``, and return the energy it explains."""
    unknowns = len(system)
    for a in range(unknowns):
        for b in range(a, unknowns + 3):
            system[a, b] = _dot(packed[a], packed[b], count)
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
def _predict(coverage: ndarray, detail: ndarray, light: ndarray, images: ndarray) -> None:
    """Write the coverage and the three channels of the predicted detail to ``images``."""
    for i in range(len(coverage)):
        images[0, i] = coverage[i]
    for channel in range(3):
        predicted = images[1 + channel]
        predicted[:] = 0
        for plane in range(1, _PLANES):
            values, factor = detail[plane], images.dtype.type(light[plane - 1, channel - 3])
            for i in range(len(predicted)):
                predicted[i] += factor * values[i]


@kernel
def _structure_tensors(
    images: ndarray, depth: ndarray, targets: Any, target: int, settings: Any, packed: ndarray
) -> tuple[int, float]:
    """Pack the pixels that have a gradient. Returns their count and the silhouette's cost.

    The rows are a pixel's column, row and depth, its structure tensor, and its weighted gradient
    times its residual.
    """
    side = targets.mask.shape[-1]
    mask, mask_weights = targets.mask[target, 0], targets.mask_weights[target, 0]
    detail, detail_weights = targets.detail[target], targets.detail_weights[target, 0]
    one, stride = np.uint64(1), np.uint64(side + _MARGIN)
    count, cost = 0, 0.0
    for row in range(side):
        for column in range(side):
            i = _position(row, column, side)
            weight, residual = mask_weights[row, column], images[0, i] - mask[row, column]
            cost += weight * residual * residual
            dx = (images[0, i + one] - images[0, i - one]) / 2
            dy = (images[0, i + stride] - images[0, i - stride]) / 2
            has_detail = detail_weights[row, column] > 0 and images[0, i] > settings.min_coverage
            if dx == 0 and dy == 0 and not has_detail:
                continue
            xx, xy, yy = weight * dx * dx, weight * dx * dy, weight * dy * dy
            xr, yr = weight * dx * residual, weight * dy * residual
            if has_detail:
                weight = detail_weights[row, column] * _coverage_weight(images[0, i], settings)
                weight *= settings.detail_weight
                for channel in range(1, 4):
                    dx = (images[channel, i + one] - images[channel, i - one]) / 2
                    dy = (images[channel, i + stride] - images[channel, i - stride]) / 2
                    residual = images[channel, i] - detail[channel - 1, row, column]
                    xx += weight * dx * dx
                    xy += weight * dx * dy
                    yy += weight * dy * dy
                    xr += weight * dx * residual
                    yr += weight * dy * residual
            packed[0, count], packed[1, count], packed[2, count] = column, row, depth[i]
            packed[3, count], packed[4, count], packed[5, count] = xx, xy, yy
            packed[6, count], packed[7, count] = xr, yr
            count += 1
    return count, cost


@kernel
def _fill_motions(packed: ndarray, count: int, side: int, views: Any, view: int) -> None:
    """Write ``render.pinhole.image_motion``, in image coordinates, to rows 8 to 19."""
    kind = packed.dtype.type
    step, first, one = kind(2 / side), kind(1 / side - 1), kind(1)
    half_width = views.half_widths[view]
    centre_x, centre_y = views.placements[view, 0], views.placements[view, 1]
    along_x, along_y = packed[8:14], packed[14:20]
    for k in range(count):
        x, y, depth = first + step * packed[0, k], first + step * packed[1, k], packed[2, k]
        nearness = one - half_width * depth
        arm_x, arm_y = x - centre_x * nearness, y - centre_y * nearness
        ray_x, ray_y = x * half_width, y * half_width
        along_x[0, k], along_y[0, k] = -ray_x * arm_y, -depth - ray_y * arm_y
        along_x[1, k], along_y[1, k] = depth + ray_x * arm_x, ray_y * arm_x
        along_x[2, k], along_y[2, k] = -arm_y, arm_x
        along_x[3, k], along_y[3, k] = nearness, 0
        along_x[4, k], along_y[4, k] = 0, nearness
        along_x[5, k], along_y[5, k] = arm_x - ray_x * depth, arm_y - ray_y * depth


@kernel
def _sum_equations(
    packed: ndarray, count: int, side: int, views: Any, view: int, equations: ndarray
) -> None:
    """Write the gradient and the Hessian."""
    _fill_motions(packed, count, side, views, view)
    xx, xy, yy, xr, yr = packed[3], packed[4], packed[5], packed[6], packed[7]
    along_x, along_y, weighted_x, weighted_y = packed[8:14], packed[14:20], packed[20], packed[21]
    for a in range(_PARAMETERS):
        motion_x, motion_y = along_x[a], along_y[a]
        slope = _dot(motion_x, xr, count) + _dot(motion_y, yr, count)
        equations[0, 1 + a] = equations[1 + a, 0] = -slope * side / 2
        for k in range(count):
            weighted_x[k] = xx[k] * motion_x[k] + xy[k] * motion_y[k]
        for k in range(count):
            weighted_y[k] = xy[k] * motion_x[k] + yy[k] * motion_y[k]
        for b in range(a + 1):
            total = _dot(weighted_x, along_x[b], count) + _dot(weighted_y, along_y[b], count)
            equations[1 + a, 1 + b] = equations[1 + b, 1 + a] = total * (side / 2) ** 2
