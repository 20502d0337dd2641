"""Where objects at given poses lie in a photograph, for drawing them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry.cameras import rotate
from manitorch.manifolds.pinhole import views_at
from manitorch.objects.crops import pixels_in_photograph
from manitorch.objects.filters import blur
from manitorch.objects.poses import Poses, Spheres, cameras_around, centres_in_camera, to_params
from manitorch.render.pinhole import MeshSet

_SIDE = 384  # samples across a bounding sphere
_MARGIN = 1.05
_AXIS_LENGTH = 0.7  # in radii


class Outlines(NamedTuple):
    """``N`` objects in the photograph's pixels. An outline is the contour of a coverage at 0.5."""

    coverage: Tensor  # (N, side, side)
    pixels: Tensor  # (N, 2, side, side): the x and y of each of its samples
    axes: Tensor  # (N, 4, 2): the centre of the mesh's box, and the tips of its x, y and z from it


def outlines(meshes: MeshSet, spheres: Spheres, intrinsics: Tensor, poses: Poses) -> Outlines:
    """The outlines and axes of at least one pose."""
    cameras = cameras_around(poses, spheres, _MARGIN)
    views = views_at(to_params(poses, cameras, spheres), poses.label, cameras.half_widths)
    coverage = meshes.silhouettes(views, _SIDE)[:, 0]
    pixels = pixels_in_photograph(cameras, intrinsics, _SIDE).unflatten(2, (_SIDE, _SIDE))
    arms = F.pad(poses.rotation.mT, (0, 0, 1, 0)) * (_AXIS_LENGTH * spheres.radii[:, None, None])
    rays = rotate(intrinsics, centres_in_camera(poses, spheres)[:, None] + arms)
    depths = rays[..., 2:].clamp_min(torch.finfo(rays.dtype).eps)
    return Outlines(blur(coverage, 1.0), pixels, rays[..., :2] / depths)
