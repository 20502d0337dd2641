"""The image formats: their suffixes and signatures, and remedies for those that are not read."""

import importlib.util
import re
from pathlib import Path

HEIF_SUFFIXES = (".heic", ".heif", ".hif")
IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"),
    *(".pbm", ".pgm", ".ppm", ".pnm", ".pam", ".pfm", ".avif", *HEIF_SUFFIXES),
)
CAMERA_RAW_SUFFIXES = (
    *(".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf"),
    *(".rw2", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr", ".mef", ".mos", ".x3f"),
)
UNSUPPORTED_SUFFIXES = (".jxl", ".jp2", *CAMERA_RAW_SUFFIXES)
CAMERA_RAW_REMEDY = "camera raw is not read; develop it to TIFF or PNG, for example with rawpy"

# The first match counts, as an AVIF file also lists HEIF's brands.
_SIGNATURES = {
    "TIFF": rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0",
    "JPEG": rb"\xff\xd8\xff",
    "Netpbm": rb"P[1-7Ff][\s#]",
    "AVIF": rb".{4}ftyp(.{4})*avi[fs]",
    "HEIF": rb".{4}ftyp(hei[cxms]|hev[cxms]|mif1|msf1)",
}


def identify(path: Path) -> str | None:
    """The format by the file's first bytes, if it is one that needs more than Pillow's defaults."""
    with open(path, "rb") as stream:
        start = stream.read(48)
    matches = (name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL))
    return next(matches, None)


def why_unreadable(suffix: str) -> str | None:
    """The cause and its remedy, if this suffix is of an image format that cannot be read here."""
    from PIL import features

    suffix = suffix.lower()
    if suffix in CAMERA_RAW_SUFFIXES:
        return CAMERA_RAW_REMEDY
    if suffix in UNSUPPORTED_SUFFIXES:
        return f"{suffix} is not read; convert it to TIFF or PNG"
    if suffix in HEIF_SUFFIXES and importlib.util.find_spec("pillow_heif") is None:
        return "HEIC needs a decoder: pip install pillow-heif"
    if suffix == ".avif" and not ("avif" in features.modules and features.check_module("avif")):
        return "AVIF needs a newer Pillow: pip install 'Pillow>=11.3'"
    return None
