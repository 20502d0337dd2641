"""Writing a decoded image to a file, at the brightness and at least the bit depth of its source."""

import io
from pathlib import Path

import numpy as np

from manitorch.io.decoded_image import DecodedImage

_TIFF_SUFFIXES = (".tif", ".tiff")


def lossless_suffix(image: DecodedImage, source: Path) -> str:
    """PNG, unless the source is a TIFF or Pillow cannot write its bit depth."""
    if source.suffix.lower() in _TIFF_SUFFIXES:
        return source.suffix
    is_opaque_grey = image.values.shape[2] == 1 and image.alpha is None
    dtype = _file_dtype(image)
    return ".png" if dtype == np.uint8 or (dtype == np.uint16 and is_opaque_grey) else ".tif"


def write_image(image: DecodedImage, path: Path) -> None:
    """Write the format that ``lossless_suffix`` chose."""
    dtype = _file_dtype(image)
    pixels = _quantize(image.unpremultiply(), dtype)
    if image.alpha is not None:
        pixels = np.concatenate([pixels, _quantize(image.alpha, dtype, is_alpha=True)], axis=2)
    pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    if path.suffix.lower() in _TIFF_SUFFIXES:
        import tifffile

        photometric = "rgb" if image.values.shape[2] == 3 else "minisblack"
        extras = None if image.alpha is None else ["unassalpha"]
        # Given a file, tifffile calls NumPy's tofile, which ignores a failure to flush the end.
        encoded = io.BytesIO()
        tifffile.imwrite(encoded, pixels, photometric=photometric, extrasamples=extras)
        path.write_bytes(encoded.getbuffer())
    else:
        from PIL import Image

        Image.fromarray(pixels).save(path)


def _quantize(values: np.ndarray, dtype: np.dtype, is_alpha: bool = False) -> np.ndarray:
    """Readers take the full scale from the type, so 12 bits, for example, are stretched to 16."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    full_scale = limits.max if is_alpha else limits.max - limits.min
    # The largest 64-bit integer rounds up as a float, and would then overflow.
    highest = np.nextafter(float(limits.max + 1), 0)
    counts = np.rint(values.astype(np.float64) * float(full_scale))
    return counts.clip(float(limits.min), highest).astype(dtype)


def _file_dtype(image: DecodedImage) -> np.dtype:
    if image.full_scale is None:
        return np.dtype(np.float32)
    kind = "i" if image.values.min() < 0 else "u"
    return np.dtype(f"{kind}{np.min_scalar_type(image.full_scale).itemsize}")
