"""The views of a 3-D object as it rotates (the paper's second set-up)."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from manitorch.core.checks import image_size, require_choice, require_count, require_positive
from manitorch.core.limits import MAX_VIEW_SAMPLES
from manitorch.core.tracing import is_transformed
from manitorch.geometry.domain import BaseDomain, Bounds
from manitorch.geometry.orientation import EULER_ANGLES, matrices_and_axes
from manitorch.geometry.poses import pose_domain
from manitorch.geometry.rotations import Rotations
from manitorch.io.meshes import LoadedMesh, as_colored_mesh, as_mesh
from manitorch.manifolds.base import Manifold
from manitorch.metrics.features import Features
from manitorch.render.colored_mesh import ColoredMesh, normalize_colored_mesh
from manitorch.render.film import MARGIN
from manitorch.render.mesh import NormalizedMesh, face_normals, normalize_mesh
from manitorch.render.views import Renderer
from manitorch.render.visibility import BACKENDS, import_pytorch3d

VIEW_OPTIONS = ("align", "camera_distance", "oversampling")  # arguments kept as attributes
_DEFAULT_RANGE = (-math.pi / 4, math.pi / 4)
_ROUGHNESS = 8e-3  # the aliasing noise in a signal of unit norm, at one sample per pixel


class ObjectManifold(Manifold):
    """Shaded views of a mesh, which is centred and scaled so that no view is cut off.

    Gradients reach the angles, and include the motion of edges. They do not reach the vertices.

    Args:
        mesh: a path, a trimesh, a pytorch3d ``Meshes`` or ``(vertices, faces)``. Its x points
            right, y up and z at the viewer.
        size: ``(height, width)`` of a view.
        angle_x, angle_y, angle_z: ranges in radians, applied in this order. ``None`` leaves one
            out, equal bounds hold it fixed, and a range of 2 pi is periodic. ``angle_z`` is
            counter-clockwise as displayed.
        rotations: in place of the angles, ``Rotations()`` shows the object from every side.
        align: ``"pca"`` first rotates the longest axis of the surface to x and the shortest to z.
        backend: ``"numba"``, ``"torch"``, ``"pytorch3d"`` or ``"auto"``.
        camera_distance: for perspective, in radii of the object. By default it is orthographic.
        oversampling: samples along a pixel's side. More give smoother motion, at a quadratic cost.
        normalize, mask, features: as for :class:`Manifold`.
        color: give ``(3, H, W)`` views in the mesh's own colours and textures, in place of
            ``(H, W)`` grey ones. A mesh without colours is white.

    Example:
        >>> import trimesh
        >>> views = ObjectManifold(trimesh.creation.box((3, 2, 1)), size=(32, 32), angle_z=None)
        >>> views(torch.tensor([[0.3, -0.5]])).shape
        torch.Size([1, 32, 32])
    """

    vertices: Tensor
    faces: Tensor
    face_colors: Tensor | None
    color = False
    _normals: Tensor
    _renders_complex = False

    def __init__(
        self,
        mesh: Any,
        size: tuple[int, int] = (50, 50),
        *,
        angle_x: Bounds | None = _DEFAULT_RANGE,
        angle_y: Bounds | None = _DEFAULT_RANGE,
        angle_z: Bounds | None = _DEFAULT_RANGE,
        rotations: Rotations | None = None,
        align: str | None = None,
        backend: str = "auto",
        camera_distance: float | None = None,
        oversampling: int = 2,
        normalize: str = "l2",
        mask: Any = None,
        features: Features | None = None,
        color: bool = False,
    ) -> None:
        size = image_size(size)
        oversampling = require_count(oversampling, "oversampling")
        if min(size) < 4 * MARGIN or math.prod(size) * oversampling**2 > MAX_VIEW_SAMPLES:
            raise ValueError(
                f"size must be at least {4 * MARGIN} a side, and give at most {MAX_VIEW_SAMPLES:,} "
                f"samples; got {size} with oversampling={oversampling}"
            )
        if align is not None:
            require_choice(align, "align", ("pca",))
        if color not in (False, True):
            raise TypeError(f"color must be True or False, not {color!r}")
        require_choice(backend, "backend", BACKENDS)
        if backend == "pytorch3d":
            import_pytorch3d()
        if camera_distance is not None:
            camera_distance = require_positive(camera_distance, "camera_distance")
            if camera_distance < 1.1:
                raise ValueError("camera_distance is in radii of the object; give at least 1.1")
        angles = dict(zip(EULER_ANGLES, (angle_x, angle_y, angle_z), strict=True))
        domain = _orientation_domain(angles, rotations)
        with torch.inference_mode(False):
            renderer = Renderer(size, oversampling, camera_distance)
            vertices, faces, colors, device = _prepare_mesh(
                mesh, align is not None, color, renderer
            )
            if device.type != "cpu":
                domain = domain.to(device)
            # Files and arrays are often float64 for no reason, so only a tensor sets the dtype.
            is_pair = isinstance(mesh, tuple | list) and not isinstance(mesh, LoadedMesh)
            if is_pair and isinstance(mesh[0], Tensor):
                domain = domain.to(torch.promote_types(mesh[0].dtype, torch.float32))
            shape = size if colors is None else (3, *size)
            super().__init__(domain, shape, normalize=normalize, mask=mask, features=features)
            self._renderer = renderer
            vertices = vertices.to(self.dtype)
            # Column-major, which is the order in which the renderer reads them.
            self.register_buffer("vertices", vertices.T.contiguous().T)
            self.register_buffer("faces", faces)
            self.register_buffer("_normals", face_normals(vertices, faces).T.contiguous().T)
            self.register_buffer("face_colors", None if colors is None else colors.to(self.dtype))
            self._renderer.to(self.device, self.dtype)
            self._apply(lambda tensor: tensor.to(self.device), recurse=False)
        self.align = align
        self.backend = backend
        self.camera_distance = camera_distance
        self.oversampling = oversampling
        if colors is not None:
            self.color = True
        self._roughness = _ROUGHNESS / oversampling

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("face_colors", None)  # pickles of earlier releases lack it

    def extra_repr(self) -> str:
        return f"faces={len(self.faces)}, size={self.signal_shape}, backend={self.backend!r}"

    def render(self, params: Tensor) -> Tensor:
        # Forward mode does not show in ``requires_grad``.
        if not ((params.requires_grad and torch.is_grad_enabled()) or is_transformed()):
            return self._render_views(params, with_jacobian=False)[0]
        # Rasterizing is not differentiable. The added term is zero, but has the right derivative.
        views, jacobian = ObjectManifold.linearize(self, params)
        steps = (params - params.detach()).view(*params.shape, *(1,) * (views.ndim - 1))
        return views + (jacobian * steps).sum(1)

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        views, jacobian = self._render_views(params, with_jacobian=True)
        assert jacobian is not None
        return views, jacobian

    def _render_views(self, params: Tensor, with_jacobian: bool) -> tuple[Tensor, Tensor | None]:
        rotations, axes = matrices_and_axes(self.domain, params.detach(), with_jacobian)
        mesh = (self.vertices, self.faces, self._normals)
        return self._renderer.forward(mesh, rotations, axes, self.backend, self.face_colors)

    def _working_values(self) -> int:
        channels = 1 if self.face_colors is None else 3
        return channels * self._renderer.film.side**2 + len(self.faces) // 2


def _prepare_mesh(
    mesh: Any, align: bool, color: bool, renderer: Renderer
) -> tuple[Tensor, Tensor, Tensor | None, torch.device]:
    """Vertices in the unit sphere, faces, any colours of those, and the given mesh's device."""
    if isinstance(mesh, ColoredMesh):
        return mesh.vertices, mesh.faces, mesh.colors if color else None, mesh.vertices.device
    if isinstance(mesh, NormalizedMesh) and not color:
        return *mesh, None, mesh.vertices.device
    if not color:
        vertices, faces = as_mesh(mesh)
        return *normalize_mesh(vertices, faces, align), None, vertices.device
    vertices, faces, appearance = as_colored_mesh(mesh)
    colored = normalize_colored_mesh(
        vertices,
        faces,
        appearance,
        align=align,
        pixel_size=renderer.pixel_size,
        sample_count=renderer.film.side**2,
    )
    return *colored, vertices.device


def _orientation_domain(
    angles: dict[str, Bounds | None], rotations: Rotations | None
) -> BaseDomain:
    if rotations is None:
        return pose_domain(angles)
    if not isinstance(rotations, Rotations):
        raise TypeError(f"rotations must be such as Rotations(), not {type(rotations).__name__}")
    given = [name for name, bounds in angles.items() if bounds is not _DEFAULT_RANGE]
    if given:
        raise ValueError(f"give rotations or {given[0]}, not both")
    return copy.deepcopy(rotations)
