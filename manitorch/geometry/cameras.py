"""Pinhole cameras in OpenCV's convention: x points right, y down and z into the scene."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core.checks import as_tensor
from manitorch.geometry import quaternions

_TOLERANCE = 1e-6  # for the entries that must be 0 or 1
_MIN_FOCAL_LENGTH = 0.05  # of the image's longer side, which then spans 169 degrees


def check_intrinsics(intrinsics: Any, size: tuple[int, int]) -> Tensor:
    """The camera matrix of an image of ``(height, width)``, in float64 on the CPU."""
    matrix = as_tensor(intrinsics, "intrinsics").detach().cpu().double()
    form = "a camera matrix [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], in pixels"
    if matrix.shape != (3, 3):
        raise ValueError(f"intrinsics must be {form}; got shape {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"intrinsics must be {form}; it holds NaN or infinite values")
    if (matrix.tril(-1).abs().max() > _TOLERANCE) or abs(matrix[2, 2] - 1) > _TOLERANCE:
        hint = "; transpose it" if matrix.triu(1).abs().max() <= _TOLERANCE else ""
        raise ValueError(f"intrinsics must be {form}; got {matrix.tolist()}{hint}")
    focal_lengths = matrix.diagonal()[:2]
    if focal_lengths.min() < 0:
        raise ValueError(f"intrinsics must be {form}; fx and fy are positive, since y points down")
    if focal_lengths.min() < _MIN_FOCAL_LENGTH * max(size):
        raise ValueError(
            f"intrinsics must be {form}; the focal lengths {focal_lengths.tolist()} are too short "
            f"for an image of {size[1]} x {size[0]} pixels"
        )
    return matrix.triu()


def rotate(matrices: Tensor, vectors: Tensor) -> Tensor:
    """``(..., 3, 3)`` matrices times ``(..., 3)`` vectors, without the rounding of TF32."""
    return (matrices * vectors[..., None, :]).sum(-1)


def compose(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, without the rounding of TF32."""
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def rotations_toward(directions: Tensor) -> Tensor:
    """The smallest rotations that take each of ``(N, 3)`` directions to the optical axis."""
    x, y, z = F.normalize(directions).unbind(1)
    halfway = torch.stack([1 + z, y, -x, torch.zeros_like(z)], dim=1)
    return quaternions.to_matrices(F.normalize(halfway))
