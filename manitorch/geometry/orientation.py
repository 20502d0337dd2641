"""The orientation of a 3-D object, from Euler angles or from a rotation vector."""

import torch
from torch import Tensor

from manitorch.geometry.domain import BaseDomain
from manitorch.geometry.rotations import Rotations, angular_velocities

EULER_ANGLES = ("angle_x", "angle_y", "angle_z")  # about fixed axes, applied in this order


def matrices_and_axes(
    domain: BaseDomain, params: Tensor, with_axes: bool = False
) -> tuple[Tensor, Tensor | None]:
    """``(B, 3, 3)`` rotation matrices, and optionally each parameter's ``(B, d, 3)`` rotation axis.

    An axis is the angular velocity when its parameter changes at a unit rate. ``domain`` is
    ``Rotations``, or a box of any of the ``EULER_ANGLES``; the missing ones are zero.
    """
    if isinstance(domain, Rotations):
        return domain.matrices(params), angular_velocities(params) if with_axes else None
    columns = dict(zip(domain.names, params.unbind(1), strict=True))
    zero = torch.zeros_like(params[:, 0])
    x, y, z = (columns.get(name, zero) for name in EULER_ANGLES)
    # kornia goes through quaternions, which adds a sixth to the launches of projecting a view.
    cx, cy, cz = x.cos(), y.cos(), z.cos()
    sx, sy, sz = x.sin(), y.sin(), z.sin()
    entries = [
        *(cz * cy, cz * sy * sx - sz * cx, cz * sy * cx + sz * sx),
        *(sz * cy, sz * sy * sx + cz * cx, sz * sy * cx - cz * sx),
        *(-sy, cy * sx, cy * cx),
    ]
    matrices = torch.stack(entries, dim=1).view(-1, 3, 3)
    if not with_axes:
        return matrices, None
    axes = {
        "angle_x": matrices[:, :, 0].unbind(1),
        "angle_y": (-sz, cz, zero),
        "angle_z": (zero, zero, zero + 1),
    }
    components = [component for name in domain.names for component in axes[name]]
    return matrices, torch.stack(components, dim=1).unflatten(1, (-1, 3))
