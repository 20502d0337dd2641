"""A picture back to a file, with the depth that it was read at."""

from pathlib import Path

import numpy as np

from manitorch.io.picture import Picture

_TIFF_SUFFIXES = (".tif", ".tiff")


def lossless_suffix(picture: Picture, source: Path) -> str:
    """PNG, unless the source is a TIFF or Pillow cannot write its depth."""
    if source.suffix.lower() in _TIFF_SUFFIXES:
        return source.suffix
    plain = picture.values.shape[2] == 1 and picture.opacity is None
    stored = _stored_type(picture)
    return ".png" if stored == np.uint8 or (stored == np.uint16 and plain) else ".tif"


def write_picture(picture: Picture, path: Path) -> None:
    """Write the format that ``lossless_suffix`` chose."""
    levels, opacity, stored = picture.colours(), picture.opacity, _stored_type(picture)
    if opacity is not None:
        levels = np.concatenate([levels, opacity], axis=2)
    if picture.white is not None:
        # Fewer than 8 bits have no room for what interpolation gives.
        white, limits = max(picture.white, 255), np.iinfo(stored)
        levels = np.rint(levels.astype(np.float64) * white).clip(limits.min, limits.max)
    levels = levels.astype(stored)
    levels = levels[..., 0] if levels.shape[2] == 1 else levels
    if path.suffix.lower() in _TIFF_SUFFIXES:
        import tifffile

        colours = "rgb" if picture.values.shape[2] == 3 else "minisblack"
        extras = None if opacity is None else ["unassalpha"]
        tifffile.imwrite(path, levels, photometric=colours, extrasamples=extras)
    else:
        from PIL import Image

        Image.fromarray(levels).save(path)


def _stored_type(picture: Picture) -> np.dtype:
    if picture.white is None:
        return np.dtype(np.float32)
    kind = "i" if picture.values.min() < 0 else "u"
    return np.dtype(f"{kind}{np.min_scalar_type(picture.white).itemsize}")
