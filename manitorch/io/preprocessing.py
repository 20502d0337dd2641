"""Turning a decoded image into a signal: grey, resized, and bright on a zero background."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from manitorch.core.checks import require_choice
from manitorch.io.background import FOREGROUNDS, Background, estimate_background
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.resampling import resize_area

BACKGROUNDS = ("auto", "dark", "light")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)
# Fraction of full scale; a darker transparent image is composited on white.
_MIN_BRIGHTNESS_ON_BLACK = 0.25


class PreparedImage(NamedTuple):
    """A frame of a file as a signal.

    Attributes:
        planes: ``(C, H, W)`` values.
        path, frame: the file, and the index of the frame in it.
        size: the height and width before resizing.
        background: the surface that ``"auto"`` subtracted, if any.
        polarity: whether the object was ``"lighter"`` or ``"darker"`` than it, or ``"both"``.
        threshold: the value below which pixels became 0.
    """

    planes: ndarray
    path: Path
    frame: int
    size: tuple[int, int]
    background: Background | None
    polarity: str | None
    threshold: float


@dataclass(frozen=True)
class Preprocessing:
    """The options of ``load_images`` that concern a single image."""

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
                raise ValueError(f"foreground needs background='auto', not {self.background!r}")
        if isinstance(self.threshold, str):
            raise TypeError(f"threshold must be a number, got {self.threshold!r}")
        if self.threshold is not None and not 0 <= self.threshold < math.inf:
            raise ValueError(f"threshold must be finite and at least 0, got {self.threshold}")

    def apply(self, image: DecodedImage, path: Path, frame: int) -> PreparedImage:
        """Prepare one image. The result does not depend on any other image."""
        full_size = self._opaque_planes(image)
        planes = full_size if self.size is None else resize_area(full_size, self.size)
        background = None
        polarity = None
        threshold = 0.0
        if self.background == "light":
            planes = np.maximum(np.median(planes, axis=(1, 2), keepdims=True) - planes, 0)
        elif self.background == "auto":
            estimate = estimate_background(full_size)
            if estimate.is_reliable or self.foreground:
                background = estimate
                polarity = background.polarity(self.foreground)
                planes, threshold = background.subtract_from(planes, polarity)
                planes = planes if image.full_scale is None else planes.clip(-1, 1)
        if self.threshold is not None:
            threshold = _scale_threshold(float(self.threshold), image.full_scale, path)
        if threshold:
            magnitudes = np.abs(planes) if polarity == "both" else planes
            planes = planes * (magnitudes.max(0) >= threshold)
        size = full_size.shape[1:]
        return PreparedImage(planes, path, frame, size, background, polarity, threshold)

    def _opaque_planes(self, image: DecodedImage) -> ndarray:
        """``(C, H, W)`` planes composited on black or white, and grey unless ``color`` is set."""
        values = image.values
        if values.shape[2] == 3 and not self.color:
            values = np.minimum(values @ _LUMA, max(values.max(), 1))[..., None]
        if image.alpha is not None and self._composites_on_white(values, image.alpha):
            values = values + (1 - image.alpha)
        return values.transpose(2, 0, 1)

    def _composites_on_white(self, values: ndarray, alpha: ndarray) -> bool:
        if self.background == "auto" and self.foreground is None:
            return bool(values.mean() < _MIN_BRIGHTNESS_ON_BLACK * alpha.mean())
        return self.background == "light" or self.foreground == "darker"


def _scale_threshold(threshold: float, full_scale: int | None, path: Path) -> float:
    """For integer files, a threshold below 1 is a fraction of full scale; others are counts."""
    if full_scale is None or threshold < 1:
        return threshold
    if threshold > full_scale:
        raise ValueError(f"threshold={threshold:g} is above white, which is {full_scale} in {path}")
    return float(np.float32(threshold) / np.float32(full_scale))
