"""Shaded views of a mesh under rotation, and their derivatives. All back ends share this.

The mesh's x points right, y up and z at the viewer. It turns about x, then y, then z, each
counter-clockwise seen from the axis's tip. The light sits at the camera.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.render.film import TILT, Film
from manitorch.render.visibility import visible_faces, visible_faces_op

AMBIENT = 0.2  # keeps a face that is seen edge-on apart from the ground


class Renderer(nn.Module):
    """Views of a mesh that fits the unit sphere, from ``camera_distance`` or from infinity."""

    def __init__(
        self, size: tuple[int, int], oversampling: int, camera_distance: float | None
    ) -> None:
        super().__init__()
        self.film = Film(size, oversampling)
        self._nearness = 0.0 if camera_distance is None else 1 / camera_distance
        self._scale = self.film.radius * math.sqrt(1 - self._nearness**2)
        self._far = 1 + 1 / (1 - self._nearness)  # makes every depth positive

    def screen_points(self, vertices: Tensor, rotations: Tensor) -> Tensor:
        """``(B, 3, V)`` lattice column, row and depth. Depth is linear across a face on screen."""
        points = _turned(rotations, vertices)
        if self._nearness:
            points = points / (1 - self._nearness * points[:, 2:])
        points[:, :2].mul_(self._scale).add_((self.film.side - 1) / 2)
        points[:, 2].neg_().add_(self._far)
        return points.float()

    def forward(
        self, mesh: tuple[Tensor, ...], rotations: Tensor, axes: Tensor | None, backend: str
    ) -> tuple[Tensor, Tensor | None]:
        """``(B, H, W)`` views, and their ``(B, 3, H, W)`` slopes about the rows of any ``axes``.

        ``mesh`` holds vertices, faces and face normals. The others are in the viewer's frame.
        """
        vertices, faces, normals = mesh
        rasterize = visible_faces_op if torch.compiler.is_compiling() else visible_faces
        rotations = _tilted(rotations)
        points = self.screen_points(vertices, rotations)
        index, depth = rasterize(points, faces, self.film.side, backend)

        def at_samples(per_face: Tensor) -> Tensor:
            return F.pad(per_face, (0, 1)).gather(1, index.flatten(1)).view_as(index)

        normals = _turned(rotations[:, 2:] if axes is None else rotations, normals)
        shades = at_samples(normals[:, -1].abs().mul_(1 - AMBIENT).add_(AMBIENT))
        if axes is None:
            return self.film(shades), None
        about_x, about_y, about_z = self._edge_motion(shades, depth.to(shades.dtype))
        facing = normals[:, 2].sign().mul_(1 - AMBIENT)
        about_x += at_samples(facing * normals[:, 1])
        about_y -= at_samples(facing * normals[:, 0])
        pixels = self.film(torch.stack([shades, about_x, about_y, about_z], dim=1))
        axes = _tilted(axes.mT).mT
        return pixels[:, 0], (axes[..., None, None] * pixels[:, None, 1:]).sum(2)

    def _edge_motion(self, shades: Tensor, depth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The change of each sample as edges move, per radian about the lattice's x, y and z.

        A step in brightness between two samples moves with the nearer of their surfaces. That
        covers silhouettes, occlusions and creases alike.
        """
        height = (self._far - depth).clamp_min_(-self._far)
        fluxes = []
        for axis, padding in ((2, (1, 1)), (1, (0, 0, 1, 1))):
            pairs = self.film.side - 1
            step = shades.diff(dim=axis).mul_(-self._scale / 2)
            nearer = torch.maximum(height.narrow(axis, 0, pairs), height.narrow(axis, 1, pairs))
            for flux in (F.pad(step, padding), F.pad(step * nearer, padding)):
                fluxes.append(flux.narrow(axis, 0, pairs + 1) + flux.narrow(axis, 1, pairs + 1))
        across, across_height, up, up_height = fluxes
        x = torch.arange(self.film.side, device=shades.device, dtype=shades.dtype)
        x = (x - (self.film.side - 1) / 2) / self._scale
        y = x[:, None]
        about_x, about_y = up_height.neg_(), across_height
        if self._nearness:
            outward = (across * x + up * y) * self._nearness
            about_x, about_y = about_x + outward * y, about_y - outward * x
        return about_x, about_y, (up * x).sub_(across * y)


def _tilted(columns: Tensor) -> Tensor:
    """``(B, 3, k)`` vectors of the viewer's frame in the lattice's."""
    x, y, z = columns.unbind(1)
    cosine, sine = math.cos(TILT), math.sin(TILT)
    return torch.stack([cosine * x - sine * y, sine * x + cosine * y, z], dim=1)


def _turned(rotations: Tensor, vectors: Tensor) -> Tensor:
    # A matrix product rounds by batch size and TF32 flags, and a rounding can flip a sample.
    x, y, z = vectors.T.contiguous()
    turned = rotations[..., :1] * x
    return turned.add_(rotations[..., 1:2] * y).add_(rotations[..., 2:] * z)
