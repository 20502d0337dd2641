"""Coarse to fine: sweep a small scene, then refine and thin the candidates at each resolution."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.scenes.climbing import climbed
from manitorch.scenes.overlaps import Rule, Shapes, survivors
from manitorch.scenes.plan import Plan, Stage
from manitorch.scenes.poses import PoseSpace, make_poses
from manitorch.scenes.pyramid import Layer, Pyramid
from manitorch.scenes.refinement import Goal, refined
from manitorch.scenes.sweep import peaks

# What a copy that will reach ``min_score`` may score before.
_SAFETY = 0.9  # of what the blur leads one to expect
_LEAST_FLOOR = 0.15  # below this, every few pixels of noise are a candidate

# Descents, in the pixels of their stage.
_REACH = 1.25
_STEPS, _LAST_STEPS = 6, 8
_ROUGH, _EXACT = 0.1, 0.01  # the step at which one ends

# Thinning.
_KEPT_TWINS = 2
_SAME_POSE = 0.75  # pixels of a stage
_RIVALS_WITHIN = 0.5  # of the pattern's lever
_LEAD, _LEAST_LEAD = 0.3, 0.004  # by which a rival loses: of what the winner lacks, and more
_PROBES, _OVERLAP_DOUBT = 32, 0.1  # points of a shape, and how roughly they measure an overlap


class Found(NamedTuple):
    """``(N, d)`` poses and their scores."""

    poses: Tensor
    scores: Tensor

    @classmethod
    def joined(cls, parts: "list[Found]") -> "Found":
        return cls(*(chunking.concat(list(own)) for own in zip(*parts, strict=True)))

    def rows(self, rows: Tensor) -> "Found":
        return Found(self.poses[rows], self.scores[rows])

    def where(self, kept: Tensor) -> "Found":
        return self.rows(kept.nonzero()[:, 0])


class Search(NamedTuple):
    """One pattern in one scene."""

    scene: Pyramid
    plan: Plan
    space: PoseSpace
    shapes: Shapes
    label: int
    min_score: float
    max_overlap: float

    def copies(self) -> Found:
        """The poses that reach the score, with their centres in the scene. They may overlap."""
        plan, parts = self.plan, []
        # Scales within an octave read the same levels of the pyramid.
        for octave, scales in itertools.groupby(plan.scales, lambda s: round(math.log2(s))):
            found = Found.joined([own for scale in scales for own in self._swept(scale)])
            poses = self._thinned(found, plan.stages[0], 2.0**octave)
            for stage in plan.stages[1:]:
                layer = self.scene.level(round(math.log2(stage.spacing)) + octave)
                found = self._descended(layer, stage, poses, 2.0**octave)
                poses = self._thinned(found, stage, 2.0**octave)
            parts.append(poses)
        poses = chunking.concat(parts)
        poses, scores = climbed(self.scene.level(0), plan, poses, self.space, self.min_score)
        centres = self.space.warp.transform(self.space.warp.matrices(poses), -plan.pivot[:, None])
        (x, y), (height, width) = centres[..., 0].T, self.scene.size
        inside = (x.minimum(y) >= -0.5) & (x <= width - 0.5) & (y <= height - 0.5)
        return Found(poses, scores).where(inside & (scores >= self.min_score) & (scores > 0))

    def _floor(self, share: float) -> float:
        """The least score of a copy under a blur that leaves this share of it, and all faults."""
        faults = (1 - self.min_score**2) / share
        return max(_SAFETY * self.min_score / math.sqrt(self.min_score**2 + faults), _LEAST_FLOOR)

    def _swept(self, scale: float) -> list[Found]:
        plan, top = self.plan, self.plan.stages[0]
        spacing = top.spacing * scale
        rim = plan.templates.masks.shape[1] // 2 + 1 + math.ceil(plan.slack / top.spacing)
        height, width = (math.ceil((side - 1) / spacing) + 1 + 2 * rim for side in self.scene.size)
        corner = -rim * spacing
        layer = self.scene.view(corner, corner, spacing, (height, width), plan.blur * scale)
        # A copy is seldom both as faulty and as ill placed as can be, and chance peaks are many.
        floor, parts = self._floor(math.sqrt(top.share)) * plan.worst, []
        for angles, columns, rows in peaks(layer.planes, plan.templates, floor):
            x, y, scales = (
                columns * spacing + corner,
                rows * spacing + corner,
                torch.full_like(angles, scale),
            )
            poses = make_poses(self.space.warp, angle=angles, shift_x=x, shift_y=y, scale=scales)
            parts.append(self._descended(layer, top, poses, scale))
        return parts

    def _descended(self, layer: Layer, stage: Stage, poses: Tensor, scale: float) -> Found:
        """Refine each pose and its twins, and keep those that may still reach the score."""
        count, twins = len(poses), stage.twins
        if len(twins) > 1:
            poses = self.space.compose(poses, twins)
        reach, floor = self.space.scale_step(stage.reach * _REACH, scale), self._floor(stage.share)
        last = stage is self.plan.stages[-1]
        steps, precision = (_LAST_STEPS, _EXACT) if last else (_STEPS, _ROUGH * stage.spacing)
        goal = Goal(reach, steps, precision, floor)
        found = Found(*refined(layer, self.space, stage.stencil, poses, goal))
        if len(twins) > _KEPT_TWINS:
            best = found.scores.view(count, len(twins)).topk(_KEPT_TWINS).indices
            found = found.rows(
                (best + torch.arange(count, device=best.device)[:, None] * len(twins)).flatten()
            )
        return found.where(found.scores >= floor)

    def _thinned(self, found: Found, stage: Stage, scale: float) -> Tensor:
        """The poses but for repeats of a better one, and clear losers to one that overlaps."""
        same = _SAME_POSE * stage.spacing * scale
        radius = max(same, _RIVALS_WITHIN * self.plan.lever * scale)
        rule = Rule(radius, same, self.max_overlap + _OVERLAP_DOUBT, _LEAD, _LEAST_LEAD, _PROBES)
        labels = torch.full_like(found.scores, self.label, dtype=torch.long)
        return found.poses[
            survivors(
                self.shapes, rule, self.space.warp.matrices(found.poses), found.scores, labels
            )
        ]
