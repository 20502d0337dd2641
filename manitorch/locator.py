"""The entry point for whole scenes: checks its input, searches, and lists the instances."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import require_choice, require_count, require_fraction
from manitorch.geometry.domain import Bounds
from manitorch.geometry.poses import pose_domain
from manitorch.io import locator_file
from manitorch.io.files import PathLike, existing_path
from manitorch.io.tensor_file import naming_read_errors
from manitorch.kernels import threads
from manitorch.scenes.detections import Detections
from manitorch.scenes.inputs import (
    check_patterns,
    check_tilt,
    require_room,
    require_visible,
    scene_planes,
)
from manitorch.scenes.pattern_set import PatternSet
from manitorch.scenes.region import Region


class _Plans(NamedTuple):
    sources: list[tuple[Tensor, int]]  # each buffer, and its version when the set was made
    pattern_set: PatternSet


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
        tilt: the largest angle, in radians, between the line of sight and the normal of an
            instance's plane. With it, each instance gets a full homography.
        features: ``"edges"`` compares the directions of gradients instead of pixel values, for
            instances that are partly hidden, in shadow, or of reversed contrast.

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

    # For a locator that was pickled without them.
    _tilt: float | None = None
    _features: str | None = None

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
        self._tilt = check_tilt(tilt)
        if features is not None:
            require_choice(features, "features", ["edges"])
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
        options = (
            f"{name}={value!r}"
            for name, value in self._contents().options.items()
            if value or name in ("angle", "scale")
        )
        return f"patterns={shapes}, {', '.join(options)}"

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
        min_score: float | None = None,
        max_count: int | None = None,
        max_overlap: float = 0.7,
        region: tuple[float, float, float, float] | None = None,
    ) -> Detections:
        """The instances in an ``(H, W)`` or ``(C, H, W)`` scene of any real type, best first.

        Past the scene's edge, its border pixels are replicated. An instance that the edge cuts is
        found if its centre lies in the scene and it still reaches the score.

        Args:
            min_score: the lowest score, from 0 to 1. By default it is 0.7. For edges, the default
                lies just above what clutter gives by chance: from 0.2 for a large or rich pattern,
                up to 0.7 for a small and simple one.
            max_count: the most instances to give; by default all.
            max_overlap: an instance is dropped if it and a better one, of any pattern, share more
                than this fraction of the smaller one's area. A mask gives an instance its shape.
            region: ``(left, top, right, bottom)`` bounds on the instances' centres. The search
                then takes time in proportion to the region, and not to the scene.
        """
        min_score = None if min_score is None else require_fraction(min_score, "min_score")
        max_overlap = require_fraction(max_overlap, "max_overlap")
        max_count = None if max_count is None else require_count(max_count, "max_count")
        first_pattern = self._patterns()[0][0]
        with devices.no_grad_call(first_pattern.device), threads.serial_if_contended():
            planes = scene_planes(scene, first_pattern)
            for subject, pattern in self._described_patterns():
                require_room(planes, pattern, self._angle, self._scale, self._tilt, subject)
            bounds = Region.of(region, (planes.shape[1], planes.shape[2]))
            dtype = torch.promote_types(first_pattern.dtype, torch.float32)
            pattern_set = self._current_plans().pattern_set
            return pattern_set.find(planes, bounds, min_score, max_count, max_overlap, dtype)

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
            patterns = [(pattern.cpu(), mask.cpu()) for pattern, mask in self._patterns()]
            made = PatternSet.of(patterns, self._angle, self._scale, self._tilt, self._features)
            self._plans = _Plans(sources, _to_device(made, sources[0][0].device))
        return self._plans


def contents_of(locator: Locator) -> locator_file.LocatorContents:
    """The locator's patterns, masks and options, as its file holds them."""
    return locator._contents()  # noqa: SLF001 (the one way in)


def _to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors and modules within nested lists and named tuples."""
    if isinstance(value, list):
        return [_to_device(item, device) for item in value]
    if hasattr(value, "_fields"):
        return type(value)(*_to_device(list(value), device))
    return value.to(device) if isinstance(value, Tensor | nn.Module) else value
