"""Learn a pattern from its images: register them, average them upright, and repeat.

The first round takes the plain average, which has the noise and the quirks of no single image.
Warping blurs it, so each later round adds the average of what the pattern still leaves unexplained
(Irani and Peleg's back-projection). Held-out images say when to stop, and may keep the given one.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.learning.held_out import held_out
from manitorch.fitting.state.run import Run
from manitorch.manifolds.base import model_of
from manitorch.manifolds.pattern import NONZERO_BACKGROUND, PatternManifold
from manitorch.render.moving import moved, whole_poses
from manitorch.render.warp import centre_of_mass
from manitorch.search.projection import project_rows
from manitorch.search.refinement import refine_params

_IMAGES = 256  # of a class; more hardly change an average
_ROUNDS, _BLIND_ROUNDS = 6, 2  # at most; the second where too few images are given to hold any out
_GAIN = 0.01  # of the held-out distance, which a round must save for another to follow
_STRAY = 2  # times the median squared distance; a farther image counts less and less
_LEAST_LIKENESS = 0.3  # a correlation, below which an image is not brightened further
_NEAR_ZERO = {"angle": (-1, 1), "shift_x": (-8, 8), "shift_y": (-8, 8), "scale": (0.7, 1.4)}


def learned_pattern(given: PatternManifold, rows: Tensor, run: Run) -> PatternManifold:
    """A new manifold with the domain and the pose zero of ``given``, nearer to prepared rows."""
    rows = rows[run.order(len(rows))[:_IMAGES].to(rows.device)]
    held = held_out(torch.zeros(len(rows), dtype=torch.long, device="cpu"), run)
    blind, held, size = not held.any(), held.to(rows), _frame(given)
    best = current = start = _like(given, given.pattern.detach(), center=given.center)
    at_best = found = project_rows(model_of(current), rows)
    least = float((found.cost.sqrt() * held).sum())
    for stage in range(_BLIND_ROUNDS if blind else _ROUNDS):
        weights = _trust(found.cost) * (1 - held)
        current = _like(given, _averaged(current, rows, found.params, weights, size, stage > 0))
        # A quirk of the given pattern may have flipped some poses, so those are sought anew.
        found = (refine_params if stage else project_rows)(model_of(current), rows, found.params)
        distance = float((found.cost.sqrt() * held).sum())
        if blind or distance < least:
            best, at_best = current, found
        if stage and distance > (1 - _GAIN) * least:
            break
        least = min(least, distance)
    if best is start:
        return start
    pattern = _averaged(best, rows, at_best.params, _trust(at_best.cost), size, sharpen=True)
    return _like(given, _at_pose_zero(pattern, given))


def unexplained(manifold: PatternManifold, rows: Tensor, points: Tensor) -> Tensor:
    """What each row has beyond its point, once it is as bright as that."""
    if manifold.normalize == "none":
        return rows - points
    return rows / (rows * points).sum(1, keepdim=True).clamp_min(_LEAST_LIKENESS) - points


def _averaged(
    current: PatternManifold,
    rows: Tensor,
    params: Tensor,
    weights: Tensor,
    size: tuple[int, int],
    sharpen: bool,
) -> Tensor:
    """The next pattern. The current one has one vote, and so fills in what no image shows."""
    manifold, shape = model_of(current), current.signal_shape
    keep = manifold.metric.flat_mask(shape, rows)
    pattern = _upright(current, size)
    sums, votes = torch.zeros_like(pattern), torch.ones_like(pattern)
    for part in chunking.chunks(len(rows), 2 * pattern.numel(), rows.device):
        raw, points = current.render(params[part]).flatten(1), manifold.points(params[part])
        brightness = 1 if current.normalize == "none" else (raw * points).sum(1, keepdim=True)
        images = brightness * unexplained(current, rows[part], points) + (0 if sharpen else raw)
        both = (
            torch.stack([images, torch.ones_like(images)], dim=1) * keep * weights[part, None, None]
        )
        poses = whole_poses(params[part], current.domain.names)
        added = moved(both.unflatten(2, shape), poses, size=size).sum(0)
        sums, votes = sums + added[0], votes + added[1]
    return pattern + sums / votes if sharpen else (pattern + sums) / votes


def _trust(costs: Tensor) -> Tensor:
    return (_STRAY * costs.median() / costs).nan_to_num(1).clamp(0, 1).square()


def _at_pose_zero(pattern: Tensor, given: PatternManifold) -> Tensor:
    """Averages drift a little. Undo that, so that the given pattern registers at zero."""
    free = _like(given, pattern, **{name: _NEAR_ZERO[name] for name in given.domain.names})
    manifold = model_of(free)
    target = manifold.space.prepared(_upright(given, given.signal_shape[-2:])[None])
    zero = torch.stack([pattern.new_full((1,), name == "scale") for name in free.domain.names], 1)
    drift = whole_poses(refine_params(manifold, target, zero).params, free.domain.names)
    return moved(pattern[None], whole_poses(zero, free.domain.names), drift, mode="bicubic")[0]


def _frame(given: PatternManifold) -> tuple[int, int]:
    """The canvas, with as much round it as the given pattern reaches beyond it at pose zero."""
    planes = given.pattern.detach().reshape(-1, *given.pattern.shape[-2:]).cpu()
    pivot = centre_of_mass(planes).flip(0) * (given.center == "mass")
    middle = (pivot.new_tensor(planes.shape[1:]) - 1) / 2
    reach = (planes.any(0).nonzero() - middle - pivot).abs().amax(0) + 0.5
    sides = zip(given.signal_shape[-2:], reach.tolist(), strict=True)
    height, width = (side + 2 * max(math.ceil(far - side / 2), 0) for side, far in sides)
    return height, width


def _upright(manifold: PatternManifold, size: Any) -> Tensor:
    """The raw pattern at pose zero, on a canvas of ``size``."""
    pattern = manifold.pattern.detach()
    return _quietly(pattern, size, center=manifold.center).render(pattern.new_zeros(1, 1))[0]


def _like(given: PatternManifold, pattern: Tensor, **changes: Any) -> PatternManifold:
    options = {"angle": None, **given.domain.bounds, "normalize": given.normalize} | changes
    return _quietly(pattern, given.signal_shape[-2:], mask=given.mask, **options)


def _quietly(pattern: Tensor, size: Any, **options: Any) -> PatternManifold:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NONZERO_BACKGROUND)  # said when the given one was made
        return PatternManifold(pattern, size, **options)
