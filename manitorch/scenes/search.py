"""Coarse to fine: sweep a small scene, then refine and prune the candidates at each resolution."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.memory import require_memory
from manitorch.scenes.alignment import AlignmentSettings, refine_poses
from manitorch.scenes.cascade import Cascade, Stage
from manitorch.scenes.compass_search import polish_poses
from manitorch.scenes.copies import find_copies
from manitorch.scenes.plan import SearchPlan
from manitorch.scenes.poses import PoseSpace, make_poses
from manitorch.scenes.pyramid import Level, Pyramid
from manitorch.scenes.region import Region
from manitorch.scenes.suppression import Shapes, SuppressionRule, suppress_non_maxima
from manitorch.scenes.sweep import find_peaks

# The score that a candidate needs at a coarse stage.
_SCORE_MARGIN = 0.9  # factor on the coarse score that is expected after blurring
# What the surroundings may add to the residual, over the energy of the blurred pattern.
_BLEED_ENERGY = 0.5
_MIN_COARSE_SCORE = 0.15  # below this, every few pixels of noise are a candidate
SCORE_ROUNDING = 1e-5  # a final score may fall this far short of ``min_score``

_SWEEP_BYTES = 12  # for each value of the resampled scene: three float32 copies while it is made

# Alignment.
_MAX_STEP = 1.25  # in the pixels of a stage, as is the tolerance
_COARSE_ITERATIONS = 5
_FINAL_ITERATIONS = 8
_SYMMETRY_ITERATIONS = 10  # near symmetries differ little, so each must converge
_TOLERANCE = 0.01
# A poor match converges slowly, and its residual leaves its pose uncertain. So alignment also stops
# at a step that lowers the cost by less than these fractions.
_COARSE_RELATIVE_TOLERANCE = 0.005
_FINAL_RELATIVE_TOLERANCE = 0.003

# Non-maximum suppression between stages, which drops only duplicates and clear losers.
_KEPT_SYMMETRIC_POSES = 2
_DUPLICATE_PIXELS = 0.75  # in a stage's pixels; nearer candidates are merged
_SUPPRESSION_RADIUS = 0.5  # as a fraction of the pattern's RMS radius
_RELATIVE_MARGIN = 0.3
_ABSOLUTE_MARGIN = 0.004
_OVERLAP_POINTS = 32
_OVERLAP_ERROR = 0.1  # allows for measuring an overlap with few points


class Candidates(NamedTuple):
    """``(N, d)`` poses and their scores."""

    poses: Tensor
    scores: Tensor

    @classmethod
    def concat(cls, parts: "list[Candidates]") -> "Candidates":
        return cls(*chunking.concat_fields(parts))

    def select(self, indices: Tensor) -> "Candidates":
        return Candidates(*(field.index_select(0, indices) for field in self))

    def where(self, is_kept: Tensor) -> "Candidates":
        return self.select(is_kept.nonzero()[:, 0])


class Search(NamedTuple):
    """The search for one pattern in one scene."""

    scene: Pyramid
    plan: SearchPlan
    space: PoseSpace
    shapes: Shapes
    label: int
    min_score: float
    max_overlap: float

    def find_instances(self, region: Region) -> Candidates:
        """The poses that reach the score, with their centres in the region. They may overlap."""
        plan = self.plan
        warp = self.space.warp
        poses = chunking.concat([part for own in plan.cascades for part in self._descend(own)])
        poses, scores = polish_poses(self.scene.level(0), plan, poses, self.space, self.min_score)
        if plan.copies is not None:
            copies = Candidates(*find_copies(self.scene.level(0).planes, plan.copies, self.space))
            if len(copies.poses):
                poses, scores = Candidates.concat([copies, Candidates(poses, scores)])
        scores = scores.clamp_max(1)
        x, y = warp.transform(warp.detached_matrices(poses), -plan.pivot[:, None])[..., 0].T
        is_match = (scores >= self.min_score - SCORE_ROUNDING) & (scores > 0)
        return Candidates(poses, scores).where(region.contains(x, y) & is_match)

    def _descend(self, cascade: Cascade) -> Iterator[Tensor]:
        """The poses that pass every stage. Scales within an octave read the same levels."""
        scales = cascade.templates.scales
        for octave, group in itertools.groupby(scales, lambda scale: round(math.log2(scale))):
            candidates = Candidates.concat(
                [part for s in group for part in self._sweep(cascade, s)]
            )
            poses = candidates.poses
            if len(scales) > 1:  # else the peaks are few and apart
                poses = self._prune(candidates, cascade.stages[0], 2.0**octave)
            for stage in cascade.stages[1:]:
                level = self.scene.level(round(math.log2(stage.spacing)) + octave)
                candidates = self._refine(level, stage, poses, 2.0**octave)
                poses = self._prune(candidates, stage, 2.0**octave)
            yield poses

    def _min_blurred_score(self, energy_fraction: float, assured_score: float) -> float:
        """A lower bound on the score of an instance of ``min_score``, under a blur.

        The blur leaves ``energy_fraction`` of the pattern, and at worst all of the residual.
        """
        residual_energy = max((1 - self.min_score**2) / energy_fraction, _BLEED_ENERGY)
        expected = self.min_score / math.sqrt(self.min_score**2 + residual_energy)
        return min(max(_SCORE_MARGIN * expected, _MIN_COARSE_SCORE), assured_score)

    def _sweep(self, cascade: Cascade, scale: float) -> Iterator[Candidates]:
        """The templates' peaks at one scale."""
        sigma, templates, (stage, *_) = cascade
        spacing = stage.spacing * scale
        padding = templates.masks.shape[1] // 2 + 1
        padding += math.ceil(self.plan.pivot_offset / stage.spacing)
        height, width = (math.ceil((n - 1) / spacing) + 1 + 2 * padding for n in self.scene.size)
        planes = self.scene.level(0).planes
        what = f"a scene of {planes.shape[2]} x {planes.shape[1]} pixels at a scale of {scale:.2g}"
        needed = _SWEEP_BYTES * len(planes) * height * width
        require_memory(needed, planes.device, what, "raise the lowest scale, or search it in parts")
        origin = -padding * spacing
        level = self.scene.resample(origin, origin, spacing, (height, width), sigma * scale)
        # The worst residual seldom meets the worst position, and chance peaks are many. So the
        # square root relaxes the bound.
        min_score = self._min_blurred_score(math.sqrt(stage.energy_fraction), stage.assured_score)
        for peaks in find_peaks(level.planes, templates, min_score * templates.worst_score):
            poses = make_poses(
                self.space.warp,
                angle=peaks.angles,
                shift_x=peaks.x * spacing + origin,
                shift_y=peaks.y * spacing + origin,
                scale=torch.full_like(peaks.angles, scale),
            )
            # An interpolated angle may lie just outside the range.
            candidates = Candidates(self.space.domain.wrap(poses), peaks.scores)
            if len(stage.symmetric_poses) > 1:
                candidates = self._refine(level, stage, candidates.poses, scale)
            yield candidates

    def _refine(self, level: Level, stage: Stage, poses: Tensor, scale: float) -> Candidates:
        """Refine each pose and its symmetric poses. Keep those that may still reach the score."""
        count = len(poses)
        variants = len(stage.symmetric_poses)
        if variants > 1:
            poses = self.space.compose(poses, stage.symmetric_poses)
        is_final = stage.samples is self.plan.stages[-1].samples
        iterations = _FINAL_ITERATIONS if is_final else _COARSE_ITERATIONS
        step = self.plan.pixel_steps * (stage.spacing * _MAX_STEP)
        settings = AlignmentSettings(
            max_step=self.space.scale_step(step, scale),
            iterations=_SYMMETRY_ITERATIONS if variants > 1 else iterations,
            tolerance=_TOLERANCE * stage.spacing,
            min_score=self._min_blurred_score(stage.energy_fraction, stage.assured_score),
            relative_tolerance=_FINAL_RELATIVE_TOLERANCE
            if is_final
            else _COARSE_RELATIVE_TOLERANCE,
        )
        candidates = Candidates(*refine_poses(level, self.space, stage.samples, poses, settings))
        if variants > _KEPT_SYMMETRIC_POSES:
            best = candidates.scores.view(count, variants).topk(_KEPT_SYMMETRIC_POSES).indices
            first_rows = torch.arange(count, device=best.device)[:, None] * variants
            candidates = candidates.select((first_rows + best).flatten())
        return candidates.where(candidates.scores >= settings.min_score)

    def _prune(self, candidates: Candidates, stage: Stage, scale: float) -> Tensor:
        """The poses that neither duplicate a better one, nor clearly lose to one they overlap."""
        if len(candidates.poses) < 2:
            return candidates.poses
        duplicate_distance = _DUPLICATE_PIXELS * stage.spacing * scale
        rule = SuppressionRule(
            radius=max(duplicate_distance, _SUPPRESSION_RADIUS * self.plan.rms_radius * scale),
            duplicate_distance=duplicate_distance,
            max_overlap=self.max_overlap + _OVERLAP_ERROR,
            relative_margin=_RELATIVE_MARGIN,
            absolute_margin=_ABSOLUTE_MARGIN,
            point_count=_OVERLAP_POINTS,
        )
        poses, scores = candidates
        labels = torch.full_like(scores, self.label, dtype=torch.long)
        matrices = self.space.warp.detached_matrices(poses)
        kept = suppress_non_maxima(self.shapes, rule, matrices, scores, labels)
        return poses.index_select(0, kept)
