"""The views of a 3-D object through a calibrated camera, with six degrees of freedom."""

from torch import Tensor

from manitorch.geometry import quaternions
from manitorch.geometry.box import Domain
from manitorch.geometry.product import ProductDomain
from manitorch.geometry.rotations import Rotations
from manitorch.manifolds.base import Manifold
from manitorch.metrics.features import Features
from manitorch.render.pinhole import PLANES, MeshSet, Views

# Wide enough for a view that shows only a small part of its object.
_PLACEMENTS = {"x": (-8.0, 8.0), "y": (-8.0, 8.0), "scale": (0.1, 10.0)}


def rigid_poses() -> ProductDomain:
    """All rotations times a box of placements, which ``render.pinhole`` defines."""
    return ProductDomain(Rotations(), Domain(_PLACEMENTS, log=["scale"]))


def views_at(params: Tensor, labels: Tensor, half_widths: Tensor) -> Views:
    """The views of ``(B, 6)`` parameters of ``rigid_poses``."""
    rotations = quaternions.to_matrices(quaternions.from_vectors(params[:, :3]))
    return Views(labels, rotations, params[:, 3:], half_widths)


class PinholeManifold(Manifold):
    """The ``(PLANES, side, side)`` views of one mesh of a set, over ``rigid_poses``.

    A view has one sample for each pixel, so only a blurred view has a derivative.
    ``objects.comparison`` takes that from ``render.pinhole.image_motion``.

    Args:
        half_width: the tangent of half the camera's field of view.
    """

    _renders_complex = False

    def __init__(
        self,
        meshes: MeshSet,
        label: int,
        side: int,
        half_width: float,
        features: Features | None = None,
    ) -> None:
        domain = rigid_poses().to(meshes.vertices)
        super().__init__(domain, (PLANES, side, side), normalize="none", features=features)
        self.meshes = meshes
        self.label = label
        self.half_width = half_width

    def render(self, params: Tensor) -> Tensor:
        return self.meshes(self._views(params), self.signal_shape[-1])

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        # The default would run without an error, and miss the motion of every edge.
        raise TypeError("unblurred views have no derivative; use objects.refinement")

    def silhouettes(self, params: Tensor) -> Tensor:
        """The ``(B, side, side)`` coverage alone."""
        return self.meshes.silhouettes(self._views(params), self.signal_shape[-1])[:, 0]

    def _views(self, params: Tensor) -> Views:
        labels = self.meshes.faces.new_full((len(params),), self.label)
        return views_at(params, labels, params.new_full((len(params),), self.half_width))

    def _working_values(self) -> int:
        return self.meshes.working_values(self.signal_shape[-1])
