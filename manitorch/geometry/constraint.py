"""The wall of a constraint that only ever says yes or no, in the unit cube."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.sequences import golden_ratio_sequence

Allows = Callable[[Tensor], Tensor]  # (..., d) points to (...) booleans

_SURVEYS = (2**12, 2**16, 2**20)  # points to try, until enough of them are allowed
_LEAST_HITS = 16  # fewer may be luck, as with an equality
_ANCHORS = 256  # allowed points to come back towards
_TICKS, _ROUNDS = 32, 4  # of a search along a line, which ends within a millionth of its length
_FAN, _FAN_RADIUS = 32, 5e-4  # pairs of directions that tell roughly which way is out
_RAY = 8  # its half length, in radii of the fan
_GRAZE = 0.02  # of a step; one along a curved wall always leaves it by a little


class FeasibleRegion(NamedTuple):
    """The part of the unit cube that a constraint allows."""

    anchors: Tensor  # evenly spread feasible points
    volume_fraction: float


def find_feasible_region(allows: Allows, dimensions: int, like: Tensor) -> FeasibleRegion:
    for count in _SURVEYS:
        points = golden_ratio_sequence(count, dimensions).to(like)
        if len(allowed := points[allows(points)]) >= _ANCHORS:
            break
    if len(allowed) < _LEAST_HITS:
        nearly = f"but {len(allowed)} " * bool(len(allowed))
        raise ValueError(
            f"where is false at all {nearly}of {count:,} points within the bounds; check it, or "
            "narrow the bounds to the region that it allows. An equality needs fewer parameters"
        )
    anchors = allowed[torch.arange(_ANCHORS, device=like.device) % len(allowed)]
    return FeasibleRegion(anchors, len(allowed) / count)


def move_inside(allows: Allows, anchors: Tensor, outside: Tensor) -> Tensor:
    """The first allowed place on the way from each ``(B, d)`` point to its nearest anchor."""

    def retreated(part: slice) -> Tensor:
        home = _nearest(anchors, outside[part])
        # A hair inside, so that the place is still allowed after rounding.
        share = crossing(allows, home, outside[part]).sub_(_TICKS**-_ROUNDS).clamp_min_(0)
        place = home.lerp(outside[part], share)
        return torch.where(allows(place)[:, None], place, home)

    parts = chunking.chunks(len(outside), anchors.numel(), anchors.device)
    return chunking.concat_stream(map(retreated, parts))


def tangent_planes(
    allows: Allows, starts: Tensor, ends: Tensor, anchors: Tensor | None
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The rows whose ``ends`` are refused, the wall's normals, and its distances from ``starts``.

    With ``anchors``, the wall is sought from further inside, and a graze does not count.
    """
    origins, tested = starts, ends
    if anchors is not None:
        origins = _inward(allows, anchors, starts, ends)
        tested = ends.lerp(origins, _GRAZE)
    if not len(rows := (~allows(tested)).nonzero()[:, 0]):
        return None
    starts, origins, ends = starts[rows], origins[rows], ends[rows]
    places = origins.lerp(ends, crossing(allows, origins, ends))
    outward = normals(allows, places)
    return rows, outward, (outward * (places - starts)).sum(1).clamp_min(0)


def _inward(allows: Allows, anchors: Tensor, starts: Tensor, ends: Tensor) -> Tensor:
    """Allowed places on the way from ``starts`` to an anchor, as far off as the ``ends`` are."""
    parts = chunking.chunks(len(starts), anchors.numel(), anchors.device)
    homes = chunking.concat_stream(_nearest(anchors, starts[part]) for part in parts)
    shares = (ends - starts).norm(dim=1) / (homes - starts).norm(dim=1)
    places = starts.lerp(homes, shares.nan_to_num(1).clamp_max(1)[:, None])
    return torch.where(allows(places)[:, None], places, starts)


def crossing(allows: Allows, inside: Tensor, outside: Tensor) -> Tensor:
    """The ``(..., 1)`` share of the way to ``outside`` at which the last allowed point lies."""
    ticks = torch.arange(_TICKS, device=inside.device, dtype=inside.dtype)[:, None]
    share = torch.zeros_like(inside[..., None, :1])
    for _ in range(_ROUNDS):
        ticks = ticks / _TICKS
        allowed = allows(inside[..., None, :].lerp(outside[..., None, :], share + ticks))
        share += (ticks * allowed[..., None]).amax(-2, keepdim=True)
    return share[..., 0, :]


def normals(allows: Allows, places: Tensor) -> Tensor:
    """Outward normals of about unit length, at ``(B, d)`` places on the wall."""
    dimensions = places.shape[1]
    fan = torch.special.ndtri(golden_ratio_sequence(_FAN, dimensions, first=1)).to(places)
    fan = torch.nn.functional.normalize(torch.cat([fan, -fan]))
    refused = ~allows(places[:, None] + _FAN_RADIUS * fan)
    out = torch.nn.functional.normalize((fan * refused[..., None]).sum(1))[:, None]
    # Parallel rays, shifted along each axis, meet the wall earlier by that axis's component.
    axes = torch.eye(dimensions, device=places.device, dtype=places.dtype)
    middles, ray = (
        places[:, None] + _FAN_RADIUS * torch.cat([-axes, axes]),
        _RAY * _FAN_RADIUS * out,
    )
    behind, ahead = crossing(allows, middles - ray, middles + ray)[..., 0].chunk(2, dim=1)
    return (behind - ahead) * _RAY


def _nearest(anchors: Tensor, points: Tensor) -> Tensor:
    return anchors[(points[:, None] - anchors).square().sum(2).argmin(1)]
