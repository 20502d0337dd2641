"""Pixel-aligned copies of a pattern, as in a screenshot, upright or rotated by right angles.

A coarse-to-fine search blurs the surroundings into the pattern, which can hide a faint one. This
search blurs nothing and tries every position, so it cannot lose a copy. It is a sequential
similarity test (Barnea and Silverman): a position is dropped at its first pixel that differs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.geometry.warps import Similarity
from manitorch.kernels.dispatch import with_kernel
from manitorch.scenes.pattern import PatternImage
from manitorch.scenes.poses import SHIFTS, PoseSpace, make_poses

_TEST_PIXELS = 64  # few positions pass this many by chance, and those are then scored in full
_TOLERANCE = 0.05  # fraction of a copy's contrast by which one of its pixels may differ
_DENSE_TESTS = 4  # the torch reference makes these everywhere, and the rest only where they pass
_ANGLE_ROUNDING = 1e-5  # in right angles


class CopyTemplates(NamedTuple):
    """The pixels of a pattern's mask, at each of the ``T`` right angles that the search allows.

    Pixels are given by row and column. The position of a copy is the first pixel of its box.

    Attributes:
        poses: ``(T, d)``, for a copy at position zero.
        sizes: the height and width of each box.
        pixels: ``(T, 2, n)``, within the box.
        values: ``(C, n)``, of zero mean and unit norm.
        channel: the one with the most contrast, which the tests read.
        test_pixels: for each angle the darkest pixel, the brightest, and the others to test.
        test_values: their values, scaled so that the first two are 0 and 1.
    """

    poses: Tensor
    sizes: list[list[int]]
    pixels: Tensor
    values: Tensor
    channel: int
    test_pixels: Tensor
    test_values: Tensor


def make_copy_templates(
    pattern: PatternImage, pivot: Tensor, space: PoseSpace
) -> CopyTemplates | None:
    """``None`` if the ranges of angle and scale allow no pixel-aligned copy."""
    bounds = space.domain.bounds
    min_scale, max_scale = bounds.get("scale", (1, 1))
    low, high = (angle / (math.pi / 2) for angle in bounds.get("angle", (0, 0)))
    quarters = range(math.ceil(low - _ANGLE_ROUNDING), math.floor(high + _ANGLE_ROUNDING) + 1)
    if not quarters or not min_scale <= 1 <= max_scale:
        return None
    # Of equal scores the first wins, so a symmetric pattern is reported upright.
    angles = pivot.new_tensor(sorted(quarters, key=abs)[:4]) * (math.pi / 2)
    rotations = Similarity(["angle"]).matrices(angles[:, None])[:, :2, :2].round()

    size = pivot.new_tensor(pattern.weights.shape[::-1])
    rotated_sizes = rotations.abs() @ size
    centres = (rotated_sizes - 1) / 2
    from_centre = pattern.weights.nonzero().flip(1) - (size - 1) / 2
    pixels = (rotations @ from_centre.T + centres[..., None]).flip(1).int()
    x, y = (rotations @ pivot + centres).T

    values = pattern.values[:, pattern.weights > 0]
    channel = int((values.amax(1) - values.amin(1)).argmax())
    tested = _choose_tests(pattern, values[channel])
    test_values = values[channel, tested] - values[channel, tested[0]]
    return CopyTemplates(
        poses=make_poses(space.warp, angle=angles, shift_x=x, shift_y=y),
        sizes=rotated_sizes.flip(1).long().tolist(),
        pixels=pixels,
        values=values / float(values.double().norm()),
        channel=channel,
        test_pixels=pixels[..., tested].long(),
        test_values=test_values / test_values[1],
    )


def find_copies(
    planes: Tensor, templates: CopyTemplates, space: PoseSpace
) -> tuple[Tensor, Tensor]:
    """The pose and score of each copy in a ``(C, H, W)`` scene, whatever its gain and offset."""
    found = _passing_positions(planes[templates.channel], templates, _TOLERANCE)
    if not len(found):
        return templates.poses[:0], templates.poses[:0, 0]
    indices, rows, columns = found.unbind(1)
    poses = templates.poses[indices]
    for name, position in zip(SHIFTS, (columns, rows), strict=True):
        poses[:, space.warp.names.index(name)] += position
    # Bilinear sampling would round the positions, and let in a trace of the surroundings.
    scores = poses.new_empty(len(found))
    for part in chunking.chunks(len(found), 4 * templates.values.numel(), planes.device):
        pixels = templates.pixels[indices[part]] + found[part, 1:, None]
        windows = planes[:, pixels[:, 0], pixels[:, 1]].to(devices.sum_type(scores))
        windows -= windows.mean(2, keepdim=True)
        products = (windows * templates.values[:, None]).sum((0, 2))
        scores[part] = products * windows.square().sum((0, 2)).rsqrt()
    return poses, scores


def _choose_tests(pattern: PatternImage, values: Tensor) -> Tensor:
    """The indices of the pixels to test, among the ``(n,)`` values within the mask."""
    others = pattern.importance_weights(_TEST_PIXELS)[pattern.weights.flatten() > 0].nonzero()[:, 0]
    # Neighbours fail together, so a shuffled order drops a position sooner.
    order = torch.randperm(len(others), generator=torch.Generator().manual_seed(0))
    return torch.cat([values.argmin()[None], values.argmax()[None], others[order]])


@with_kernel("copies.passing_positions")
def _passing_positions(plane: Tensor, templates: CopyTemplates, tolerance: float) -> Tensor:
    """The ``(N, 3)`` template, row and column of each position that passes every test, sorted."""
    height, width = plane.shape
    values = plane.flatten()
    offsets = templates.test_pixels[:, 0] * width + templates.test_pixels[:, 1]

    def passes(starts: Tensor, test_offsets: Tensor) -> Tensor:
        """Makes the first ``(k, ...)`` tests, at ``(...)`` indices of the flattened plane."""
        windows = values[starts + test_offsets].float().movedim(0, -1)
        windows = windows - windows[..., :1]
        contrasts = windows[..., 1:2]
        errors = windows.addcmul(contrasts, templates.test_values[: len(test_offsets)], value=-1)
        return errors.abs_().amax(-1) < tolerance * contrasts[..., 0]

    is_candidate = plane.new_zeros(len(offsets), height, width, dtype=torch.bool)
    for index, (box_height, box_width) in enumerate(templates.sizes):
        row_starts = torch.arange(max(height - box_height + 1, 0), device=plane.device) * width
        columns = torch.arange(max(width - box_width + 1, 0), device=plane.device)
        first_offsets = offsets[index, : 2 + _DENSE_TESTS, None, None]
        results = is_candidate[index, : len(row_starts), : len(columns)]
        for part in chunking.chunks(len(row_starts), len(first_offsets) * width, plane.device):
            results[part] = passes(row_starts[part, None] + columns, first_offsets)
    found = is_candidate.nonzero()
    indices, rows, columns = found.unbind(1)
    is_passing = [
        passes(rows[part] * width + columns[part], offsets[indices[part]].T)
        for part in chunking.chunks(len(found), offsets.shape[1], plane.device)
    ]
    return found[chunking.concat(is_passing)]
