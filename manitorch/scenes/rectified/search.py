"""Coarse to fine, by rank: each stage aligns its candidates and hands on the best of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.warps import compose, transform_points
from manitorch.scenes.alignment import score_poses
from manitorch.scenes.copies import find_copies
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.rectified.alignment import align
from manitorch.scenes.rectified.faint import FAINT_SCORE, finish_by_correlation
from manitorch.scenes.rectified.plan import RectifiedPlan, Stage
from manitorch.scenes.region import Region
from manitorch.scenes.search import SCORE_ROUNDING, Candidates
from manitorch.scenes.suppression import Shapes, SuppressionRule, suppress_non_maxima

# How many candidates go on, beside all those that score better than chance.
_PEAKS_PER_INSTANCE = 8  # for each instance that the region has room for
_MIN_ROOM = 16
_REDUCTION = 4  # from one stage to the next
_MIN_CANDIDATES = 4

# Alignment. Lengths are in the pixels of a stage.
_FIRST_ITERATIONS = 3
_ITERATIONS = 4
_FINAL_ITERATIONS = 8
_TOLERANCE = 0.1
_FINAL_TOLERANCE = 0.01

# Non-maximum suppression between stages.
_DUPLICATE_PIXELS = 0.5  # in a stage's pixels
_SAME_PLACE_PIXELS = 1.0  # in the sweep's; of such candidates, only the best is restarted
_SAME_PLACE_OVERLAP = 0.8
_OVERLAP_POINTS = 32

# With eight parameters, clutter often fits a pattern's shading. So its fine detail or its coarse
# edges must reach this fraction of ``min_score`` too.
_DETAIL_FRACTION = 0.7


class RectifiedSearch(NamedTuple):
    """The search for one pattern in one scene."""

    scene: Pyramid
    plan: RectifiedPlan
    shapes: Shapes
    label: int
    min_score: float
    max_overlap: float

    def find_instances(self, region: Region) -> Candidates:
        """The poses that reach the score, with their centres in the region. They may overlap."""
        plan = self.plan
        mipmap = Mipmap.of(self.scene, plan.sweep.spacing / 2 * plan.ranges.scale[1])
        area = (region.right - region.left) * (region.bottom - region.top)
        room = area / (plan.area * plan.ranges.mean_scale**2)
        count = math.ceil(_PEAKS_PER_INSTANCE * (room + _MIN_ROOM))
        poses = plan.sweep.find_peaks(mipmap, region, count)
        *coarse_stages, last_stage = plan.stages
        for stage in coarse_stages:
            count = max(count // _REDUCTION, _MIN_CANDIDATES)
            poses = self._best(self._refine(mipmap, stage, poses), stage, count).poses
        poses, fine_scores = self._refine(mipmap, last_stage, poses)
        scores = self._scores(mipmap, poses, fine_scores)
        if last_stage.template.window.edges and not plan.ranges.tilt:
            rows = ((fine_scores < FAINT_SCORE) & (scores >= self.min_score)).nonzero()[:, 0]
            if len(rows):
                poses[rows] = finish_by_correlation(self.scene.level(0), plan, poses[rows])
        if plan.plain.copies is not None:
            poses, scores = Candidates.concat([self._copies(mipmap), Candidates(poses, scores)])
        scores.clamp_max_(1)
        x, y = transform_points(poses, -plan.pivot[:, None])[..., 0].T
        is_match = (scores >= self.min_score - SCORE_ROUNDING) & (scores > 0)
        return Candidates(poses, scores).where(region.contains(x, y) & is_match)

    def _refine(self, mipmap: Mipmap, stage: Stage, poses: Tensor) -> Candidates:
        """Align the poses, and then restart the best. They come best first."""
        candidates = self._distinct(self._align(mipmap, stage, poses), stage)
        if not len(stage.restarts):
            return candidates
        best = self._best(self._one_for_each_place(candidates), stage, _MIN_CANDIDATES).poses
        poses = compose(best[:, None], stage.restarts).flatten(0, 1)
        variants = self._align(mipmap, stage, poses / poses[:, 2:, 2:])
        return self._distinct(Candidates.concat([candidates, variants]), stage)

    def _align(self, mipmap: Mipmap, stage: Stage, poses: Tensor) -> Candidates:
        iterations = _FIRST_ITERATIONS if stage is self.plan.stages[0] else _ITERATIONS
        tolerance = _TOLERANCE
        if stage is self.plan.stages[-1]:
            iterations, tolerance = _FINAL_ITERATIONS, _FINAL_TOLERANCE
        poses = align(mipmap, stage.template, poses, iterations, tolerance)
        poses = self.plan.ranges.clamp(poses, self.plan.max_radius)
        return Candidates(poses, stage.template.scores(mipmap, poses))

    def _distinct(self, candidates: Candidates, stage: Stage) -> Candidates:
        """The poses that duplicate no better one, best first."""
        distance = _DUPLICATE_PIXELS * stage.template.window.spacing * self.plan.ranges.mean_scale
        return self._suppress(candidates, SuppressionRule(distance, distance, max_overlap=1))

    def _one_for_each_place(self, candidates: Candidates) -> Candidates:
        radius = _SAME_PLACE_PIXELS * self.plan.sweep.spacing * self.plan.ranges.mean_scale
        overlap = max(self.max_overlap, _SAME_PLACE_OVERLAP)
        return self._suppress(candidates, SuppressionRule(radius, 0, overlap))

    def _suppress(self, candidates: Candidates, rule: SuppressionRule) -> Candidates:
        rule = rule._replace(point_count=_OVERLAP_POINTS)
        labels = torch.full_like(candidates.scores, self.label, dtype=torch.long)
        return candidates.select(suppress_non_maxima(self.shapes, rule, *candidates, labels))

    def _best(self, candidates: Candidates, stage: Stage, count: int) -> Candidates:
        """The first ``count`` of sorted candidates, and any others that beat chance."""
        ranks = torch.arange(len(candidates.scores), device=candidates.scores.device)
        return candidates.where((ranks < count) | (candidates.scores > stage.chance_score))

    def _copies(self, mipmap: Mipmap) -> Candidates:
        """The pixel-aligned copies, which a blur might hide. An exact one scores 1."""
        plan = self.plan
        assert plan.plain.copies is not None
        space = plan.similarities
        params, correlations = find_copies(self.scene.level(0).planes, plan.plain.copies, space)
        poses = plan.poses_of(params)
        if not len(poses):
            return Candidates(poses, correlations)
        # A near copy is scored like any pose, or it would beat a better one between the pixels.
        is_exact = correlations >= 1 - SCORE_ROUNDING
        scores = self._scores(mipmap, poses, plan.stages[-1].template.scores(mipmap, poses))
        return Candidates(poses, correlations.where(is_exact, scores))

    def _scores(self, mipmap: Mipmap, poses: Tensor, fine_scores: Tensor) -> Tensor:
        """The scores to report, from the last stage's. A match of shading alone gets zero."""
        *coarser, finest = (stage.template for stage in self.plan.stages)
        if finest.window.edges:
            # One resolution would not do: the finest edges of a smooth part are mostly noise.
            coarse_scores = [template.scores(mipmap, poses) for template in coarser]
            return torch.stack([*coarse_scores, fine_scores]).mean(0)
        detail = coarser[0].scores(mipmap, poses).maximum(fine_scores)
        return self._correlations(poses) * (detail >= _DETAIL_FRACTION * self.min_score)

    def _correlations(self, poses: Tensor) -> Tensor:
        """The zero-mean normalized correlation of every pixel, as a plain search gives it."""
        plan, warp = self.plan, self.plan.homographies
        params = warp.params_of(compose(poses, plan.from_plain), warp.identity)
        return score_poses(self.scene.level(0), warp, plan.plain.all_points, params)
