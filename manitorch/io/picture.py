"""One decoded frame, whatever its file's format."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

_LEAST_STEPS = 64  # numbers that float32 must have between a frame's darkest and lightest
_ROUNDING_NOISE = 1e-12  # relative; a flat frame that was computed in float64 varies by less


class Picture(NamedTuple):
    """An upright frame in float32.

    Attributes:
        values: ``(H, W, 1 or 3)``, as they look over black.
        opacity: ``(H, W, 1)`` in [0, 1], if the file has any.
        white: the stored number that became 1, or ``None`` where floats were kept as they are.
    """

    values: ndarray
    opacity: ndarray | None
    white: int | None

    def colours(self) -> ndarray:
        """The values as they would look if opaque."""
        return self.values if self.opacity is None else self.values / np.maximum(self.opacity, 1e-6)


def picture_of(
    levels: ndarray, white: int | None, opacity: ndarray | None, premultiplied: bool = False
) -> Picture:
    """Scale stored numbers, and refuse those that float32 cannot stand for."""
    if levels.dtype.kind == "f" or levels.itemsize > 2:
        _require_float32_holds(float(levels.min()), float(levels.max()), levels.dtype)
    values = levels.astype(np.float32)
    if white is not None:
        values /= np.float32(white)
    if opacity is not None:
        opacity = opacity.astype(np.float32, copy=False)
        values = values if premultiplied else values * opacity
    return Picture(values, opacity, white)


def _require_float32_holds(low: float, high: float, stored: np.dtype) -> None:
    if not np.isfinite([low, high]).all():
        raise ValueError("it holds NaN or infinite pixels; replace them")
    peak, single = max(-low, high), np.finfo(np.float32)
    if np.can_cast(stored, np.float32) or not peak:
        return
    if not float(single.tiny) <= peak <= float(single.max):
        raise ValueError(f"its values reach {peak:g}, outside the range of float32; rescale them")
    if _ROUNDING_NOISE < (high - low) / peak < _LEAST_STEPS * float(single.eps):
        raise ValueError(
            f"its values of {low:.12g} to {high:.12g} differ too little for float32; "
            "subtract their offset"
        )
