"""One decoded frame, independent of its file's format."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

_MIN_DISTINCT_VALUES = 64  # float32 must resolve this many levels within a frame's range
_ROUNDING_NOISE = 1e-12  # relative; a constant frame that was computed in float64 varies by less


class DecodedImage(NamedTuple):
    """A frame in float32, with its orientation tag applied.

    Attributes:
        values: ``(H, W, 1 or 3)``, premultiplied by the alpha.
        alpha: ``(H, W, 1)`` in [0, 1], if the file has any.
        full_scale: the stored value that was scaled to 1, such as 255; ``None`` for floats.
        stored: ``values`` in the file's own type and units, whatever the alpha and before
            any lookup table.
    """

    values: ndarray
    alpha: ndarray | None
    full_scale: int | None
    stored: ndarray | None = None

    def unpremultiply(self) -> ndarray:
        """The values as they would be if every pixel were opaque."""
        return self.values if self.alpha is None else self.values / np.maximum(self.alpha, 1e-6)


def convert_pixels(
    pixels: ndarray, full_scale: int | None, alpha: ndarray | None, premultiplied: bool = False
) -> DecodedImage:
    """Scale a file's stored values, and refuse those that float32 cannot represent."""
    if pixels.dtype.kind == "f" or pixels.itemsize > 2:
        _require_fits_float32(float(pixels.min()), float(pixels.max()), pixels.dtype)
    values = pixels.astype(np.float32)
    if full_scale is not None:
        values /= np.float32(full_scale)
    if alpha is not None:
        alpha = alpha.astype(np.float32, copy=False)
        values = values if premultiplied else values * alpha
    return DecodedImage(values, alpha, full_scale, pixels)


def convert_interleaved(
    pixels: ndarray, full_scale: int | None, premultiplied: bool = False
) -> DecodedImage:
    """The same for ``(H, W, channels)`` grey or RGB, which one channel of alpha may follow."""
    if pixels.shape[2] in (1, 3):
        return convert_pixels(pixels, full_scale, None)
    alpha = pixels[..., -1:] / np.float32(full_scale or 1)
    return convert_pixels(pixels[..., :-1], full_scale, alpha, premultiplied)


def _require_fits_float32(low: float, high: float, dtype: np.dtype) -> None:
    if not np.isfinite([low, high]).all():
        raise ValueError("it holds NaN or infinite pixels; replace them")
    peak = max(-low, high)
    if np.can_cast(dtype, np.float32) or not peak:
        return
    limits = np.finfo(np.float32)
    if not float(limits.tiny) <= peak <= float(limits.max):
        raise ValueError(f"its values reach {peak:g}, outside the range of float32; rescale them")
    if _ROUNDING_NOISE < (high - low) / peak < _MIN_DISTINCT_VALUES * float(limits.eps):
        raise ValueError(
            f"its values of {low:.12g} to {high:.12g} differ too little for float32; "
            "subtract their offset"
        )
