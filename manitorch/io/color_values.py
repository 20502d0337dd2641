"""Stored colour values: their full scale, and the sRGB transfer function."""

import numpy as np
from numpy import ndarray

_MAX_OVERSHOOT = 0.1  # how far outside [0, 1] rounding and resampling may leave a float colour
_MIN_8_BIT_PEAK = 16  # fractions with a lower peak could as well be intensities above 1


def unit_colors(values: ndarray, stored_type: np.dtype | None = None) -> ndarray:
    """Colours as float32 in [0, 1].

    Integer types hold 0 to 255, or to 65535 if they have 16 bits and use them. Floats and untyped
    text hold 0 to 1 or 0 to 255, and only the values tell which.
    """
    stored_type = values.dtype if stored_type is None else stored_type
    if not np.isfinite(values).all():
        raise ValueError("a colour is NaN or infinite")
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    is_whole = values.dtype.kind in "iu" or bool((values == values.round()).all())
    if stored_type.kind in "iu" and is_whole:
        full_scale = 65535 if stored_type.itemsize == 2 and high > 255 else 255
    else:
        full_scale = 255 if high >= _MIN_8_BIT_PEAK or (is_whole and high > 1) else 1
    if low < -_MAX_OVERSHOOT or high > full_scale + _MAX_OVERSHOOT:
        raise ValueError(f"colours reach from {low:g} to {high:g}, not 0 to 1 or 0 to 255")
    return (values.astype(np.float32) / full_scale).clip(0, 1)


def srgb_to_linear(colors: ndarray) -> ndarray:
    return np.where(colors <= 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4)


def linear_to_srgb(colors: ndarray) -> ndarray:
    return np.where(colors <= 0.0031308, colors * 12.92, 1.055 * colors ** (1 / 2.4) - 0.055)
