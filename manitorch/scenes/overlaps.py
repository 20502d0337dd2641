"""Which poses stand for the same copy, by how far their turned shapes overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.box import Domain
from manitorch.geometry.warps import compose, transform_points
from manitorch.kernels.dispatch import with_kernel

_PROBES = 512  # points of a shape; they measure an overlap to about a hundredth
_ROW = 2**24  # more than the cells in any row of a scene


class Rule(NamedTuple):
    """When a pose excludes a worse one: if it repeats it, or leads it and overlaps it too far."""

    radius: float  # in the scene's pixels; poses farther apart are not compared
    same: float  # and a pose that moves the pattern by less is a repeat
    max_overlap: float
    lead: float = 0.0  # as a share of what the better score lacks
    least_lead: float = 0.0
    probes: int = _PROBES


class Shapes(NamedTuple):
    """The masks of ``K`` patterns. A pose's matrix maps points about its pattern's pivot."""

    probes: Tensor  # (K, 2, n) points that fill each mask evenly, from its pivot
    pivots: Tensor  # (K, 2), from the outer corner of the first pixel
    sides: Tensor  # (K, 2) widths and heights
    areas: Tensor
    levers: Tensor  # from the pivot to a typical point
    firsts: Tensor  # where each mask starts in ``pixels``
    pixels: Tensor

    @classmethod
    def of(cls, masks: Sequence[Tensor], pivots: Sequence[Tensor]) -> "Shapes":
        """From ``(H, W)`` masks, and pivots as offsets from their centres."""
        sides = torch.stack([pivots[0].new_tensor(mask.shape[::-1]) for mask in masks])
        corners = torch.stack(list(pivots)) + sides / 2
        probes = torch.stack([_probes(mask) for mask in masks]) - corners[..., None]
        areas = torch.stack([mask.sum() for mask in masks]).float()
        levers = probes.square().sum(1).mean(1).sqrt()
        firsts = sides.long().prod(1).cumsum(0) - sides.long().prod(1)
        pixels = torch.cat([mask.flatten() for mask in masks])
        return cls(probes, corners, sides, areas, levers, firsts, pixels)

    def overlaps(self, matrices: Tensor, labels: Tensor, pairs: Tensor, probes: int) -> Tensor:
        """The area that each of ``(2, P)`` pairs shares, over that of its smaller shape."""
        a, b, c, d = _linear_parts(matrices).flatten(1).unbind(1)
        areas = self.areas[labels] * (a * d - b * c).abs()
        pairs, shares = torch.where(areas[pairs[0]] < areas[pairs[1]], pairs, pairs.flip(0)), []
        inverses = torch.linalg.inv_ex(matrices).inverse
        for part in chunking.chunks(pairs.shape[1], 4 * probes, matrices.device):
            (small, large), (own, other) = pairs[:, part], labels[pairs[:, part]]
            relative = compose(inverses[large], matrices[small])
            seen = transform_points(relative, self.probes[own, :, :probes])
            seen += self.pivots[other, :, None]
            sides = self.sides[other, :, None]
            within, (x, y) = ((seen >= 0) & (seen < sides)).all(1), seen.long().unbind(1)
            places = (y * sides[:, 0].long() + x + self.firsts[other, None]) * within
            shares.append((self.pixels[places] & within).float().mean(1))
        return chunking.concat(shares)


@with_kernel("overlaps.survivors")
def survivors(
    shapes: Shapes, rule: Rule, matrices: Tensor, scores: Tensor, labels: Tensor
) -> Tensor:
    """The rows, best first, that no better one which is itself kept excludes."""
    scores, order = scores.sort(descending=True, stable=True)
    matrices, labels = matrices[order], labels[order]
    positions, linear = matrices[:, :2, 2], _linear_parts(matrices)
    better, worse = pairs = _close_pairs(positions, rule.radius)
    deformations = (linear[better] - linear[worse]).square().sum((1, 2))
    motions = (positions[better] - positions[worse]).square().sum(1)
    motions.addcmul_(deformations, shapes.levers[labels[better]].square(), value=0.5)
    lost = (motions < rule.same**2) & (labels[better] == labels[worse])
    clear = scores[better] - scores[worse] >= rule.lead * (1 - scores[better]) + rule.least_lead
    rivals = (clear & ~lost).nonzero()[:, 0]
    lost[rivals] = (
        shapes.overlaps(matrices, labels, pairs[:, rivals], rule.probes) > rule.max_overlap
    )
    # Each choice rests on the one before, so the host makes them all after one download.
    kept = [True] * len(order)
    for winner, loser in sorted(pairs[:, lost].T.tolist()):
        kept[loser] = kept[loser] and not kept[winner]
    return order[order.new_tensor([row for row, stays in enumerate(kept) if stays])]


def _linear_parts(matrices: Tensor) -> Tensor:
    """The ``(N, 2, 2)`` Jacobians of homographies at the pivot."""
    return matrices[:, :2, :2].addcmul(matrices[:, :2, 2:], matrices[:, 2:, :2], value=-1)


def _close_pairs(places: Tensor, radius: float) -> Tensor:
    """The ``(2, P)`` pairs of ``(N, 2)`` places within ``radius``, the lower row first."""
    cells = (places / radius).floor().long()
    keys, order = cells[:, 0].add(cells[:, 1], alpha=_ROW).sort()
    rows = torch.arange(len(keys), device=keys.device)
    # Later places in the same cell and the next, then those in the three cells below.
    starts = torch.cat([rows + 1, torch.searchsorted(keys, keys + (_ROW - 1))])
    counts = torch.searchsorted(keys, torch.cat([keys + 2, keys + (_ROW + 2)])) - starts
    owners = torch.repeat_interleave(counts)
    within = (
        torch.arange(len(owners), device=keys.device) + (starts + counts - counts.cumsum(0))[owners]
    )
    one, other = order[owners % max(len(keys), 1)], order[within]
    near = (places[one] - places[other]).square().sum(1) <= radius**2
    return torch.stack([one.minimum(other), one.maximum(other)])[:, near]


def _probes(mask: Tensor) -> Tensor:
    height, width = mask.shape
    count = min(2 * _PROBES * mask.numel() // int(mask.sum()), 4 * mask.numel() + _PROBES)
    with torch.device("cpu"):
        points = Domain({"x": (0, width), "y": (0, height)}).quasi_random(count).float()
    x, y = points.long().unbind(1)
    points = points[mask[y.clamp_max(height - 1), x.clamp_max(width - 1)]]
    return points.repeat(-(-_PROBES // len(points)), 1)[:_PROBES].T.contiguous()
