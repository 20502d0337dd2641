"""The camera matrix of ``manitorch pose``, from numbers or from a file."""

import json
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from manitorch.cli.outputs import warn
from manitorch.geometry.cameras import check_intrinsics

_MATRIX_KEYS = ("cam_K", "K", "camera_matrix", "intrinsics")
_PARAMETER_KEYS = ("fx", "fy", "cx", "cy")
_MAX_CENTRE_OFFSET = 0.1  # of the image's side; swapping the sides of 4:3 gives more


def camera_matrix(numbers: list[float]) -> Tensor:
    """The matrix of fx, fy, cx and cy, or of its nine entries row by row."""
    if len(numbers) == 4:
        fx, fy, cx, cy = numbers
        numbers = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    if len(numbers) != 9:
        raise ValueError(f"expected 4 or 9 numbers, got {len(numbers)}")
    # The focal lengths are checked again for the size of each photograph.
    return check_intrinsics(torch.tensor(numbers, dtype=torch.float64).view(3, 3), (1, 1))


def read_intrinsics(path: Path) -> Tensor:
    """The matrix in a JSON or text file."""
    try:
        text = path.read_text("utf-8-sig")
        return camera_matrix(_json_numbers(text) if "{" in text else _text_numbers(text))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} cannot be read as a camera matrix: {error}") from error


def warn_if_off_centre(intrinsics: Tensor, width: int, height: int) -> None:
    """A calibration for another size or orientation would give wrong poses with good scores."""
    cx, cy = intrinsics[:2, 2].tolist()
    if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > _MAX_CENTRE_OFFSET:
        warn(
            f"the principal point {cx:g}, {cy:g} is far from the centre of a photograph of {width} "
            f"x {height}; --intrinsics must be for that size, after any EXIF rotation"
        )


def _text_numbers(text: str) -> list[float]:
    without_comments = re.sub("#.*", "", text)
    return [float(word) for word in re.findall(r'[^\s,;"\[\]]+', without_comments)]


def _json_numbers(text: str) -> list[float]:
    fields = json.loads(text)
    if all(key in fields for key in _PARAMETER_KEYS):
        return [float(fields[key]) for key in _PARAMETER_KEYS]
    for key in _MATRIX_KEYS:
        if key in fields:
            # OpenCV's FileStorage puts a matrix's entries under "data".
            entries = fields[key].get("data") if isinstance(fields[key], dict) else fields[key]
            return np.asarray(entries, dtype=float).ravel().tolist()
    raise ValueError(f"it has neither fx, fy, cx and cy, nor one of {', '.join(_MATRIX_KEYS)}")
