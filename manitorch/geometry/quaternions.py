"""Unit quaternions ``(..., 4)``, with the real part first, and rotations in other forms."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def from_vectors(vectors: Tensor) -> Tensor:
    """From ``(..., 3)`` rotation vectors, with a finite derivative at zero."""
    least = torch.finfo(vectors.dtype).eps ** 2
    angle = vectors.square().sum(-1, keepdim=True).clamp_min(least).sqrt()
    return torch.cat([(angle / 2).cos(), vectors * ((angle / 2).sin() / angle)], dim=-1)


def to_vectors(quaternions: Tensor) -> Tensor:
    """Rotation vectors, of at most a half turn where the real part is not negative."""
    real, axis = quaternions[..., :1], quaternions[..., 1:]
    least = torch.finfo(axis.dtype).eps ** 2
    sine = axis.square().sum(-1, keepdim=True).clamp_min(least).sqrt()
    return axis * (2 * torch.atan2(sine, real) / sine)


def from_unit_cube(unit: Tensor) -> Tensor:
    """Shoemake's map, which takes uniform ``(..., 3)`` points to uniform rotations."""
    radii, turns = (
        torch.cat([unit[..., :1], 1 - unit[..., :1]], -1).sqrt(),
        unit[..., 1:] * math.tau,
    )
    return torch.cat([radii * turns.cos(), radii * turns.sin()], dim=-1)


def from_matrices(matrices: Tensor) -> Tensor:
    """From ``(..., 3, 3)`` rotation matrices, which may be rounded."""
    from kornia.geometry.conversions import rotation_matrix_to_quaternion

    # The default eps of kornia 0.8.0 would add an error of 4e-9.
    return F.normalize(rotation_matrix_to_quaternion(matrices, eps=0), dim=-1)


def to_matrices(quaternions: Tensor) -> Tensor:
    """``(..., 3, 3)`` matrices, without a matrix product, which TF32 would round."""
    real, axis = quaternions[..., :1, None], quaternions[..., 1:]
    identity = torch.eye(3, device=axis.device, dtype=axis.dtype)
    along = axis[..., None] * axis[..., None, :]
    return (2 * real.square() - 1) * identity + 2 * (along + real * cross_matrices(axis))


def cross_matrices(vectors: Tensor) -> Tensor:
    """The ``(..., 3, 3)`` matrices that take the cross product with each vector."""
    x, y, z = vectors.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=-1).unflatten(-1, (3, 3))


def product(left: Tensor, right: Tensor) -> Tensor:
    """The rotation ``right``, followed by ``left``."""
    left, right = torch.broadcast_tensors(left, right)
    (a, u), (b, v) = left.split([1, 3], dim=-1), right.split([1, 3], dim=-1)
    real = a * b - (u * v).sum(-1, keepdim=True)
    return torch.cat([real, a * v + b * u + torch.linalg.cross(u, v)], dim=-1)


def inverse(quaternions: Tensor) -> Tensor:
    return torch.cat([quaternions[..., :1], -quaternions[..., 1:]], dim=-1)
