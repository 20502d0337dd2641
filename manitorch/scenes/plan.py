"""All that is worked out from a pattern before any scene: its resolutions, templates and twins."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import Similarity, Warp
from manitorch.scenes.poses import SHIFTS, PoseSpace, column_indices
from manitorch.scenes.pyramid import Layer
from manitorch.scenes.stencil import Sketch, Sketcher, Stencil, mean_square_motions
from manitorch.scenes.sweep import Templates
from manitorch.scenes.templates import cover_of
from manitorch.scenes.twins import Look, twins_of

# The coarsest resolution.
_LEAST_PIXELS = 64  # of the pattern; with fewer, much of any clutter would look like it
_AMPLE_SHARE = 0.4  # of its variance; where the blur leaves less, it takes more pixels to match
_LEAST_SHARE = 0.02  # below this, a scene's shading and aliases drown what is left
_TOP_BLUR = 0.7  # in its pixels; half a pixel of shift then costs little
_TRIES = 4  # to each halving

# The finer ones.
_LEVEL_BLUR = 0.62  # that of a pyramid's level once it is interpolated
_LEAST_GAIN = 1.5  # in resolution, of the second stage over the first
_ROUGH_POINTS, _EXACT_POINTS = 2048, 16384  # enough for a score, and for a pose
_PROBE_POINTS = 4096  # and for comparing scores a pixel apart
_EXACT_SHARE = 1 / 8  # of a large pattern's points, whose copies may be smooth and noisy
_TURNS = (96, 1440)  # the fewest and most angles at which a pattern is compared with itself


class Stage(NamedTuple):
    """One resolution of the search."""

    spacing: float  # of its pixels, in the pattern's
    stencil: Stencil
    share: float  # of the pattern's variance that its blur leaves
    twins: Tensor  # (T, 3, 3) warps of the pattern that each candidate tries here
    reach: Tensor  # (d,) change of each part of a pose that moves the pattern by about a pixel


class Plan(NamedTuple):
    """How to search for one pattern. ``stages`` go from the sweep's resolution to the full one."""

    pivot: Tensor  # (x, y) from the pattern's centre
    slack: float  # their distance
    radius: float  # from the pivot to the farthest corner
    lever: float  # and to a typical pixel
    blur: float  # of the sweep, in the pattern's pixels
    templates: Templates
    scales: list[float]
    worst: float  # about what a perfect copy scores in the sweep
    stages: list[Stage]
    probe: Stencil  # a sample of ``whole``
    moves: Tensor  # (d, d) steps of a pixel along each free part of a pose
    whole: Stencil  # every pixel alike, for the final score


def plan_for(pattern: Tensor, mask: Tensor, space: PoseSpace) -> Plan:
    """Plan for a ``(C, H, W)`` float32 pattern on the CPU, which varies within its mask."""
    sketcher = Sketcher(pattern, mask)
    variance, (top, blur) = sketcher.whole.variance, _coarsest(sketcher)
    levels = range(math.floor(math.log2(top.spacing / _LEAST_GAIN)), 0, -1)
    sketches = [top, *(sketcher.blurred(2.0**n, _LEVEL_BLUR * 2**n) for n in levels)]
    sketches.append(sketcher.sharp())

    corner = pattern.new_tensor(mask.shape[::-1]) / 2
    pivot = _pivot(sketches[min(1, len(sketches) - 2)]).clamp(-corner, corner)
    warp, bounds = space.warp, space.domain.bounds
    angle, scale = bounds.get("angle"), bounds.get("scale")
    counts = [_ROUGH_POINTS] * (len(sketches) - 1) + [
        max(_EXACT_POINTS, _EXACT_SHARE * mask.numel())
    ]
    looks = [
        Look(own.stencil(pivot, warp, count), _about(own, pivot), min(own.variance / variance, 1))
        for own, count in zip(sketches, counts, strict=True)
    ]
    looks[-1] = looks[-1]._replace(share=1.0)
    whole = sketcher.whole.stencil(pivot, None)
    lever = whole.rms_radius
    count = min(max(24 * math.ceil(math.tau * lever / 12), _TURNS[0]), _TURNS[1]) if angle else 1
    turns = torch.arange(count, device="cpu", dtype=torch.float32) * (math.tau / count)
    cover = cover_of(sketcher, pivot, top.spacing, blur, turns, angle, scale)
    none = [torch.eye(3, dtype=pattern.dtype)[None]] * len(looks)
    twins = twins_of(looks, turns, cover.alike, space) if angle else none
    unit = mean_square_motions(warp, whole.points, whole.weights).rsqrt()
    stages = [
        Stage(itself.spacing, stencil, share, own, unit * itself.spacing)
        for (stencil, itself, share), own in zip(looks, twins, strict=True)
    ]
    sizes = (float(pivot.norm()), float((corner + pivot.abs()).norm()), lever, blur)
    probe = sketcher.whole.stencil(pivot, warp, _PROBE_POINTS)
    ends = (probe._replace(basis=probe.basis[:1]), torch.diag(unit), whole)
    return Plan(pivot, *sizes, cover.templates, cover.scales, cover.worst, stages, *ends)


def _coarsest(sketcher: Sketcher) -> tuple[Sketch, float]:
    """The pattern at the lowest resolution at which it is still itself, and the blur there."""
    variance, area = sketcher.whole.variance, float(sketcher.whole.weights.sum())
    for step in range(math.floor(_TRIES * math.log2(area / _LEAST_PIXELS) / 2), 0, -1):
        spacing = 2 ** (step / _TRIES)
        blur = _TOP_BLUR * math.sqrt(spacing**2 - 1)
        sketch = sketcher.blurred(spacing, blur)
        share, pixels = sketch.variance / variance, float(sketch.weights.sum())
        if share >= _LEAST_SHARE and pixels * min(share / _AMPLE_SHARE, 1) >= _LEAST_PIXELS:
            return sketch, blur
    return sketcher.whole, 0.0


def _pivot(sketch: Sketch) -> Tensor:
    """The point about which a turn changes the pattern least, which takes the fewest templates."""
    warp = _rigid_warp()
    curvature = sketch.stencil(sketch.values.new_zeros(2), warp).curvature
    rows = curvature[shifts := column_indices(warp, *SHIFTS)]
    solution = torch.linalg.solve_ex(rows[:, shifts], rows[:, warp.names.index("angle")]).result
    x, y = solution.nan_to_num(0, 0, 0)
    return torch.stack([-y, x])


@functools.cache
def _rigid_warp() -> Warp:
    return Similarity(("angle", *SHIFTS))


def _about(sketch: Sketch, pivot: Tensor) -> Layer:
    """The pattern as a scene whose origin is the pivot."""
    sides = zip(pivot.tolist(), sketch.values.shape[:0:-1], strict=True)
    x, y = (-at - (side - 1) / 2 * sketch.spacing for at, side in sides)
    return Layer(sketch.values, x, y, sketch.spacing)
