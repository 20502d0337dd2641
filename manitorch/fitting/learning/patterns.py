"""Learn a pattern from its images: register them, average them at the identity pose, and repeat.

The first round takes the plain average, which removes the noise and defects of any single image.
Warping blurs it, so each later round adds the average residual (Irani and Peleg's iterative
back-projection). Held-out images decide when to stop, and may keep the given pattern.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.context import FitContext
from manitorch.fitting.held_out import held_out
from manitorch.fitting.ranks import Ranks
from manitorch.geometry.box import Domain
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern import AnyPattern, WarpedPattern, warp_of, with_pattern
from manitorch.metrics.metric import Metric
from manitorch.metrics.normalization import flat_mask
from manitorch.render.pattern import PatternRenderer
from manitorch.render.sampling import centre_of_mass, warp_images
from manitorch.search.projection import nearest_manifold, project_rows
from manitorch.search.refinement import Refinement, refine_params

_MAX_IMAGES = 256  # images per class; more hardly change an average
_MAX_ROUNDS = 6
_UNVALIDATED_ROUNDS = 2  # where there are too few images to hold any out
_MIN_IMPROVEMENT = 0.01  # relative fall of the held-out distance that earns another round
_OUTLIER_COST = 2  # multiple of the median squared distance, beyond which an image's weight falls
_MIN_CORRELATION = 0.3  # below this, an image is not brightened further to match the pattern


def learn_pattern(
    given: AnyPattern, rows: Tensor, context: FitContext, images: Tensor | None = None
) -> AnyPattern:
    """A copy of the manifold whose pattern is nearer to the rows, with the same identity pose.

    Features cannot be averaged into a pattern, so with those the raw ``images`` replace the rows.
    """
    if images is None:
        rows = rows[context.order(len(rows))[:_MAX_IMAGES].to(rows.device)]
    elif len(images):
        rows = model_of(given).space.prepare(images)
    else:
        return with_pattern(given, given.pattern, given.center)
    is_held_out = held_out(torch.zeros(len(rows), dtype=torch.long, device="cpu"), context)
    validated = bool(is_held_out.any())
    is_held_out = is_held_out.to(rows)
    size = _pattern_size(given)

    def validation_distance(poses: Refinement) -> float:
        return float((poses.cost.sqrt() * (is_held_out if validated else 1)).sum())

    # The average is always right for the built-in render. Any other must show a gain.
    trusted = not validated and model_of(given).is_builtin
    best = current = start = with_pattern(given, given.pattern, given.center)
    best_poses = poses = project_rows(model_of(current), rows)
    best_distance = validation_distance(poses)
    for iteration in range(_MAX_ROUNDS if validated else _UNVALIDATED_ROUNDS):
        weights = _robust_weights(poses.cost) * (1 - is_held_out)
        pattern = _back_project(current, rows, images, poses.params, weights, size, iteration > 0)
        current = with_pattern(given, pattern)
        # A defect of the given pattern may have flipped some poses, so the first search is global.
        search = refine_params if iteration else project_rows
        poses = search(model_of(current), rows, poses.params)
        distance = validation_distance(poses)
        if trusted or distance < best_distance:
            best, best_poses = current, poses
        if iteration and distance > (1 - _MIN_IMPROVEMENT) * best_distance:
            break
        best_distance = min(best_distance, distance)
    if best is start:
        return start
    weights = _robust_weights(best_poses.cost)
    pattern = _back_project(best, rows, images, best_poses.params, weights, size, sharpen=True)
    return with_pattern(given, _remove_drift(pattern, given))


def collect_images(
    manifolds: Sequence[ManifoldModel], source: SignalSource, ranks: Ranks
) -> list[Tensor]:
    """The first raw signals of each class from every rank, as many as ``learn_pattern`` uses."""
    space = manifolds[0].space
    limit = -(-_MAX_IMAGES // ranks.size)
    images = [manifolds[0].domain.low.new_empty(0, *space.signal_shape)] * len(manifolds)
    with ranks.propagate_errors():
        for chunk in source.chunks():
            labels = chunk.labels
            if labels is None:
                labels = nearest_manifold(manifolds, space.to_rows(chunk.values))
            for label, collected in enumerate(images):
                indices = (labels == label).nonzero()[: limit - len(collected), 0]
                new = chunk.signals[indices.to(chunk.signals.device)].to(collected)
                images[label] = torch.cat([collected, new])
            if min(map(len, images)) == limit:
                break
    return [ranks.all_gather(collected) for collected in images]


def residuals_of(rows: Tensor, points: Tensor, metric: Metric) -> Tensor:
    """Each row minus its manifold point, once the row is scaled to the point's brightness."""
    if not metric.unit_norm:
        return rows - points
    return rows / (rows * points).sum(1, keepdim=True).clamp_min(_MIN_CORRELATION) - points


