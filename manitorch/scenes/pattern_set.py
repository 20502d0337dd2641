"""The plans of all a locator's patterns, which are searched together and compete for a scene."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.geometry.domain import Bounds
from manitorch.geometry.warps import compose, transform_points
from manitorch.scenes.covariance import covariances_by_label
from manitorch.scenes.detections import Detections
from manitorch.scenes.plan import SearchPlan, make_plan
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.rectified.pattern import Pattern
from manitorch.scenes.rectified.plan import RectifiedPlan, make_rectified_plan
from manitorch.scenes.rectified.ranges import PoseRanges
from manitorch.scenes.rectified.search import RectifiedSearch
from manitorch.scenes.region import Region
from manitorch.scenes.search import Candidates, Search
from manitorch.scenes.suppression import Shapes, SuppressionRule, suppress_non_maxima

_DEFAULT_CORRELATION = 0.7
_MIN_EDGE_SCORE = 0.2  # the least default; above it, that is the score that clutter gives by chance
# With ``max_count``, these scores are tried first: weak matches are many, and slow to refine.
_FIRST_SCORES = (0.8, 0.55)
_MIN_SCORE_GAP = 0.15  # a first score nearer than this to ``min_score`` would save no time
_DUPLICATE_PIXELS = 1.0  # nearer poses are one instance, whatever overlap is allowed
_CROP_MARGIN = 2  # around a region, in radii of an instance: itself, and what a blur brings in


class PatternSet(NamedTuple):
    """All that is precomputed from the patterns.

    Attributes:
        space: gives the matrices, angles and scales of the poses that the plans' searches find.
        max_radius: how far an instance reaches from its pivot, in the scene's pixels.
        min_scores: each pattern's default.
    """

    plans: list[SearchPlan | RectifiedPlan]
    shapes: Shapes
    space: PoseSpace | PoseRanges
    max_radius: float
    min_scores: list[float]

    @classmethod
    def of(
        cls,
        patterns: Sequence[tuple[Tensor, Tensor]],
        angle: Bounds | None,
        scale: Bounds | None,
        tilt: float | None,
        features: str | None,
    ) -> "PatternSet":
        """For pairs of a pattern and its mask, on the CPU."""
        similarities = PoseSpace.of(angle, scale)
        ranges = PoseRanges(angle or (0, 0), scale or (1, 1), tilt or 0)
        edges = features == "edges"
        plans: list[SearchPlan | RectifiedPlan] = []
        min_scores = []
        for pattern, mask in patterns:
            plan: SearchPlan | RectifiedPlan
            plan = plain = make_plan(pattern, mask, similarities)
            min_score = _DEFAULT_CORRELATION
            if tilt or edges:
                plan = make_rectified_plan(
                    Pattern(pattern, mask), plain, similarities, ranges, edges
                )
                min_score = max(plan.chance_score, _MIN_EDGE_SCORE) if edges else min_score
            plans.append(plan)
            min_scores.append(min_score)
        shapes = Shapes.of([mask for _, mask in patterns], [plan.pivot for plan in plans])
        max_radius = max(plan.max_radius for plan in plans) * ranges.scale[1]
        return cls(plans, shapes, ranges if tilt or edges else similarities, max_radius, min_scores)

    def find(
        self,
        planes: Tensor,
        region: Region,
        min_score: float | None,
        max_count: int | None,
        max_overlap: float,
        dtype: torch.dtype,
    ) -> Detections:
        """The instances in a ``(C, H, W)`` scene, best first."""
        planes, left, top = region.crop(planes, _CROP_MARGIN * self.max_radius)
        scene, region = Pyramid(planes), region.shifted(-left, -top)
        min_scores = self.min_scores if min_score is None else [min_score] * len(self.plans)
        attempts = []
        if max_count and isinstance(self.space, PoseSpace):  # the other search keeps a fixed number
            higher = (score for score in _FIRST_SCORES if score >= min_scores[0] + _MIN_SCORE_GAP)
            attempts = [[score] * len(self.plans) for score in higher]
        for attempt in (*attempts, min_scores):
            found, labels = self._search(scene, region, attempt, max_overlap)
            if max_count and len(labels) >= max_count:
                break
        best = Candidates(*(field[:max_count] for field in found))
        return self._detections(scene, best, labels[:max_count], (left, top), dtype)

    def _search(
        self, scene: Pyramid, region: Region, min_scores: list[float], max_overlap: float
    ) -> tuple[Candidates, Tensor]:
        """The instances of all the patterns, best first, and their labels."""
        parts = []
        for label, (plan, min_score) in enumerate(zip(self.plans, min_scores, strict=True)):
            search: Search | RectifiedSearch
            if isinstance(plan, RectifiedPlan):
                search = RectifiedSearch(scene, plan, self.shapes, label, min_score, max_overlap)
            else:
                assert isinstance(self.space, PoseSpace)
                search = Search(scene, plan, self.space, self.shapes, label, min_score, max_overlap)
            parts.append(search.find_instances(region))
        labels = torch.cat(
            [torch.full_like(part.scores, n, dtype=torch.long) for n, part in enumerate(parts)]
        )
        found = Candidates.concat(parts)
        rule = SuppressionRule(2 * self.max_radius, _DUPLICATE_PIXELS, max_overlap)
        matrices = self.space.matrices(found.poses)
        kept = suppress_non_maxima(self.shapes, rule, matrices, found.scores, labels)
        return found.select(kept), labels[kept]

    def _detections(
        self,
        scene: Pyramid,
        found: Candidates,
        labels: Tensor,
        origin: tuple[int, int],
        dtype: torch.dtype,
    ) -> Detections:
        """``origin`` is the column and row, in the whole scene, of the first pixel searched."""
        sizes, pivots = self.shapes.sizes[labels], self.shapes.pivots[labels]
        angles, scales = self.space.angles_and_scales(found.poses)
        matrices = self.space.matrices(found.poses)
        estimators = [partial(plan.uncertainty.covariances, scene) for plan in self.plans]
        covariance = covariances_by_label(estimators, matrices, labels).to(dtype)
        for row, offset in enumerate(origin):
            if offset:
                matrices[:, row].add_(matrices[:, 2], alpha=offset)
        centres = transform_points(matrices, (sizes / 2 - pivots)[..., None])[..., 0]
        fields = (*centres.T, angles, scales, found.scores, *(sizes.T * scales))
        x, y, angle, scale, score, width, height = torch.stack(fields).to(dtype)
        homography = _from_pixels(matrices, pivots).to(dtype)
        return Detections(x, y, angle, scale, score, labels, width, height, homography, covariance)


def _from_pixels(matrices: Tensor, pivots: Tensor) -> Tensor:
    """Maps of points measured from ``(N, 2)`` pivots, as maps of pixels with a last entry of 1."""
    shifts = torch.eye(3, dtype=matrices.dtype, device=matrices.device).repeat(len(pivots), 1, 1)
    shifts[:, :2, 2] = 0.5 - pivots  # a pivot is measured from the first pixel's outer corner
    homographies = compose(matrices, shifts)
    return homographies / homographies[:, 2:, 2:]
