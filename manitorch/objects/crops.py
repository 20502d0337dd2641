"""Cutting objects out of a photograph, each through a virtual camera that is turned toward it.

An object then looks the same wherever it lies in the photograph, whatever the real camera's focal
lengths. A crop is centred and scaled by the moments of its mask, and a template in the same way.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.cameras import compose, rotate, rotations_toward
from manitorch.objects.filters import blur
from manitorch.render.pinhole import image_coordinates
from manitorch.render.sampling import Sampler

HALF_WIDTH_IN_RADII = 2.4  # a radius is the root mean square distance from the mask's centroid
SIDE = 160  # samples along a crop's side; twice the last stage's, against aliasing


class Cameras(NamedTuple):
    """``N`` virtual cameras, which share the real one's centre."""

    rotations: Tensor  # (N, 3, 3), from the real camera's frame to theirs
    half_widths: Tensor  # (N,) tangents of half their fields of view


class Crops(NamedTuple):
    """What ``N`` virtual cameras see. All but the image are ``(N, 1, side, side)`` fractions."""

    image: Tensor  # (N, 3, side, side)
    mask: Tensor
    others: Tensor  # the other masks, outside this one
    in_frame: Tensor  # where the photograph has pixels

    def resized(self, side: int) -> "Crops":
        sigma = 0.4 * self.mask.shape[-1] / side
        return Crops(*blur(torch.cat(self, dim=1), sigma, side).split([3, 1, 1, 1], dim=1))


def moments(masks: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(N, 2)`` centroids and ``(N, 2, 2)`` covariances of masks with these pixel centres."""
    columns, rows = masks.sum(1), masks.sum(2)
    areas = rows.sum(1, keepdim=True).clamp_min(1e-6)
    mean_x, mean_y = (columns * x).sum(1, True) / areas, (rows * y).sum(1, True) / areas
    dx, dy = x - mean_x, y - mean_y
    xy = ((masks * dx[:, None]).sum(2) * dy).sum(1)
    xx, yy = (columns * dx * dx).sum(1), (rows * dy * dy).sum(1)
    covariances = torch.stack([xx, xy, xy, yy], dim=1) / areas
    return torch.cat([mean_x, mean_y], dim=1), covariances.view(-1, 2, 2)


def cameras_toward(masks: Tensor, inverse_intrinsics: Tensor) -> Cameras:
    """The cameras that frame ``(N, H, W)`` boolean masks."""
    like = inverse_intrinsics
    y, x = (torch.arange(n, device=like.device, dtype=like.dtype) for n in masks.shape[1:])
    parts = chunking.row_chunks(masks.flatten(1))
    centroids, covariances = chunking.concat_fields(
        moments(masks[part].to(like.dtype), x, y) for part in parts
    )
    covariances.diagonal(dim1=1, dim2=2).add_(1 / 12)  # the variance within a pixel
    rays = rotate(inverse_intrinsics, F.pad(centroids, (0, 1), value=1))
    rotations = rotations_toward(rays)
    # The derivative of a virtual camera's ray by the real camera's pixel, at the centroid.
    jacobians = compose(rotations, inverse_intrinsics)[:, :2, :2] / rays.norm(dim=1)[:, None, None]
    radii = (compose(jacobians, covariances) * jacobians).sum((1, 2)).sqrt()
    return Cameras(rotations, HALF_WIDTH_IN_RADII * radii)


def pixels_in_photograph(cameras: Cameras, intrinsics: Tensor, side: int) -> Tensor:
    """The ``(N, 2, side * side)`` x and y in the photograph of each virtual camera's pixels."""
    matrices = compose(intrinsics, cameras.rotations.mT)[..., None, None]
    across = (cameras.half_widths[:, None] * image_coordinates(side, intrinsics))[:, None, None]
    rays = matrices[:, :, 2].addcmul(matrices[:, :, 0], across)
    rays = rays.addcmul(matrices[:, :, 1], across.mT).flatten(2)
    # A ray that points behind the real camera lands far outside the photograph.
    return rays[:, :2] / rays[:, 2:].clamp_min(1e-3)


def crop(image: Tensor, masks: Tensor | None, intrinsics: Tensor, cameras: Cameras) -> Crops:
    """Sample a ``(3, H, W)`` image and its ``(N, H, W)`` masks. Without masks, they are empty."""
    count, size = len(cameras.rotations), image.shape[1:]
    points = pixels_in_photograph(cameras, intrinsics, SIDE)
    colors = Sampler(size, image, "border").sample(image[None], points)
    in_frame = _in_frame(points, size).to(image.dtype)
    own = others = torch.zeros_like(in_frame)
    if masks is not None:
        sampler = Sampler(size, image)
        own = chunking.concat_stream(
            sampler.sample(masks[part, None].to(image.dtype), points[part])
            for part in chunking.row_chunks(masks.flatten(1))
        )
        others = sampler.sample(masks.any(0)[None, None].to(image.dtype), points) - own
    return Crops(*(field.view(count, -1, SIDE, SIDE) for field in (colors, own, others, in_frame)))


def _in_frame(points: Tensor, size: tuple[int, ...]) -> Tensor:
    x, y = points.split(1, dim=1)
    return (points.amin(1, keepdim=True) > -0.5) & (x < size[1] - 0.5) & (y < size[0] - 0.5)