def _back_project(
    manifold: WarpedPattern,
    rows: Tensor,
    images: Tensor | None,
    params: Tensor,
    weights: Tensor,
    size: tuple[int, int],
    sharpen: bool,
) -> Tensor:
    """The next pattern. The current one has a weight of 1, so it fills in what no image shows."""
    model = model_of(manifold)
    warp = warp_of(manifold)
    mask = flat_mask(manifold.mask, manifold.signal_shape, rows)
    pattern = _at_identity(manifold, size)
    sums = torch.zeros_like(pattern)
    total_weights = torch.ones_like(pattern)
    for part in chunking.chunks(len(rows), 2 * pattern.numel(), rows.device):
        renders = manifold.render(params[part]).flatten(1)
        if images is not None:
            values = images[part].flatten(1) - renders
        else:
            points = model.points(params[part])
            values = residuals_of(rows[part], points, model.metric)
            if model.metric.unit_norm:
                values *= (renders * points).sum(1, keepdim=True)
        if not sharpen:  # the warp itself, without whatever a subclass does to it
            values += WarpedPattern.render(manifold, params[part]).flatten(1)
        weighted = torch.stack([values, torch.ones_like(values)], dim=1)
        weighted = (weighted * mask * weights[part, None, None]).unflatten(2, manifold.signal_shape)
        aligned = warp_images(weighted, warp, warp.matrices(params[part]), size).sum(0)
        sums += aligned[0]
        total_weights += aligned[1]
    return pattern + sums / total_weights if sharpen else (pattern + sums) / total_weights


def _robust_weights(costs: Tensor) -> Tensor:
    return (_OUTLIER_COST * costs.median() / costs).nan_to_num(1).clamp(0, 1).square()


def _remove_drift(pattern: Tensor, given: WarpedPattern) -> Tensor:
    """Averages drift a little. Undo that, so that the given pattern registers at the identity."""
    warp = warp_of(given)
    bounds = {
        name: (low / high, high / low) if is_factor else (low - high, high - low)
        for (name, (low, high)), is_factor in zip(
            given.domain.bounds.items(), warp.identity.tolist(), strict=True
        )
    }
    canvas = (given.signal_shape[-2], given.signal_shape[-1])
    options = {"normalize": given.normalize, "mask": given.mask}
    drifting = WarpedPattern(pattern, lambda _: warp, Domain(bounds), canvas, "image", **options)
    model = model_of(drifting)
    target = model.space.to_rows(_at_identity(given, canvas)[None])
    drift = refine_params(model, target, warp.identity[None]).params
    return warp_images(pattern[None], warp, warp.inverses(drift), mode="bicubic")[0]


def _pattern_size(given: WarpedPattern) -> tuple[int, int]:
    """The canvas, enlarged by as much as the given pattern reaches beyond it at the identity."""
    planes = given.pattern.detach().reshape(-1, *given.pattern.shape[-2:]).cpu()
    pivot = (planes.new_tensor(planes.shape[1:]) - 1) / 2
    if given.center == "mass":
        pivot += centre_of_mass(planes).flip(0)
    radii = (planes.any(0).nonzero() - pivot).abs().amax(0) + 0.5
    sides = zip(given.signal_shape[-2:], radii.tolist(), strict=True)
    height, width = (side + 2 * max(math.ceil(radius - side / 2), 0) for side, radius in sides)
    return height, width


def _at_identity(manifold: WarpedPattern, size: tuple[int, int]) -> Tensor:
    """The pattern with its centre in the middle of a canvas of ``size``."""
    pattern = manifold.pattern.detach()
    warp = warp_of(manifold)
    planes = pattern.reshape(-1, *pattern.shape[-2:])
    image = PatternRenderer(planes, manifold.center, size, warp).render(warp.identity[None])
    return image.reshape(*pattern.shape[:-2], *size)
