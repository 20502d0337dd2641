"""Which poses stand for the same copy, by how far their turned shapes overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.domains.box import Domain
from manitorch.scenes.refinement import placed, rotations

_PROBES = 512  # points of a shape; they measure an overlap to about a hundredth
_ROW = 2**24  # more than the cells in any row of a scene


class Shapes(NamedTuple):
    """The masks of ``K`` patterns. Each pose's x and y place its pattern's pivot."""

    probes: Tensor  # (K, 2, n) points that fill each mask evenly, from its pivot
    pivots: Tensor  # (K, 2), from the outer corner of the first pixel
    sides: Tensor  # (K, 2) widths and heights
    areas: Tensor
    radii: Tensor  # from the pivot to the farthest point
    firsts: Tensor  # where each mask starts in ``pixels``
    pixels: Tensor

    @classmethod
    def of(cls, masks: Sequence[Tensor], pivots: Sequence[Tensor]) -> "Shapes":
        """From ``(H, W)`` masks, and pivots as offsets from their centres."""
        sides = torch.stack([pivots[0].new_tensor(mask.shape[::-1]) for mask in masks])
        corners = torch.stack(list(pivots)) + sides / 2
        probes = torch.stack([_probes(mask) for mask in masks]) - corners[..., None]
        areas = torch.stack([mask.sum() for mask in masks]).float()
        radii = corners.maximum(sides - corners).norm(dim=1)
        firsts = sides.long().prod(1).cumsum(0) - sides.long().prod(1)
        pixels = torch.cat([mask.flatten() for mask in masks])
        return cls(probes, corners, sides, areas, radii, firsts, pixels)

    def to(self, device: torch.device) -> "Shapes":
        return Shapes(*(part.to(device) for part in self))

    def overlaps(
        self, poses: Tensor, labels: Tensor, pairs: Tensor, probes: int = _PROBES
    ) -> Tensor:
        """The area that each of ``(2, P)`` pairs shares, over that of its smaller shape."""
        areas = self.areas[labels] * poses[:, 3].square()
        pairs, shares = torch.where(areas[pairs[0]] < areas[pairs[1]], pairs, pairs.flip(0)), []
        for part in chunking.chunks(pairs.shape[1], 4 * probes, poses.device):
            (small, large), (own, other) = poses[pairs[:, part]], labels[pairs[:, part]]
            offset = (rotations(large) * (small - large)[:, 1:3, None]).sum(1) / large[:, 3:]
            change = (small[:, :1] - large[:, :1], offset + self.pivots[other])
            seen = placed(
                torch.cat([*change, small[:, 3:] / large[:, 3:]], 1), self.probes[own, :, :probes]
            )
            sides = self.sides[other, :, None]
            within, (x, y) = ((seen >= 0) & (seen < sides)).all(1), seen.long().unbind(1)
            places = (y * sides[:, 0].long() + x + self.firsts[other, None]) * within
            shares.append((self.pixels[places] & within).float().mean(1))
        return chunking.joined(shares)


def close_pairs(places: Tensor, radius: float) -> Tensor:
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


def unsuppressed(
    shapes: Shapes, poses: Tensor, labels: Tensor, radius: float, max_overlap: float
) -> Tensor:
    """The rows of poses, given best first, that no kept better one overlaps too far."""
    pairs = close_pairs(poses[:, 1:3], 2 * radius)
    reaches, places = (shapes.radii[labels] * poses[:, 3])[pairs].sum(0), poses[pairs, 1:3]
    pairs = pairs[:, (places[0] - places[1]).norm(dim=1) < reaches]
    pairs = pairs[:, shapes.overlaps(poses, labels, pairs) > max_overlap]
    # Each choice rests on the one before, so the host makes them all after one download.
    kept = [True] * len(poses)
    for better, worse in sorted(pairs.T.tolist()):
        kept[worse] = kept[worse] and not kept[better]
    return labels.new_tensor([row for row, stays in enumerate(kept) if stays])


def _probes(mask: Tensor) -> Tensor:
    height, width = mask.shape
    count = min(2 * _PROBES * mask.numel() // int(mask.sum()), 4 * mask.numel() + _PROBES)
    with torch.device("cpu"):
        points = Domain({"x": (0, width), "y": (0, height)}).spread(count).float()
    x, y = points.long().unbind(1)
    points = points[mask[y.clamp_max(height - 1), x.clamp_max(width - 1)]]
    return points.repeat(-(-_PROBES // len(points)), 1)[:_PROBES].T
