"""Unit quaternions ``(..., 4)``, with the real part first, and conversions to and from them.

kornia's ``So3`` and ``Quaternion`` cannot hold them: in 0.8.0 they cut the autograd graph.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def from_vectors(vectors: Tensor) -> Tensor:
    """From ``(..., 3)`` rotation vectors, with a finite derivative at zero."""
    # kornia 0.8.0's axis_angle_to_quaternion has a NaN gradient at zero.
    min_squared = torch.finfo(vectors.dtype).eps ** 2
    angle = vectors.square().sum(-1, keepdim=True).clamp_min(min_squared).sqrt()
    half_angle = angle / 2
    return torch.cat([half_angle.cos(), vectors * (half_angle.sin() / angle)], dim=-1)


def to_vectors(quaternions: Tensor) -> Tensor:
    """To rotation vectors. Their angle is at most pi if the real part is not negative."""
    # kornia 0.8.0's quaternion_to_axis_angle has a NaN gradient at the identity.
    real, axis = quaternions[..., :1], quaternions[..., 1:]
    min_squared = torch.finfo(axis.dtype).eps ** 2
    sine = axis.square().sum(-1, keepdim=True).clamp_min(min_squared).sqrt()
    return axis * (2 * torch.atan2(sine, real) / sine)


def from_unit_cube(unit: Tensor) -> Tensor:
    """Shoemake's map, which takes uniform ``(..., 3)`` points to uniform rotations."""
    radii = torch.cat([unit[..., :1], 1 - unit[..., :1]], -1).sqrt()
    angles = unit[..., 1:] * math.tau
    return torch.cat([radii * angles.cos(), radii * angles.sin()], dim=-1)


def from_matrices(matrices: Tensor) -> Tensor:
    """From ``(..., 3, 3)`` rotation matrices, which may be rounded."""
    from kornia.geometry.conversions import rotation_matrix_to_quaternion

    # The default eps of kornia 0.8.0 would add an error of 4e-9.
    return F.normalize(rotation_matrix_to_quaternion(matrices, eps=0), dim=-1)


def to_matrices(quaternions: Tensor) -> Tensor:
    """To ``(..., 3, 3)`` rotation matrices."""
    from kornia.geometry.conversions import quaternion_to_rotation_matrix

    return quaternion_to_rotation_matrix(quaternions)


def product(left: Tensor, right: Tensor) -> Tensor:
    """The rotation ``right``, followed by ``left``."""
    left, right = torch.broadcast_tensors(left, right)
    left_real, left_axis = left.split([1, 3], dim=-1)
    right_real, right_axis = right.split([1, 3], dim=-1)
    real = left_real * right_real - (left_axis * right_axis).sum(-1, keepdim=True)
    cross = torch.linalg.cross(left_axis, right_axis)
    return torch.cat([real, left_real * right_axis + right_real * left_axis + cross], dim=-1)


def inverse(quaternions: Tensor) -> Tensor:
    """The opposite rotations."""
    return torch.cat([quaternions[..., :1], -quaternions[..., 1:]], dim=-1)
