"""Non-maximum suppression of poses, by the overlap of their patterns' warped masks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.box import Domain
from manitorch.geometry.warps import compose, linear_parts, transform_points
from manitorch.kernels.dispatch import with_kernel

_POINTS = 512  # sample points in a mask; they measure an overlap to about 0.01
_ROW_STRIDE = 2**24  # more than the grid cells in any row of a scene


class SuppressionRule(NamedTuple):
    """A pose suppresses its duplicates, and poses that it overlaps and outscores by the margins."""

    radius: float  # in the scene's pixels; poses farther apart are not compared
    duplicate_distance: float  # an RMS motion of the pattern's points
    max_overlap: float
    relative_margin: float = 0.0  # as a fraction of one minus the better score
    absolute_margin: float = 0.0
    point_count: int = _POINTS


class Shapes(NamedTuple):
    """The masks of ``K`` patterns. A pose's matrix maps points measured from its mask's pivot."""

    points: Tensor  # (K, 2, n) points that fill each mask evenly, from its pivot
    pivots: Tensor  # (K, 2), from the outer corner of the first pixel
    sizes: Tensor  # (K, 2) widths and heights
    areas: Tensor
    rms_radii: Tensor  # of the points
    offsets: Tensor  # where each mask starts in ``pixels``
    pixels: Tensor  # all the masks, flattened

    @classmethod
    def of(cls, masks: Sequence[Tensor], pivots: Sequence[Tensor]) -> "Shapes":
        """From ``(H, W)`` masks, and pivots that are measured from their centres."""
        sizes = torch.stack([pivots[0].new_tensor(mask.shape[::-1]) for mask in masks])
        corner_pivots = torch.stack(list(pivots)) + sizes / 2
        points = torch.stack([_fill_with_points(mask) for mask in masks]) - corner_pivots[..., None]
        pixel_counts = sizes.long().prod(1)
        return cls(
            points=points,
            pivots=corner_pivots,
            sizes=sizes,
            areas=torch.stack([mask.sum() for mask in masks]).float(),
            rms_radii=points.square().sum(1).mean(1).sqrt(),
            offsets=pixel_counts.cumsum(0) - pixel_counts,
            pixels=torch.cat([mask.flatten() for mask in masks]),
        )

    def overlaps(self, matrices: Tensor, labels: Tensor, pairs: Tensor, point_count: int) -> Tensor:
        """The area of each of ``(2, P)`` pairs' intersection, over that of its smaller shape."""
        a, b, c, d = linear_parts(matrices).flatten(1).unbind(1)
        areas = self.areas[labels] * (a * d - b * c).abs()
        pairs = torch.where(areas[pairs[0]] < areas[pairs[1]], pairs, pairs.flip(0))
        inverses = torch.linalg.inv_ex(matrices).inverse
        results = []
        for part in chunking.chunks(pairs.shape[1], 4 * point_count, matrices.device):
            small, large = pairs[:, part]
            small_labels, large_labels = labels[pairs[:, part]]
            relative = compose(inverses[large], matrices[small])
            points = transform_points(relative, self.points[small_labels, :, :point_count])
            points += self.pivots[large_labels, :, None]
            sizes = self.sizes[large_labels, :, None]
            in_box = ((points >= 0) & (points < sizes)).all(1)
            x, y = points.long().unbind(1)
            indices = (y * sizes[:, 0].long() + x + self.offsets[large_labels, None]) * in_box
            results.append((self.pixels[indices] & in_box).float().mean(1))
        return chunking.concat(results)


@with_kernel("suppression.suppress_non_maxima")
def suppress_non_maxima(
    shapes: Shapes, rule: SuppressionRule, matrices: Tensor, scores: Tensor, labels: Tensor
) -> Tensor:
    """The indices, best first, of the poses that no better kept pose suppresses."""
    scores, order = scores.sort(descending=True, stable=True)
    matrices = matrices[order]
    labels = labels[order]
    positions = matrices[:, :2, 2]
    linear = linear_parts(matrices)
    better, worse = pairs = _close_pairs(positions, rule.radius)
    deformations = (linear[better] - linear[worse]).square().sum((1, 2))
    motions = (positions[better] - positions[worse]).square().sum(1)
    motions.addcmul_(deformations, shapes.rms_radii[labels[better]].square(), value=0.5)
    suppresses = (motions < rule.duplicate_distance**2) & (labels[better] == labels[worse])
    margins = rule.relative_margin * (1 - scores[better]) + rule.absolute_margin
    outscored = ((scores[better] - scores[worse] >= margins) & ~suppresses).nonzero()[:, 0]
    overlaps = shapes.overlaps(matrices, labels, pairs[:, outscored], rule.point_count)
    suppresses[outscored] = overlaps > rule.max_overlap
    # Each choice rests on the one before, so the host makes them all after one download.
    is_kept = [True] * len(order)
    for winner, loser in sorted(pairs[:, suppresses].T.tolist()):
        is_kept[loser] = is_kept[loser] and not is_kept[winner]
    return order[order.new_tensor([row for row, kept in enumerate(is_kept) if kept])]


def _close_pairs(positions: Tensor, radius: float) -> Tensor:
    """The ``(2, P)`` pairs of ``(N, 2)`` positions within ``radius``, the lower index first."""
    cells = (positions / radius).floor().long()
    keys, order = cells[:, 0].add(cells[:, 1], alpha=_ROW_STRIDE).sort()
    # Each position meets two runs of the sorted keys: the later ones in its grid cell and the
    # next, and those in the three cells below.
    following = torch.arange(1, len(keys) + 1, device=keys.device)
    starts = torch.cat([following, torch.searchsorted(keys, keys + (_ROW_STRIDE - 1))])
    stops = torch.searchsorted(keys, torch.cat([keys + 2, keys + (_ROW_STRIDE + 2)]))
    counts = stops - starts
    runs = torch.repeat_interleave(counts)
    partners = torch.arange(len(runs), device=keys.device) + (stops - counts.cumsum(0))[runs]
    first = order[runs % max(len(keys), 1)]
    second = order[partners]
    is_close = (positions[first] - positions[second]).square().sum(1) <= radius**2
    return torch.stack([first.minimum(second), first.maximum(second)])[:, is_close]


def _fill_with_points(mask: Tensor) -> Tensor:
    height, width = mask.shape
    count = min(2 * _POINTS * mask.numel() // int(mask.sum()), 4 * mask.numel() + _POINTS)
    with torch.device("cpu"):
        points = Domain({"x": (0, width), "y": (0, height)}).quasi_random(count).float()
    x, y = points.long().unbind(1)
    points = points[mask[y.clamp_max(height - 1), x.clamp_max(width - 1)]]
    return points.repeat(math.ceil(_POINTS / len(points)), 1)[:_POINTS].T.contiguous()
