"""Pose augmentation: each signal near its own pose, in poses like the others', and in any other.

An augmented signal is the manifold's point at the new pose, plus the signal's residual from its own
point. For a pattern the residual is warped too, so the result is the image itself, warped.
"""

import math

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning.patterns import residuals_of
from manitorch.geometry.warps import Similarity
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import WarpedPattern, warp_of
from manitorch.render.sampling import warp_images
from manitorch.search.coarse_to_fine import coarse_search
from manitorch.search.refinement import refine_params

_ITERATIONS = 4  # registration steps; the residual makes up for a rough pose
_JITTER = 0.15  # in the grid's length scales
_MAX_ROLL = 0.25  # the standard deviation of a view's in-plane rotation, in radians
_MAX_ROLL_FRACTION = 1 / 6  # the same limit, as a fraction of that angle's range
_MIN_POSES = 3  # fewer say nothing of their distribution
_WIDENING_POSES = 6  # with this few poses the bandwidth is doubled, since they leave gaps

# Shifts that rotate with an image.
_ANGLE_AND_SHIFTS = ("angle", "shift_x", "shift_y")
_DEFAULT_SHIFT_BANDWIDTH = 0.35  # in length scales, where the poses are too few to estimate it
_PAIRED_POSES = 64  # the gaps among this many give their spread
_MAX_ROTATING_RATIO = 0.8  # of their spread in the pattern's frame to that on the canvas
_ROTATING_POSES = 5  # with this few, the ratio is so noisy that it may be larger by 1

# Where the poses leave the domain uncovered.
_DENSITY_SAMPLES = 256
_MIN_DENSITY = 0.5  # relative to a uniform distribution
_CENTRED_FRACTION = 0.5  # of the poses at an angle that the class lacks, those with its own shifts


