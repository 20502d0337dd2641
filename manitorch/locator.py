"""The entry point for whole scenes: checks patterns and scenes, searches, and lists the copies."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import require_count
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.geometry.warps import Similarity
from manitorch.scenes.inputs import checked_patterns, require_room, scene_planes, unit_planes
from manitorch.scenes.overlaps import Rule, Shapes, survivors
from manitorch.scenes.plan import Plan, plan_for
from manitorch.scenes.poses import SHIFTS, PoseSpace, make_poses
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.search import Found, Search

# With ``max_count``, these scores are tried first: weak matches are many, and slow to refine.
_FIRST_SCORES = (0.8, 0.55)
_WORTH_TRYING = 0.15  # above ``min_score``
_SAME_POSE = 1.0  # pixels; nearer poses are one copy, whatever overlap is allowed


@dataclass(frozen=True)
class Detections:
    """The copies in a scene, best first. Each field has the shape ``(N,)``.

    Attributes:
        x, y: where the pattern's centre lies. The scene's pixel centres are whole numbers.
        angle: in radians, counter-clockwise as displayed.
        scale: the copy's size over the pattern's.
        score: the zero-mean normalized correlation, at full resolution.
        label: positions in ``locator.class_names``.
        width, height: of the copy's turned box, in the scene's pixels.
    """

    x: Tensor
    y: Tensor
    angle: Tensor
    scale: Tensor
    score: Tensor
    label: Tensor
    width: Tensor
    height: Tensor

    def __len__(self) -> int:
        return len(self.x)

    @property
    def corners(self) -> Tensor:
        """``(N, 4, 2)`` x and y of each box, clockwise from the pattern's top left."""
        warp = Similarity(("angle", *SHIFTS)).to(self.x)
        poses = make_poses(warp, angle=self.angle, shift_x=self.x, shift_y=self.y)
        x, y = self.width / 2, self.height / 2
        corners = torch.stack([-x, x, x, -x, -y, -y, y, y], dim=1).view(-1, 2, 4)
        return warp.transform(warp.matrices(poses), corners).mT


class _Prepared(NamedTuple):
    """What the patterns gave when last they were read."""

    sources: list[tuple[Tensor, int]]  # each buffer, and its version then
    plans: list[Plan]
    shapes: Shapes
    space: PoseSpace


