"""Images of a pattern under a warp, and their derivatives."""

import torch
from torch import Tensor

from manitorch.geometry.warps import Warp
from manitorch.render.antialias import antialias, antialias_jets
from manitorch.render.sampling import Sampler, centre_of_mass, centred_pixels, xy_tensor


def pivot_of(planes: Tensor, center: str, margin: int = 0) -> Tensor:
    """The x and y of the ``"image"`` or ``"mass"`` centre of planes, once padded by ``margin``."""
    height, width = planes.shape[1:]
    middle = xy_tensor((width - 1) / 2 + margin, (height - 1) / 2 + margin, planes)
    return middle + centre_of_mass(planes) if center == "mass" else middle


class PatternRenderer:
    """Draws ``(C, H, W)`` planes on a canvas of ``size``. The warp acts about the centres of both.

    Args:
        center: the pattern's centre is that of its ``"image"``, or of its ``"mass"``.
        margin: how far antialiasing may spread the pattern; 0 if it never shrinks.

    Attributes:
        pivot: the x and y of that centre, within the planes padded by the margin.
    """

    def __init__(
        self, planes: Tensor, center: str, size: tuple[int, int], warp: Warp, margin: int = 0
    ) -> None:
        self.planes = planes
        self.size = size
        self.warp = warp
        self.margin = margin
        height, width = (side + 2 * margin for side in planes.shape[1:])
        self.pivot = pivot_of(planes, center, margin)
        self._pixels = centred_pixels(size, planes).flatten(1)
        self._sampler = Sampler((height, width), planes)

    def render(self, params: Tensor) -> Tensor:
        """The ``(B, C, h * w)`` images, differentiably in the parameters and the planes."""
        images = self.planes[None]
        if self.margin:
            images = antialias(self.planes, self.warp.scales(params), self.margin)
        return self._sampler.sample(images, self.positions(params))

    def positions(self, params: Tensor) -> Tensor:
        """The ``(B, 2, h * w)`` x and y at which the canvas's pixels sample the padded planes."""
        return self.warp.transform(self.warp.inverses(params), self._pixels) + self.pivot[:, None]

    def jets(self, params: Tensor) -> Tensor:
        """``(B, 1 + d, C, h * w)``: each image, followed by its derivative by each parameter."""
        images = self.planes[None]
        if self.margin:
            scales = self.warp.scales(params)
            images, images_by_scale = antialias_jets(self.planes, scales, self.margin)
        points, motion = self.warp.transform_jets(
            self.warp.jets(params, inverse=True), self._pixels
        )
        points = points + self.pivot[:, None]
        values, gradient_x, gradient_y = self._sampler.sample_with_gradients(images, points)
        jacobian = motion[:, :, :1] * gradient_x[:, None]
        jacobian = jacobian.addcmul(motion[:, :, 1:], gradient_y[:, None])
        if self.margin:  # the blur itself changes with the scale
            exponents = self.warp.scale_exponents
            scale_jacobian = scales[:, None] * exponents / params.where(exponents != 0, 1)
            by_scale = self._sampler.sample(images_by_scale, points)
            jacobian = jacobian.addcmul(scale_jacobian[..., None, None], by_scale[:, None])
        return torch.cat([values[:, None], jacobian], dim=1)