class PoseAugmenter:
    """Shows the rows of one class in other poses.

    Attributes:
        is_exact: whether a row can be warped to any pose, and not only estimated there.
        uncovered_fraction: how much of the domain lies far from the class's poses, as when all
            of its rows are upright.
    """

    def __init__(self, manifold: Manifold, rows: Tensor, context: FitContext) -> None:
        self._model = model_of(manifold)
        self._domain = manifold.domain
        self._rows = rows
        self._context = context
        rows_are_images = self._model.metric.features is None
        is_object = isinstance(manifold, ObjectManifold)
        self._warp = warp_of(manifold) if isinstance(manifold, WarpedPattern) else None
        self.is_exact = rows_are_images and self._warp is not None
        has_free_roll = "angle_z" in self._domain.names and "angle_z" not in self._domain.fixed
        self._can_roll = rows_are_images and is_object and has_free_roll
        self._grid = coarse_search(self._model)
        self._params = self._grid.nearest(rows)
        # Views are slow to render, and those of another mesh have no exact pose on this one.
        if not is_object:
            self._params = refine_params(
                self._model, rows, self._params, iterations=_ITERATIONS
            ).params
        self._upright_shifts = self._shifts_if_upright()
        uniform = self._domain.quasi_random(_DENSITY_SAMPLES)
        likely = self._likely_poses(torch.arange(_DENSITY_SAMPLES, device=rows.device) % len(rows))
        self._density_samples = torch.stack([likely, uniform])
        self.uncovered_fraction = float(self._density_shortfall(uniform).mean())

    def jitter(self, sources: Tensor) -> Tensor:
        """The rows ``sources``, each a little way from its own pose."""
        if self._can_roll:
            return self._roll(sources)
        steps = self._normal(len(sources), len(self._domain)) * (_JITTER * self._grid.length_scale)
        return self._at_poses(sources, self._domain.apply_step(self._params[sources], steps))

    def resample_poses(self, sources: Tensor) -> Tensor:
        """The rows ``sources``, at poses drawn from a kernel density estimate of the class's."""
        return self._at_poses(sources, self._likely_poses(sources))

    def uncovered_poses(self, sources: Tensor) -> Tensor:
        """The rows ``sources``, at poses that the class lacks, drawn by rejection sampling."""
        count = math.ceil(len(sources) / self.uncovered_fraction)
        candidates = self._domain.sample(count, self._context.generator)
        thresholds = self._context.uniform(count).to(candidates)
        accepted = (self._density_shortfall(candidates) - thresholds).topk(len(sources)).indices
        params = candidates[accepted]
        if self._upright_shifts is None:
            return self._at_poses(sources, params)
        # Upright, centred images lack most poses. Centred ones are then the likeliest of those.
        centred = self._with_rotated_shifts(sources, params)
        chances = _CENTRED_FRACTION * self._density_shortfall(centred)
        is_centred = self._context.uniform(len(sources)).to(chances) < chances
        return self._at_poses(sources, centred.where(is_centred[:, None], params))

    def _density_shortfall(self, params: Tensor) -> Tensor:
        """From 0 where the class's poses are dense enough, to 1 where it has none.

        Densities are smoothed over the grid's length scale, within which signals look alike.
        """
        steps = self._domain.difference(params[:, None, None], self._density_samples)
        kernel_values = (-(steps / self._grid.length_scale).square().sum(3) / 2).exp()
        density, uniform_density = kernel_values.sum(2).T
        return (1 - density / (_MIN_DENSITY * uniform_density)).nan_to_num(0).clamp_min(0)

    def _likely_poses(self, sources: Tensor) -> Tensor:
        count = len(sources)
        if len(self._params) < _MIN_POSES:
            params = self._domain.sample(count, self._context.generator)
        else:
            pairs = (self._context.uniform(2, count) * len(self._params)).long()
            first, second = self._params[pairs.to(self._rows.device)]
            bandwidth = self._bandwidth(self._domain.difference(first, second))
            steps = self._normal(count, len(self._domain)) * bandwidth
            params = self._domain.apply_step(first, steps)
        return self._with_rotated_shifts(sources, params)

    def _with_rotated_shifts(self, sources: Tensor, params: Tensor) -> Tensor:
        """The ``params``, with about the shifts that the rows ``sources`` have at those angles."""
        if self._upright_shifts is None:
            return params
        upright_shifts, bandwidth = self._upright_shifts
        angle, x, y = map(self._domain.names.index, _ANGLE_AND_SHIFTS)
        noise = self._normal(len(sources), 2) * bandwidth
        params = params.clone()
        params[:, x], params[:, y] = _rotate(upright_shifts[sources] + noise, params[:, angle]).T
        return self._domain.wrap(params)

    def _shifts_if_upright(self) -> tuple[Tensor, Tensor] | None:
        """Each row's shift at angle zero and their bandwidth, unless shifts ignore the angle.

        Images are often centred by another point than the pattern's, such as that of a bounding
        box. Their shifts then rotate with them, and drawing the two apart would spend most
        templates on poses that never occur.
        """
        if self._warp is None or not set(_ANGLE_AND_SHIFTS) <= set(self._domain.names):
            return None
        angle, x, y = map(self._domain.names.index, _ANGLE_AND_SHIFTS)
        shifts = torch.stack([self._params[:, x], self._params[:, y]], dim=1)
        upright = _rotate(shifts, -self._params[:, angle])
        if len(shifts) < _MIN_POSES:
            scales = self._grid.length_scale
            return upright, _DEFAULT_SHIFT_BANDWIDTH * torch.stack([scales[x], scales[y]])
        bandwidth, on_canvas = (
            self._bandwidth((some[:, None] - some).flatten(0, 1))
            for some in (upright[:_PAIRED_POSES], shifts[:_PAIRED_POSES])
        )
        max_ratio = _MAX_ROTATING_RATIO + (_ROTATING_POSES / len(shifts)) ** 2
        return (upright, bandwidth) if bandwidth.norm() <= max_ratio * on_canvas.norm() else None

    def _bandwidth(self, gaps: Tensor) -> Tensor:
        """Scott's rule, widened. The median gap estimates the deviation, also on a circle."""
        known = len(self._params)
        return gaps.abs().quantile(0.5, dim=0) * known**-0.2 * (1 + _WIDENING_POSES / known)

    def _at_poses(self, sources: Tensor, params: Tensor) -> Tensor:
        model = self._model
        results = []
        for part in chunking.chunks(len(sources), model.length, model.device):
            rows = self._rows[sources[part]]
            old_params = self._params[sources[part]]
            if self.is_exact and self._warp is not None:
                residuals = residuals_of(rows, model.points(old_params), model.metric)
                residuals = residuals.unflatten(1, model.space.shape)
                inverse_maps = self._warp.relative(params[part], old_params)
                residuals = warp_images(residuals, self._warp, inverse_maps, mode="bicubic")
            else:
                residuals = rows - model.points(old_params)
            results.append(self._normalize(model.points(params[part]) + residuals.flatten(1)))
        return chunking.concat(results)

    def _roll(self, sources: Tensor) -> Tensor:
        """A rotation about the line of sight rotates the image, whichever mesh it shows."""
        low, high = self._domain.bounds["angle_z"]
        angles = self._normal(len(sources), 1) * min(_MAX_ROLL, _MAX_ROLL_FRACTION * (high - low))
        views = self._rows[sources].unflatten(1, self._model.space.shape)
        background = views[..., :1, :1]  # not zero under "zncc"
        rotation = Similarity(["angle"]).to(angles)
        rolled = warp_images(
            views - background, rotation, rotation.matrices(angles), mode="bicubic"
        )
        return self._normalize((rolled + background).flatten(1))

    def _normalize(self, rows: Tensor) -> Tensor:
        metric = self._model.metric
        return metric.normalize_masked(
            metric.apply_mask(rows.unflatten(1, self._model.space.shape))
        )

    def _normal(self, *shape: int) -> Tensor:
        return self._context.normal(*shape).to(self._rows)


def _rotate(vectors: Tensor, angles: Tensor) -> Tensor:
    """``(B, 2)`` x and y, rotated counter-clockwise as displayed."""
    (x, y), cos, sin = vectors.T, angles.cos(), angles.sin()
    return torch.stack([cos * x + sin * y, cos * y - sin * x], dim=1)
