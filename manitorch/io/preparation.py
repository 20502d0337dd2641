"""A decoded picture to a signal: grey, resized, and bright on a zero ground."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.core.checks import require_choice
from manitorch.io.background import FOREGROUNDS, Ground, find_ground
from manitorch.io.picture import Picture
from manitorch.io.resampling import area_resized

BACKGROUNDS = ("auto", "dark", "light")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)
_INK = 0.25  # of white; a cut-out that is darker would hardly show over black


class Prepared(NamedTuple):
    """A frame of a file as a signal.

    Attributes:
        planes: ``(C, H, W)`` values.
        path, frame, size: where it came from, and its height and width there.
        ground, foreground: the ground that ``"auto"`` took away, and the object's side of it.
        cut: the value below which pixels became 0.
    """

    planes: ndarray
    path: Path
    frame: int
    size: tuple[int, int]
    ground: Ground | None
    foreground: str | None
    cut: float


@dataclass(frozen=True)
class Preparation:
    """The options of ``load_images`` that concern a single picture."""

    size: tuple[int, int] | None = None
    color: bool = False
    background: str = "dark"
    threshold: float | None = None
    foreground: str | None = None

    def __post_init__(self) -> None:
        require_choice(self.background, "background", BACKGROUNDS)
        if self.foreground is not None:
            require_choice(self.foreground, "foreground", FOREGROUNDS)
            if self.background != "auto":
                raise ValueError(f"foreground goes with background='auto', not {self.background!r}")
        if isinstance(self.threshold, str):
            raise TypeError(f"threshold must be a number, got {self.threshold!r}")
        if self.threshold is not None and not 0 <= self.threshold < math.inf:
            raise ValueError(f"threshold must be finite and at least 0, got {self.threshold}")

    def applied(self, picture: Picture, path: Path, frame: int) -> Prepared:
        """One picture, by itself: no other changes the result."""
        whole = self._flattened(picture)
        planes = whole if self.size is None else area_resized(whole, self.size)
        ground, side, cut = None, None, 0.0
        if self.background == "light":
            planes = np.maximum(np.median(planes, axis=(1, 2), keepdims=True) - planes, 0)
        elif self.background == "auto" and (
            (found := find_ground(whole)).is_real or self.foreground
        ):
            ground, side = found, found.foreground(self.foreground)
            planes, cut = ground.removed(planes, side)
            planes = planes if picture.white is None else planes.clip(-1, 1)
        if self.threshold is not None:
            cut = _on_scale(float(self.threshold), picture.white, path)
        if cut:
            planes = planes * ((np.abs(planes) if side == "both" else planes).max(0) >= cut)
        return Prepared(planes, path, frame, whole.shape[1:], ground, side, cut)

    def _flattened(self, picture: Picture) -> ndarray:
        """``(C, H, W)`` opaque planes, which are grey unless colour is wanted."""
        values, opacity = picture.values, picture.opacity
        if values.shape[2] == 3 and not self.color:
            values = np.minimum(values @ _LUMA, max(values.max(), 1))[..., None]
        if opacity is not None and self._lies_on_white(values, opacity):
            values = values + (1 - opacity)
        return values.transpose(2, 0, 1)

    def _lies_on_white(self, values: ndarray, opacity: ndarray) -> bool:
        if self.background == "auto" and self.foreground is None:
            return bool(values.mean() < _INK * opacity.mean())
        return self.background == "light" or self.foreground == "darker"


def _on_scale(threshold: float, white: int | None, path: Path) -> float:
    """For whole numbers, a threshold below 1 can only be a share of white, and others a count."""
    if white is None or threshold < 1:
        return threshold
    if threshold > white:
        raise ValueError(f"threshold={threshold:g} is above white, which is {white} in {path}")
    return float(np.float32(threshold) / np.float32(white))
