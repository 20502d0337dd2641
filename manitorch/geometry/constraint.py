"""Finding the boundary of a constraint, given only a test of whether a point is feasible.

All points are in the unit cube, to which a domain's box is scaled.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.sequences import golden_ratio_sequence

FeasibilityTest = Callable[[Tensor], Tensor]  # (..., d) points to (...) booleans

_TRIAL_COUNTS = (2**12, 2**16, 2**20)  # points to try, until enough of them are feasible
_MIN_FEASIBLE = 16  # fewer may be feasible by chance, as with an equality
_ANCHOR_COUNT = 256  # feasible points, towards which infeasible ones are moved

# A line search ends within a millionth of the line's length.
_SEARCH_POINTS = 32
_SEARCH_ROUNDS = 4

# Estimating a normal.
_DIRECTION_PAIRS = 32  # opposite directions, which tell roughly which way is outward
_PROBE_RADIUS = 5e-4  # how far from the boundary point they are tested
_RAY_HALF_LENGTH = 8  # in units of that radius

# Fraction of a step that may cross the boundary, as any step along a curved boundary does.
_GRAZING_FRACTION = 0.02


class FeasibleRegion(NamedTuple):
    """The part of the unit cube that a constraint allows."""

    anchors: Tensor  # evenly spread feasible points
    volume_fraction: float


def find_feasible_region(
    is_feasible: FeasibilityTest, dimensions: int, prototype: Tensor
) -> FeasibleRegion:
    """Test evenly spread points, which have the device and dtype of ``prototype``."""
    for count in _TRIAL_COUNTS:
        points = golden_ratio_sequence(count, dimensions).to(prototype)
        feasible = points[is_feasible(points)]
        if len(feasible) >= _ANCHOR_COUNT:
            break
    if len(feasible) < _MIN_FEASIBLE:
        amount = f"all but {len(feasible)}" if len(feasible) else "all"
        raise ValueError(
            f"where is false at {amount} of {count:,} points within the bounds; check it, or "
            "narrow the bounds to the region that it allows. An equality needs fewer parameters"
        )
    anchors = feasible[torch.arange(_ANCHOR_COUNT, device=points.device) % len(feasible)]
    return FeasibleRegion(anchors, len(feasible) / count)


def move_inside(is_feasible: FeasibilityTest, anchors: Tensor, outside: Tensor) -> Tensor:
    """The first feasible point on the line from each ``(B, d)`` point to its nearest anchor."""

    def move_chunk(rows: slice) -> Tensor:
        nearest = _nearest_anchors(anchors, outside[rows])
        fractions = _boundary_fractions(is_feasible, nearest, outside[rows])
        # Stop slightly inside, so that the point is still feasible after rounding.
        fractions.sub_(_SEARCH_POINTS**-_SEARCH_ROUNDS).clamp_min_(0)
        points = nearest.lerp(outside[rows], fractions)
        return torch.where(is_feasible(points)[:, None], points, nearest)

    chunks = chunking.chunks(len(outside), anchors.numel(), anchors.device)
    return chunking.concat_stream(map(move_chunk, chunks))


def tangent_planes(
    is_feasible: FeasibilityTest, starts: Tensor, ends: Tensor, anchors: Tensor | None
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The rows with infeasible ``ends``, and the boundary's normals and distances from ``starts``.

    With ``anchors``, the search for the boundary begins further inside, and a step that only
    grazes the boundary does not count.
    """
    origins = starts
    tested = ends
    if anchors is not None:
        origins = _interior_points(is_feasible, anchors, starts, ends)
        tested = ends.lerp(origins, _GRAZING_FRACTION)
    rows = (~is_feasible(tested)).nonzero()[:, 0]
    if not len(rows):
        return None
    starts, origins, ends = (points[rows] for points in (starts, origins, ends))
    crossings = origins.lerp(ends, _boundary_fractions(is_feasible, origins, ends))
    normals = _boundary_normals(is_feasible, crossings)
    return rows, normals, (normals * (crossings - starts)).sum(1).clamp_min(0)


def _interior_points(
    is_feasible: FeasibilityTest, anchors: Tensor, starts: Tensor, ends: Tensor
) -> Tensor:
    """Move each start towards its nearest anchor by the length of its step, if that is feasible."""
    chunks = chunking.chunks(len(starts), anchors.numel(), anchors.device)
    nearest = chunking.concat_stream(_nearest_anchors(anchors, starts[rows]) for rows in chunks)
    fractions = (ends - starts).norm(dim=1) / (nearest - starts).norm(dim=1)
    points = starts.lerp(nearest, fractions.nan_to_num(1).clamp_max(1)[:, None])
    return torch.where(is_feasible(points)[:, None], points, starts)


def _boundary_fractions(is_feasible: FeasibilityTest, inside: Tensor, outside: Tensor) -> Tensor:
    """The ``(..., 1)`` fraction of the way to ``outside`` at which the last feasible point lies."""
    offsets = torch.arange(_SEARCH_POINTS, device=inside.device, dtype=inside.dtype)[:, None]
    fractions = torch.zeros_like(inside[..., None, :1])
    for _ in range(_SEARCH_ROUNDS):
        offsets = offsets / _SEARCH_POINTS
        points = inside[..., None, :].lerp(outside[..., None, :], fractions + offsets)
        fractions += (offsets * is_feasible(points)[..., None]).amax(-2, keepdim=True)
    return fractions[..., 0, :]


def _boundary_normals(is_feasible: FeasibilityTest, points: Tensor) -> Tensor:
    """Outward normals of about unit length, at ``(B, d)`` points of the boundary."""
    dimensions = points.shape[1]
    uniform = golden_ratio_sequence(_DIRECTION_PAIRS, dimensions, skip=1)
    directions = torch.special.ndtri(uniform).to(points)
    directions = F.normalize(torch.cat([directions, -directions]))
    infeasible = ~is_feasible(points[:, None] + _PROBE_RADIUS * directions)
    outward = F.normalize((directions * infeasible[..., None]).sum(1))[:, None]
    # An outward ray that is shifted along an axis meets the boundary earlier, in proportion to the
    # normal's component along that axis.
    axes = torch.eye(dimensions, device=points.device, dtype=points.dtype)
    centres = points[:, None] + _PROBE_RADIUS * torch.cat([-axes, axes])
    half_ray = _RAY_HALF_LENGTH * _PROBE_RADIUS * outward
    fractions = _boundary_fractions(is_feasible, centres - half_ray, centres + half_ray)
    behind, ahead = fractions[..., 0].chunk(2, dim=1)
    return (behind - ahead) * _RAY_HALF_LENGTH


def _nearest_anchors(anchors: Tensor, points: Tensor) -> Tensor:
    return anchors[(points[:, None] - anchors).square().sum(2).argmin(1)]
