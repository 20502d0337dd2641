"""The entry point for whole scenes: checks its input, searches, and lists the instances."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import require_count, require_fraction
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.geometry.warps import Similarity, compose
from manitorch.io import locator_file
from manitorch.io.files import PathLike, existing_path
from manitorch.io.tensor_file import naming_read_errors
from manitorch.scenes.inputs import check_patterns, require_room, require_visible, scene_planes
from manitorch.scenes.plan import SearchPlan, make_plan
from manitorch.scenes.poses import SHIFTS, PoseSpace, make_poses
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.search import Candidates, Search
from manitorch.scenes.suppression import Shapes, SuppressionRule, suppress_non_maxima

# With ``max_count``, these scores are tried first: weak matches are many, and slow to refine.
_FIRST_SCORES = (0.8, 0.55)
_MIN_SCORE_GAP = 0.15  # a first score nearer than this to ``min_score`` would save no time
_DUPLICATE_PIXELS = 1.0  # nearer poses are one instance, whatever overlap is allowed


@dataclass(frozen=True)
class Detections:
    """The instances in a scene, best first. Each field has a row for each of the ``N``.

    Attributes:
        x, y: where the pattern's centre lies. The scene's pixel centres are whole numbers.
        angle: in radians, counter-clockwise as displayed.
        scale: the instance's size over the pattern's.
        score: the zero-mean normalized correlation, at full resolution.
        label: positions in ``locator.class_names``.
        width, height: of the instance's rotated box, in the scene's pixels.
        homography: ``(N, 3, 3)``, from the pattern's pixels to the scene's, as in OpenCV's
            ``warpPerspective``. The last entry is 1.
    """

    x: Tensor
    y: Tensor
    angle: Tensor
    scale: Tensor
    score: Tensor
    label: Tensor
    width: Tensor
    height: Tensor
    homography: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def corners(self) -> Tensor:
        """``(N, 4, 2)`` x and y of each box, clockwise from the pattern's top left."""
        x, y = self.width / 2, self.height / 2
        warp = Similarity(("angle", *SHIFTS)).to(x)
        poses = make_poses(warp, angle=self.angle, shift_x=self.x, shift_y=self.y)
        corners = torch.stack([-x, x, x, -x, -y, -y, y, y], dim=1).view(-1, 2, 4)
        return warp.transform(warp.matrices(poses), corners).mT


class _Plans(NamedTuple):
    """All that is precomputed from the patterns."""

    sources: list[tuple[Tensor, int]]  # each buffer, and its version at that time
    by_pattern: list[SearchPlan]
    shapes: Shapes
    space: PoseSpace