class Locator(nn.Module):
    """Finds every copy of some patterns in whole scenes, to a fraction of a pixel.

    Args:
        patterns: an ``(H, W)`` or ``(C, H, W)`` image, or a list or dict of them, of any sizes.
        angle: the range of a copy's angle, in radians, counter-clockwise as displayed.
        scale: the range of its size over the pattern's. ``None`` holds either one fixed.
        mask: ``(H, W)`` booleans that mark the pixels to compare. For several patterns it may be
            a list or dict of them, with ``None`` for a whole pattern.

    Attributes:
        class_names: the dict's keys, or the patterns' positions, as strings.

    Example:
        >>> part = torch.zeros(24, 24)
        >>> part[4:20, 6:10] = part[16:20, 6:18] = 1
        >>> scene = torch.zeros(100, 120)
        >>> scene[30:54, 60:84] = part.rot90()
        >>> found = Locator(part).find(scene)
        >>> [round(float(value), 1) for value in (found.x, found.y, found.angle.rad2deg())]
        [71.5, 41.5, 90.0]
    """

    def __init__(
        self,
        patterns: Any,
        *,
        angle: Bounds | None = (-math.pi, math.pi),
        scale: Bounds | None = None,
        mask: Any = None,
    ) -> None:
        super().__init__()
        named = checked_patterns(patterns, mask)
        self.class_names = tuple(named)
        for label, (pattern, own) in enumerate(named.values()):
            self.register_buffer(f"pattern_{label}", devices.detached_copy(pattern))
            self.register_buffer(f"mask_{label}", devices.detached_copy(own))
        ranges = pose_domain({"angle": angle, "x": (0, 1), "scale": scale}).bounds
        self._angle, self._scale = ranges.get("angle"), ranges.get("scale")
        if self._scale and self._scale[0] <= 0:
            raise ValueError(f"scale is a factor and must stay above 0, got {scale}")
        self._kept: _Prepared | None = None
        if self._pairs()[0][0].device.type != "meta":
            self._prepared()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None}

    def extra_repr(self) -> str:
        shapes = {
            n: tuple(own.shape) for n, (own, _) in zip(self.class_names, self._pairs(), strict=True)
        }
        return f"patterns={shapes}, angle={self._angle}, scale={self._scale}"

    def forward(self, scene: Any, **options: Any) -> Detections:
        """The same as :meth:`find`."""
        return self.find(scene, **options)

    def find(
        self,
        scene: Any,
        *,
        min_score: float = 0.7,
        max_count: int | None = None,
        max_overlap: float = 0.7,
    ) -> Detections:
        """The copies in an ``(H, W)`` or ``(C, H, W)`` scene of any real type, best first.

        Past the scene's edge, its edge pixels repeat. A copy that the edge cuts is found if its
        centre lies in the scene and it still reaches the score.

        Args:
            min_score: the least correlation, from 0 to 1.
            max_count: the most copies to give; by default all.
            max_overlap: a copy is dropped if it and a better one, of any pattern, share more
                than this part of the smaller one's area. A mask gives a copy its shape.
        """
        min_score, max_overlap = _share(min_score, "min_score"), _share(max_overlap, "max_overlap")
        max_count = None if max_count is None else require_count(max_count, "max_count")
        like = self._pairs()[0][0]
        with devices.no_grad_call(like.device):
            planes = scene_planes(scene, like)
            for name, (pattern, _) in zip(self.class_names, self._pairs(), strict=True):
                whose = "the pattern" if len(self.class_names) == 1 else f"pattern {name!r}"
                require_room(planes, pattern, self._angle, self._scale, whose)
            pyramid, prepared = Pyramid(planes), self._prepared()
            firsts = [s for s in _FIRST_SCORES if max_count and s >= min_score + _WORTH_TRYING]
            for score in (*firsts, min_score):
                found, labels = self._copies(pyramid, prepared, score, max_overlap)
                if max_count and len(labels) >= max_count:
                    break
            poses, scores, labels = (part[:max_count] for part in (*found, labels))
            sides, pivots = prepared.shapes.sides[labels], prepared.shapes.pivots[labels]
            warp = prepared.space.warp
            centres = warp.transform(warp.matrices(poses), (sides / 2 - pivots)[..., None])[..., 0]
            angles = (
                poses[:, warp.names.index("angle")] if self._angle else torch.zeros_like(scores)
            )
            scales = warp.scales(poses)
            fields = (*centres.T, angles, scales, scores.clamp_max(1), *(sides.T * scales))
            dtype = torch.promote_types(like.dtype, torch.float32)
            x, y, angle, scale, score_, width, height = torch.stack(fields).to(dtype)
            return Detections(x, y, angle, scale, score_, labels, width, height)

    def _copies(
        self, scene: Pyramid, prepared: _Prepared, min_score: float, max_overlap: float
    ) -> tuple[Found, Tensor]:
        _, plans, shapes, space = prepared
        parts = [
            Search(scene, plan, space, shapes, label, min_score, max_overlap).copies()
            for label, plan in enumerate(plans)
        ]
        labels = torch.cat(
            [torch.full_like(own.scores, n, dtype=torch.long) for n, own in enumerate(parts)]
        )
        found = Found.joined(parts)
        radius = max(plan.radius for plan in plans) * (self._scale[1] if self._scale else 1)
        order = survivors(
            shapes,
            Rule(2 * radius, _SAME_POSE, max_overlap),
            space.warp.matrices(found.poses),
            found.scores,
            labels,
        )
        return found.rows(order), labels[order]

    def _pairs(self) -> list[tuple[Tensor, Tensor]]:
        labels = range(len(self.class_names))
        return [(self.get_buffer(f"pattern_{n}"), self.get_buffer(f"mask_{n}")) for n in labels]

    def _prepared(self) -> _Prepared:
        """The plans, made again once the module has moved or loaded other patterns."""
        sources = [(own, own._version) for pair in self._pairs() for own in pair]
        old = self._kept.sources if self._kept else []
        if self._kept is None or any(
            a is not b or m != n for (a, m), (b, n) in zip(old, sources, strict=True)
        ):
            device = sources[0][0].device
            # Planning is small work with many decisions, so the host does it.
            with devices.no_grad_call(torch.device("cpu")), torch.device("cpu"):
                space = PoseSpace.of(self._angle, self._scale)
                pairs = [(pattern.cpu(), mask.cpu()) for pattern, mask in self._pairs()]
                plans = [
                    plan_for(unit_planes(pattern, mask), mask, space) for pattern, mask in pairs
                ]
                shapes = Shapes.of([mask for _, mask in pairs], [plan.pivot for plan in plans])
                self._kept = _Prepared(sources, *_to_device([plans, shapes, space], device))
        return self._kept


def _to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors and modules within nested lists and named tuples."""
    if isinstance(value, list):
        return [_to_device(item, device) for item in value]
    if isinstance(value, tuple):
        return type(value)(*_to_device(list(value), device))
    return value.to(device) if isinstance(value, Tensor | nn.Module) else value


def _share(value: Any, name: str) -> float:
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)
