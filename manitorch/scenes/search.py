"""Coarse to fine: sweep a small scene, then refine and thin the candidates at each resolution."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.domains.box import Domain
from manitorch.scenes.overlaps import Shapes, close_pairs
from manitorch.scenes.plan import Plan, Stage
from manitorch.scenes.pyramid import Layer, Pyramid
from manitorch.scenes.refinement import Goal, placed, refined, scores_at
from manitorch.scenes.sweep import peaks

# What a copy that will reach ``min_score`` may score before.
_SAFETY = 0.9  # of what the blur leads one to expect
_LEAST_FLOOR = 0.15  # below this, every few pixels of noise are a candidate

# Descents, in the pixels of their stage.
_REACH = 1.25
_STEPS = 6
_ROUGH, _EXACT = 0.1, 0.01  # the step at which one ends

# Thinning.
_KEPT_TWINS = 2
_SAME_POSE = 0.75  # pixels of a stage
_RIVALS_WITHIN = 0.5  # of the pattern's lever
_LEAD, _LEAST_LEAD = 0.3, 0.004  # by which a rival loses: of what the winner lacks, and more
_PROBES = 32  # of a shape, to tell whether two rivals exclude each other


class Found(NamedTuple):
    """``(N, 4)`` poses and their scores."""

    poses: Tensor
    scores: Tensor

    @classmethod
    def joined(cls, parts: "list[Found]") -> "Found":
        return cls(*(chunking.joined(list(own)) for own in zip(*parts, strict=True)))

    def rows(self, rows: Tensor) -> "Found":
        return Found(self.poses[rows], self.scores[rows])

    def where(self, kept: Tensor) -> "Found":
        return self.rows(kept.nonzero()[:, 0])


class Search(NamedTuple):
    """One pattern in one scene."""

    scene: Pyramid
    plan: Plan
    domain: Domain
    shapes: Shapes
    label: int
    min_score: float
    max_overlap: float

    def copies(self) -> Found:
        """Each distinct pose that reaches the score, with its centre in the scene."""
        parts = []
        # Scales within an octave read the same levels of the pyramid.
        for octave, scales in itertools.groupby(self.plan.scales, lambda s: round(math.log2(s))):
            found = Found.joined([own for scale in scales for own in self._swept(scale)])
            for before, stage in itertools.pairwise(self.plan.stages):
                poses = self._thinned(found, before, 2.0**octave).poses
                layer = self.scene.level(round(math.log2(stage.spacing)) + octave)
                found = self._descended(layer, stage, poses, 2.0**octave)
            parts.append(found)
        poses = Found.joined(parts).poses
        found = Found(poses, scores_at(self.scene.level(0), self.plan.whole, poses))
        x, y = placed(poses, -self.plan.pivot[:, None])[..., 0].unbind(1)
        inside = (
            (x.minimum(y) >= -0.5)
            & (x <= self.scene.size[1] - 0.5)
            & (y <= self.scene.size[0] - 0.5)
        )
        found = found.where(inside & (found.scores >= self.min_score) & (found.scores > 0))
        return self._thinned(found, self.plan.stages[-1], max(self.plan.scales), rivals=False)

    def _floor(self, stage: Stage) -> float:
        """The least score of a copy at a stage, whose blur takes more of it than of its faults."""
        faults = (1 - self.min_score**2) / math.sqrt(stage.share)
        return max(_SAFETY * self.min_score / math.sqrt(self.min_score**2 + faults), _LEAST_FLOOR)

    def _swept(self, scale: float) -> list[Found]:
        plan, top = self.plan, self.plan.stages[0]
        spacing = top.spacing * scale
        rim = plan.templates.masks.shape[1] // 2 + 1 + math.ceil(plan.slack / top.spacing)
        height, width = (math.ceil((side - 1) / spacing) + 1 + 2 * rim for side in self.scene.size)
        corner = -rim * spacing
        layer = self.scene.view(corner, corner, spacing, (height, width), plan.blur * scale)
        parts = []
        for places in peaks(layer.planes, plan.templates, self._floor(top) * plan.worst):
            poses = torch.nn.functional.pad(places, (0, 1), value=scale)
            poses[:, 1:3].mul_(spacing).add_(corner)
            parts.append(self._descended(layer, top, poses, scale))
        return parts

    def _descended(self, layer: Layer, stage: Stage, poses: Tensor, scale: float) -> Found:
        """Refine each pose and its twins, and keep those that may still reach the score."""
        count, twins = len(poses), stage.twins
        if len(twins) > 1:
            places = placed(poses, twins[:, 1:3].T).mT
            angles, scales = poses[:, None, :1] + twins[:, :1], poses[:, None, 3:] * twins[:, 3:]
            poses = self.domain.wrap(torch.cat([angles, places, scales], dim=2).flatten(0, 1))
        reach, floor = stage.reach * _REACH, self._floor(stage)
        reach[1:] *= scale
        precision = _EXACT if stage is self.plan.stages[-1] else _ROUGH * stage.spacing
        goal = Goal(self.domain, reach, _STEPS, precision, floor)
        found = Found(*refined(layer, stage.stencil, poses, goal))
        if len(twins) > _KEPT_TWINS:
            best = found.scores.view(count, len(twins)).topk(_KEPT_TWINS).indices
            found = found.rows(
                (best + torch.arange(count, device=best.device)[:, None] * len(twins)).flatten()
            )
        return found.where(found.scores >= floor)

    def _thinned(self, found: Found, stage: Stage, scale: float, rivals: bool = True) -> Found:
        """Without repeats of a better pose, nor clear losers to one that would suppress them."""
        if len(found.scores) < 2:
            return found
        poses, scores = found = found.rows(found.scores.argsort(descending=True, stable=True))
        radius = max(_SAME_POSE * stage.spacing, _RIVALS_WITHIN * self.plan.lever * rivals) * scale
        better, worse = pairs = close_pairs(poses[:, 1:3], radius)
        gaps = self.domain.difference(poses[better], poses[worse]) / stage.reach
        gaps[:, 1:] /= scale
        lost = gaps.square().sum(1) < _SAME_POSE**2
        if rivals:
            lead = scores[better] - scores[worse] - _LEAD * (1 - scores[better])
            labels = torch.full_like(scores, self.label, dtype=torch.long)
            doubted = (~lost & (lead > _LEAST_LEAD)).nonzero()[:, 0]
            lost[doubted] = (
                self.shapes.overlaps(poses, labels, pairs[:, doubted], _PROBES)
                > self.max_overlap + 0.1
            )
        return found.where(torch.zeros_like(scores).index_add_(0, worse, lost.float()) == 0)
