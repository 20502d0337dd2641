"""Shaded views of a mesh under rotation, and their derivatives. All back ends share this.

The mesh's x points right, y up and z at the viewer. The light is at the camera.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core.tracing import is_traced, refuse_onnx
from manitorch.render.film import MARGIN, TILT, Film
from manitorch.render.visibility import visible_faces, visible_faces_op

AMBIENT = 0.2  # keeps a face that is seen edge-on distinct from the background


class Renderer(nn.Module):
    """Views of a mesh that fits the unit sphere, from ``camera_distance`` or from infinity."""

    def __init__(
        self, size: tuple[int, int], oversampling: int, camera_distance: float | None
    ) -> None:
        super().__init__()
        self.film = Film(size, oversampling)
        # The inverse of the camera's distance; 0 gives an orthographic view.
        self._nearness = 0.0 if camera_distance is None else 1 / camera_distance
        self._scale = self.film.radius * math.sqrt(1 - self._nearness**2)  # samples per unit
        self._far = 1 + 1 / (1 - self._nearness)  # makes every depth positive

    @property
    def pixel_size(self) -> float:
        """The side of a pixel at the depth of the object's centre, in radii of the object."""
        return self.film.radius / self._scale / (min(self.film.size) / 2 - MARGIN)

    def screen_points(self, vertices: Tensor, rotations: Tensor) -> Tensor:
        """``(B, 3, V)`` column and row in the sample grid, and a depth that is linear in them."""
        points = _rotate(rotations, vertices)
        if self._nearness:
            points = points / (1 - self._nearness * points[:, 2:])
        points[:, :2].mul_(self._scale).add_((self.film.side - 1) / 2)
        points[:, 2].neg_().add_(self._far)
        return points.float()

    def forward(
        self,
        mesh: tuple[Tensor, ...],
        rotations: Tensor,
        axes: Tensor | None,
        backend: str,
        colors: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """``(B, H, W)`` views, and their ``(B, d, H, W)`` derivatives about ``(B, d, 3)`` axes.

        ``mesh`` holds vertices, faces and face normals. ``rotations`` and ``axes`` are in the
        viewer's frame. Without ``axes``, the derivatives are ``None``. With the ``(F, 3)``
        ``colors`` of the faces, both have an axis of channels before ``H``.
        """
        vertices, faces, normals = mesh
        refuse_onnx("rasterizer for the views of a mesh")
        rasterize = visible_faces_op if is_traced() else visible_faces
        rotations = _to_grid_frame(rotations)
        points = self.screen_points(vertices, rotations)
        index, depth = rasterize(points, faces, self.film.side, backend)

        def gather_at_samples(per_face: Tensor) -> Tensor:
            return F.pad(per_face, (0, 1)).gather(1, index.flatten(1)).view_as(index)

        normals = _rotate(rotations[:, 2:] if axes is None else rotations, normals)
        shades = gather_at_samples(normals[:, -1].abs().mul_(1 - AMBIENT).add_(AMBIENT))
        # Until the end, channels are the first axis, so that all else broadcasts over them.
        albedo = None if colors is None else F.pad(colors.T, (0, 1))[:, index]
        if albedo is not None:
            shades = albedo * shades
        if axes is None:
            views = self.film(shades)
            return views if albedo is None else _channels_before_rows(views), None
        about_x, about_y, about_z = self._edge_motion(shades, depth.to(shades.dtype))
        facing = normals[:, 2].sign().mul_(1 - AMBIENT)
        shading_x = gather_at_samples(facing * normals[:, 1])
        shading_y = gather_at_samples(facing * normals[:, 0])
        about_x += shading_x if albedo is None else albedo * shading_x
        about_y -= shading_y if albedo is None else albedo * shading_y
        pixels = self.film(torch.stack([shades, about_x, about_y, about_z], dim=-3))
        axes = _to_grid_frame(axes.mT).mT
        views = pixels[..., 0, :, :]
        jacobian = (axes[..., None, None] * pixels[..., None, 1:, :, :]).sum(-3)
        if albedo is None:
            return views, jacobian
        return _channels_before_rows(views), _channels_before_rows(jacobian)

    def _edge_motion(self, shades: Tensor, depth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The change of each sample as edges move, per radian about the grid's x, y and z.

        A step in brightness between two samples moves with the nearer of their surfaces. That
        covers silhouettes, occlusions, creases and changes of colour alike.
        """
        z = (self._far - depth).clamp_min_(-self._far)
        pairs = self.film.side - 1
        gradients = []
        for axis, padding in ((-1, (1, 1)), (-2, (0, 0, 1, 1))):
            step = shades.diff(dim=axis).mul_(-self._scale / 2)
            nearer_z = torch.maximum(z.narrow(axis, 0, pairs), z.narrow(axis, 1, pairs))
            for edges in (F.pad(step, padding), F.pad(step * nearer_z, padding)):
                gradients.append(
                    edges.narrow(axis, 0, pairs + 1) + edges.narrow(axis, 1, pairs + 1)
                )
        # The negated image gradients along x and y, and the same weighted by the edge's z.
        dx, dx_times_z, dy, dy_times_z = gradients
        x = torch.arange(self.film.side, device=shades.device, dtype=shades.dtype)
        x = (x - (self.film.side - 1) / 2) / self._scale
        y = x[:, None]
        about_x = dy_times_z.neg_()
        about_y = dx_times_z
        if self._nearness:
            radial = (dx * x + dy * y) * self._nearness
            about_x = about_x + radial * y
            about_y = about_y - radial * x
        return about_x, about_y, (dy * x).sub_(dx * y)


def _channels_before_rows(images: Tensor) -> Tensor:
    return images.movedim(0, -3).contiguous()


def _to_grid_frame(columns: Tensor) -> Tensor:
    """Convert ``(B, 3, k)`` column vectors from the viewer's frame to the sample grid's."""
    x, y, z = columns.unbind(1)
    cos, sin = math.cos(TILT), math.sin(TILT)
    return torch.stack([cos * x - sin * y, sin * x + cos * y, z], dim=1)


def _rotate(rotations: Tensor, vectors: Tensor) -> Tensor:
    # A matrix product's rounding depends on the batch size and on TF32, and could change which
    # face covers a sample.
    x, y, z = vectors.T.contiguous()
    rotated = rotations[..., :1] * x
    return rotated.add_(rotations[..., 1:2] * y).add_(rotations[..., 2:] * z)