class Locator(nn.Module):
    """Finds every instance of some patterns in whole scenes, to a fraction of a pixel.

    Args:
        patterns: an ``(H, W)`` or ``(C, H, W)`` image, or a list or dict of them, of any sizes.
            The masked values of a NumPy masked array are not compared.
        angle: the range of an instance's angle, in radians, counter-clockwise as displayed.
        scale: the range of its size over the pattern's. ``None`` holds either one at the
            pattern's own, and equal bounds hold it at their value.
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
        tilt: float | None = None,
        features: str | None = None,
    ) -> None:
        super().__init__()
        named = check_patterns(patterns, mask)
        self.class_names = tuple(named)
        for label, (pattern, pattern_mask) in enumerate(named.values()):
            self.register_buffer(f"pattern_{label}", devices.detached_copy(pattern))
            self.register_buffer(f"mask_{label}", devices.detached_copy(pattern_mask))
        ranges = pose_domain({"angle": angle, "x": (0, 1), "scale": scale}).bounds
        self._angle = ranges.get("angle")
        self._scale = ranges.get("scale")
        self._tilt = tilt
        self._features = features
        if self._scale:
            if self._scale[0] <= 0:
                raise ValueError(f"scale is a factor and must stay above 0, got {scale}")
            for subject, pattern in self._described_patterns():
                require_visible(pattern, self._scale, subject)
        self._plans: _Plans | None = None
        if self._patterns()[0][0].device.type != "meta":
            self._current_plans()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": None}

    def extra_repr(self) -> str:
        named = zip(self.class_names, self._patterns(), strict=True)
        shapes = {name: tuple(pattern.shape) for name, (pattern, _) in named}
        return f"patterns={shapes}, angle={self._angle}, scale={self._scale}"

    def save(self, path: PathLike) -> None:
        """Write one safetensors file. If writing fails, a file already at ``path`` stays whole."""
        locator_file.write(self._contents(), path)

    @classmethod
    def load(cls, path: PathLike, *, device: torch.device | str = "cpu") -> Self:
        """Open a saved locator on ``device``."""
        path = existing_path(path)
        with naming_read_errors(path):
            contents = locator_file.read(path)
        patterns = [pattern.to(device) for pattern in contents.patterns]
        with naming_read_errors(path):
            locator = cls(patterns, mask=contents.masks, **contents.options)
        locator.class_names = contents.class_names
        return locator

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
        """The instances in an ``(H, W)`` or ``(C, H, W)`` scene of any real type, best first.

        Past the scene's edge, its border pixels are replicated. An instance that the edge cuts is
        found if its centre lies in the scene and it still reaches the score.

        Args:
            min_score: the lowest correlation, from 0 to 1.
            max_count: the most instances to give; by default all.
            max_overlap: an instance is dropped if it and a better one, of any pattern, share more
                than this fraction of the smaller one's area. A mask gives an instance its shape.
        """
        min_score = require_fraction(min_score, "min_score")
        max_overlap = require_fraction(max_overlap, "max_overlap")
        max_count = None if max_count is None else require_count(max_count, "max_count")
        first_pattern = self._patterns()[0][0]
        with devices.no_grad_call(first_pattern.device):
            planes = scene_planes(scene, first_pattern)
            for subject, pattern in self._described_patterns():
                require_room(planes, pattern, self._angle, self._scale, subject)
            pyramid = Pyramid(planes)
            plans = self._current_plans()
            first_scores = [s for s in _FIRST_SCORES if s >= min_score + _MIN_SCORE_GAP]
            for score in (*first_scores, min_score) if max_count else (min_score,):
                found, labels = self._search(pyramid, plans, score, max_overlap)
                if max_count and len(labels) >= max_count:
                    break
            dtype = torch.promote_types(first_pattern.dtype, torch.float32)
            poses, scores, labels = (part[:max_count] for part in (*found, labels))
            return _to_detections(plans, poses, scores, labels, dtype)

    def _search(
        self, scene: Pyramid, plans: _Plans, min_score: float, max_overlap: float
    ) -> tuple[Candidates, Tensor]:
        """The instances of all the patterns, best first, and their labels."""
        _, by_pattern, shapes, space = plans
        parts = [
            Search(scene, plan, space, shapes, label, min_score, max_overlap).find_instances()
            for label, plan in enumerate(by_pattern)
        ]
        labels = torch.cat(
            [torch.full_like(part.scores, n, dtype=torch.long) for n, part in enumerate(parts)]
        )
        found = Candidates.concat(parts)
        max_scale = self._scale[1] if self._scale else 1
        radius = max(plan.max_radius for plan in by_pattern) * max_scale
        rule = SuppressionRule(2 * radius, _DUPLICATE_PIXELS, max_overlap)
        matrices = space.warp.detached_matrices(found.poses)
        kept = suppress_non_maxima(shapes, rule, matrices, found.scores, labels)
        return found.select(kept), labels[kept]

    def _contents(self) -> locator_file.LocatorContents:
        patterns, masks = map(list, zip(*self._patterns(), strict=True))
        options = {
            "angle": self._angle,
            "scale": self._scale,
            "tilt": self._tilt,
            "features": self._features,
        }
        return locator_file.LocatorContents(self.class_names, patterns, masks, options)

    def _patterns(self) -> list[tuple[Tensor, Tensor]]:
        """Each pattern and its mask."""
        labels = range(len(self.class_names))
        return [(self.get_buffer(f"pattern_{n}"), self.get_buffer(f"mask_{n}")) for n in labels]

    def _described_patterns(self) -> list[tuple[str, Tensor]]:
        """Each pattern, after what an error message calls it."""
        return [
            ("the pattern" if len(self.class_names) == 1 else f"pattern {name!r}", pattern)
            for name, (pattern, _) in zip(self.class_names, self._patterns(), strict=True)
        ]

    def _current_plans(self) -> _Plans:
        """The plans, made again once the module has moved or loaded other patterns."""
        for name, buffer in list(self.named_buffers(recurse=False)):
            if buffer.is_inference():  # it has no version, so a change would go unnoticed
                self.register_buffer(name, devices.detached_copy(buffer))
        sources = [(buffer, buffer._version) for pair in self._patterns() for buffer in pair]
        if self._plans is not None and all(
            old[0] is new[0] and old[1] == new[1]
            for old, new in zip(self._plans.sources, sources, strict=True)
        ):
            return self._plans
        # Planning is small work with many decisions, so the host does it.
        with devices.no_grad_call(torch.device("cpu")), torch.device("cpu"):
            space = PoseSpace.of(self._angle, self._scale)
            masks = [mask.cpu() for _, mask in self._patterns()]
            plans = [
                make_plan(pattern.cpu(), mask, space)
                for (pattern, _), mask in zip(self._patterns(), masks, strict=True)
            ]
            shapes = Shapes.of(masks, [plan.pivot for plan in plans])
            self._plans = _Plans(sources, *_to_device([plans, shapes, space], sources[0][0].device))
        return self._plans


def contents_of(locator: Locator) -> locator_file.LocatorContents:
    """The locator's patterns, masks and options, as its file holds them."""
    return locator._contents()  # noqa: SLF001 (the one way in)


def _to_detections(
    plans: _Plans, poses: Tensor, scores: Tensor, labels: Tensor, dtype: torch.dtype
) -> Detections:
    warp = plans.space.warp
    sizes = plans.shapes.sizes[labels]
    centres = (sizes / 2 - plans.shapes.pivots[labels])[..., None]
    matrices = warp.detached_matrices(poses)
    centres = warp.transform(matrices, centres)[..., 0]
    angles = dict(zip(warp.names, poses.T, strict=True)).get("angle", torch.zeros_like(scores))
    scales = warp.scales(poses)
    fields = (*centres.T, angles, scales, scores, *(sizes.T * scales))
    x, y, angle, scale, score, width, height = torch.stack(fields).to(dtype)
    homography = _from_pixels(matrices, plans.shapes.pivots[labels]).to(dtype)
    return Detections(x, y, angle, scale, score, labels, width, height, homography)


def _from_pixels(matrices: Tensor, pivots: Tensor) -> Tensor:
    """Maps of points measured from ``(N, 2)`` pivots, as maps of pixels with a last entry of 1."""
    shifts = torch.eye(3, dtype=matrices.dtype, device=matrices.device).repeat(len(pivots), 1, 1)
    shifts[:, :2, 2] = 0.5 - pivots  # a pivot is measured from the first pixel's outer corner
    homographies = compose(matrices, shifts)
    return homographies / homographies[:, 2:, 2:]


def _to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors and modules within nested lists and named tuples."""
    if isinstance(value, list):
        return [_to_device(item, device) for item in value]
    if isinstance(value, tuple):
        return type(value)(*_to_device(list(value), device))
    return value.to(device) if isinstance(value, Tensor | nn.Module) else value
