"""Views of meshes through a pinhole camera, as planes of coverage, normals, colours and depth.

A view is square, and its *image coordinates* run from -1 to 1 between its borders. The camera is
given by its ``half_width``: the tangent of half its field of view. A mesh fits the unit sphere,
and its *placement* is ``(x, y, scale)``: the image of its centre, and its radius in image
coordinates. It then lies ``1 / (scale * half_width)`` radii deep.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.kernels.dispatch import with_kernel
from manitorch.render.colored_mesh import ColoredMesh
from manitorch.render.mesh import face_normals
from manitorch.render.visibility import visible_faces

# The planes of a view, all zero on the background. Normals are in the camera's frame and face it.
# Depth is 0 at the mesh's centre, and in image coordinates.
COVERAGE, NORMALS, COLORS, DEPTH = slice(0, 1), slice(1, 4), slice(4, 7), slice(7, 8)
PLANES = 8

DEPTH_OFFSET = 256.0  # makes the rasterizers' depths positive


class DepthLimits(NamedTuple):
    """The constants that the torch code and the CPU kernel share."""

    min_relative_depth: float = 0.05  # of a vertex over the centre; a nearer one is held there
    offset: float = DEPTH_OFFSET


_LIMITS = DepthLimits()


class Views(NamedTuple):
    """A batch of ``B`` meshes and cameras."""

    labels: Tensor  # (B,) positions in a ``MeshSet``
    rotations: Tensor  # (B, 3, 3)
    placements: Tensor  # (B, 3)
    half_widths: Tensor  # (B,)

    def rows(self, selection: slice | Tensor) -> "Views":
        return Views(*(field[selection] for field in self))


class MeshSet(nn.Module):
    """Meshes that are padded to one size, so that a batch of views may mix them."""

    vertices: Tensor  # (M, 3, V)
    faces: Tensor  # (M, F, 3)
    attributes: Tensor  # (M, F + 1, 7): the first planes of each face, and of the background

    def __init__(self, meshes: Sequence[ColoredMesh], backend: str = "auto") -> None:
        super().__init__()
        self.backend = backend
        self._sizes = [(len(mesh.vertices), len(mesh.faces)) for mesh in meshes]
        vertex_count, face_count = map(max, zip(*self._sizes, strict=True))

        def padded(rows: Tensor, count: int) -> Tensor:
            return F.pad(rows, (0, 0, 0, count - len(rows)))

        vertices, faces, attributes = [], [], []
        for mesh in meshes:
            normals = face_normals(mesh.vertices, mesh.faces)
            planes = torch.cat([torch.ones_like(normals[:, :1]), normals, mesh.colors], dim=1)
            vertices.append(padded(mesh.vertices, vertex_count).T)
            faces.append(padded(mesh.faces, face_count))
            attributes.append(padded(planes, face_count + 1))
        self.register_buffer("vertices", torch.stack(vertices))
        self.register_buffer("faces", torch.stack(faces))
        self.register_buffer("attributes", torch.stack(attributes))

    def meshes(self) -> list[ColoredMesh]:
        """The meshes without their padding."""
        return [
            ColoredMesh(
                self.vertices[label, :, :vertex_count].T,
                self.faces[label, :face_count],
                self.attributes[label, :face_count, COLORS],
            )
            for label, (vertex_count, face_count) in enumerate(self._sizes)
        ]

    def working_values(self, side: int) -> int:
        """About how many numbers are in memory while one view is rendered."""
        return PLANES * side**2 + self.faces.shape[1]

    def rasterize(self, views: Views, side: int) -> tuple[Tensor, Tensor]:
        """The ``(B, side, side)`` face at each pixel, and its depth plus ``DEPTH_OFFSET``."""
        return rasterize_views(self.vertices, self.faces, views, side, _LIMITS, self.backend)

    def silhouettes(self, views: Views, side: int) -> Tensor:
        """The ``(B, 1, side, side)`` coverage alone."""
        return self.rasterize(views, side)[1][:, None].isfinite().to(self.vertices.dtype)

    def forward(self, views: Views, side: int) -> Tensor:
        """The ``(B, PLANES, side, side)`` planes."""
        return shade(self.attributes, views, *self.rasterize(views, side))


def _is_for_the_kernel(*arguments: Any) -> bool:
    return arguments[-1] in ("auto", "numba")


@with_kernel("raster.rasterize_views", when=_is_for_the_kernel)
def rasterize_views(
    vertices: Tensor, faces: Tensor, views: Views, side: int, limits: DepthLimits, backend: str
) -> tuple[Tensor, Tensor]:
    """``MeshSet.rasterize``, for ``(M, 3, V)`` vertices and ``(M, F, 3)`` faces."""
    matrices = views.rotations * views.placements[:, 2:, None]
    x, y, z = vertices.index_select(0, views.labels).split(1, dim=1)
    # Not a matrix product, whose rounding would depend on the batch size and on TF32.
    points = F.pad(views.placements[:, :2], (0, 1))[..., None].addcmul(matrices[..., :1], x)
    points.addcmul_(matrices[..., 1:2], y).addcmul_(matrices[..., 2:], z)
    relative_depths = (points[:, 2:] * views.half_widths[:, None, None]).add_(1)
    points /= relative_depths.clamp_min_(limits.min_relative_depth)
    points[:, :2].mul_(side / 2).add_((side - 1) / 2)
    points[:, 2].add_(limits.offset).clamp_min_(1)
    return visible_faces(points.float(), faces.index_select(0, views.labels), side, backend)


def shade(attributes: Tensor, views: Views, index: Tensor, depth: Tensor) -> Tensor:
    """The planes of rasterized views."""
    rows = index + (views.labels * attributes.shape[1])[:, None, None]
    planes = attributes.flatten(0, 1).T[:, rows].transpose(0, 1)
    normals = (views.rotations[..., None, None] * planes[:, None, NORMALS]).sum(2)
    x = image_coordinates(index.shape[-1], planes)
    across_axis = (normals[:, 0] * x).addcmul_(normals[:, 1], x[:, None])
    along_ray = normals[:, 2].addcmul(across_axis, views.half_widths[:, None, None])
    normals = normals.where(along_ray[:, None] < 0, -normals)
    depth = (depth - DEPTH_OFFSET).nan_to_num_(posinf=0)[:, None].to(planes.dtype)
    return torch.cat([planes[:, COVERAGE], normals, planes[:, COLORS], depth], dim=1)


def image_coordinates(side: int, like: Tensor) -> Tensor:
    """The ``(side,)`` centres of the pixels along either axis."""
    limit = 1 - 1 / side
    return torch.linspace(-limit, limit, side, device=like.device, dtype=like.dtype)


def image_motion(views: Views, depth: Tensor) -> tuple[Tensor, Tensor]:
    """How the surface at ``(B, side, side)`` depths moves along x and y, in pixels.

    Each is ``(B, 6, side, side)``: per radian about the camera's x, y and z through the mesh's
    centre, and per unit of the placement's x, y and log scale.
    """
    side = depth.shape[-1]
    x = image_coordinates(side, depth).expand_as(depth)
    y = x.mT
    half_width = views.half_widths[:, None, None]
    nearness = 1 - half_width * depth  # the depth of the centre over that of the surface
    arm_x = x - views.placements[:, 0, None, None] * nearness
    arm_y = y - views.placements[:, 1, None, None] * nearness
    ray_x, ray_y, zero = x * half_width, y * half_width, torch.zeros_like(depth)
    along_x = [-ray_x * arm_y, depth + ray_x * arm_x, -arm_y, nearness, zero, arm_x - ray_x * depth]
    along_y = [-depth - ray_y * arm_y, ray_y * arm_x, arm_x, zero, nearness, arm_y - ray_y * depth]
    return torch.stack(along_x, dim=1).mul_(side / 2), torch.stack(along_y, dim=1).mul_(side / 2)
