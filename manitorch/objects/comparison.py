"""The cost of a view against a crop, and its Gauss-Newton model by the six parameters.

The cost has three terms, the first two per pixel of the mask:

- the weighted squared difference between the blurred silhouette and the blurred mask;
- the photograph's *detail* (a locally normalized band-pass) that the view leaves unexplained.
  It is predicted by a linear fit to the detail of the view's normals, colours and depth. Those
  stand for a first-order light, the surface's colour under any white balance, and the shade in
  hollows;
- the squared sine of the angle between the two mean colours. It tells objects apart, and takes no
  part in the steps. It vanishes for a grey photograph, and for a black or colourless mesh.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.kernels.dispatch import with_kernel
from manitorch.objects.crops import Crops
from manitorch.objects.filters import gradients, mask_interior, masked_blur, ramp, weighted_mean
from manitorch.objects.occlusion import silhouette_weights
from manitorch.render.pinhole import COLORS, DEPTH, DEPTH_OFFSET, Views, image_motion, shade

_FAR_WEIGHT = 0.03  # of the silhouette, far outside the mask
_EROSION = 0.5  # pixels; keeps the background's colour out of the detail
_CONTRAST_RADIUS = 1 / 16  # of the crop's side, within which the detail is normalized
_GLOBAL_CONTRAST = 0.2  # the part of the whole mask's contrast that is added to the local one
_MIN_CONTRAST = 0.01  # relative to the brightness; less is taken for noise


class ComparisonSettings(NamedTuple):
    """The constants that the torch code and the CPU kernel share."""

    detail_weight: float = 0.6  # against the silhouette
    color_weight: float = 0.5
    dark: float = 0.05  # a colour as dark as this has no reliable hue
    ridge: float = 1e-5  # for the fit of the light, per pixel of the mask
    min_coverage: float = 0.5  # of a pixel by the blurred view, for its detail to count
    full_coverage: float = 0.85  # from which it counts in full
    min_divisor: float = 1e-3
    depth_offset: float = DEPTH_OFFSET
    # The blur's taps at offsets of 0, 1 and 2 pixels. The wide blur takes them 2 pixels apart.
    narrow: tuple[float, float, float] = (0.5, 0.23, 0.02)
    wide: tuple[float, float, float] = (0.375, 0.25, 0.0625)


SETTINGS = ComparisonSettings()


class Targets(NamedTuple):
    """``N`` crops, prepared for comparing. The weights are divided by the mask's area."""

    mask: Tensor  # (N, 1, side, side), blurred
    mask_weights: Tensor  # (N, 1, side, side)
    detail: Tensor  # (N, 3, side, side)
    detail_weights: Tensor  # (N, 1, side, side)
    energy: Tensor  # (N,): the weighted sum of the squared detail
    color: Tensor  # (N, 3): the direction of the mean colour, or zero

    @classmethod
    def of(cls, crops: Crops, has_color: Tensor, mask_trust: float = 1.0) -> "Targets":
        side = crops.mask.shape[-1]
        areas = crops.mask.sum((2, 3), keepdim=True).clamp_min(1)
        # The blurs see zeros past the crop's border, so nothing near it is compared.
        compared = F.pad(torch.ones_like(crops.mask[..., 4:, 4:]), (2, 2, 2, 2)) / areas
        interior = mask_interior(crops.mask, _EROSION)
        brightness = weighted_mean(crops.image.abs().mean(1, keepdim=True), crops.mask)
        image = crops.image / brightness.clamp_min(1e-12)
        detail = _band_pass(torch.cat([interior, interior * image], dim=1), SETTINGS)[2]
        squared = detail.square().mean(1, keepdim=True)
        local = masked_blur(squared, interior, _CONTRAST_RADIUS * side)
        variance = local + _GLOBAL_CONTRAST * weighted_mean(squared, interior) + _MIN_CONTRAST**2
        detail = detail * (3 * variance).rsqrt()
        detail_weights = interior * compared
        color = weighted_mean(crops.image, interior).flatten(1)
        return cls(
            mask=_blur_by_taps(crops.mask, SETTINGS.narrow, 1),
            mask_weights=silhouette_weights(crops, _FAR_WEIGHT) * compared * mask_trust,
            detail=detail,
            detail_weights=detail_weights,
            energy=(detail.square() * detail_weights).sum((1, 2, 3)),
            color=color * has_color / (color.square().sum(1, True) + SETTINGS.dark**2).sqrt(),
        )


def silhouette_costs(coverage: Tensor, targets: Targets) -> Tensor:
    """The first term of the cost, for a view of each target."""
    residuals = _blur_by_taps(coverage, SETTINGS.narrow, 1) - targets.mask
    return (targets.mask_weights * residuals.square()).sum((1, 2, 3))


@with_kernel("comparison.normal_equations")
def normal_equations(
    index: Tensor,
    depth: Tensor,
    attributes: Tensor,
    views: Views,
    targets: Targets,
    target_indices: Tensor,
    settings: ComparisonSettings,
) -> Tensor:
    """The ``(B, 7, 7)`` models of rasterized views, as in ``ManifoldModel.normal_equations``."""
    target = Targets(*(field[target_indices] for field in targets))
    coverage, values, detail = _band_pass(shade(attributes, views, index, depth), settings)
    weights = target.detail_weights * ramp(coverage, settings.min_coverage, settings.full_coverage)

    weighted = (detail * weights).flatten(2)
    gram = weighted @ detail.flatten(2).mT
    gram.diagonal(dim1=1, dim2=2).add_(settings.ridge)
    correlations = weighted @ target.detail.flatten(2).mT
    light = torch.linalg.solve_ex(gram, correlations).result
    predicted = (light.mT @ detail.flatten(2)).view_as(target.detail)
    unexplained = target.energy - (light * correlations).sum((1, 2))

    images = torch.cat([coverage, predicted], dim=1)
    residuals = images - torch.cat([target.mask, target.detail], dim=1)
    cost = (target.mask_weights * residuals[:, :1].square()).sum((1, 2, 3))
    color = (values[:, COLORS] * weights).sum((2, 3))
    mismatch = torch.linalg.cross(color, target.color).square().sum(1)
    mismatch = mismatch / (color.square().sum(1) + settings.dark**2)
    cost = cost + settings.detail_weight * unexplained + settings.color_weight * mismatch

    # The images move with the surface. Each pixel's structure tensor sums over their channels.
    weights = settings.detail_weight * weights.expand_as(predicted)
    weights = torch.cat([target.mask_weights, weights], dim=1)
    dx, dy = gradients(images)
    xx, xy, yy, xr, yr = (
        (weights * first * second).sum(1, keepdim=True).flatten(2)
        for first, second in ((dx, dx), (dx, dy), (dy, dy), (dx, residuals), (dy, residuals))
    )
    along_x, along_y = (motion.flatten(2) for motion in image_motion(views, values[:, DEPTH][:, 0]))
    hessian = (along_x * xx + along_y * xy) @ along_x.mT
    hessian += (along_x * xy + along_y * yy) @ along_y.mT
    gradient = -(along_x * xr + along_y * yr).sum(2)
    first_row = torch.cat([cost[:, None], gradient], dim=1)
    return torch.cat([first_row[:, None], torch.cat([gradient[..., None], hessian], dim=2)], dim=1)


def _band_pass(planes: Tensor, settings: ComparisonSettings) -> tuple[Tensor, Tensor, Tensor]:
    """The blurred coverage, the blurred values of all planes, and the detail of all but that.

    ``planes`` start with the coverage, and are multiplied by it. Dividing by its blur keeps the
    background out of the others, and so the silhouette out of the detail.
    """
    narrow = _blur_by_taps(planes, settings.narrow, 1)
    wide = _blur_by_taps(narrow, settings.wide, 2)
    values, means = (sums / sums[:, :1].clamp_min(settings.min_divisor) for sums in (narrow, wide))
    return narrow[:, :1], values, (values - means)[:, 1:]


def _blur_by_taps(images: Tensor, taps: tuple[float, ...], spacing: int) -> Tensor:
    """A separable symmetric filter, with zeros past the border."""
    matrix = images.new_zeros(images.shape[-2:])
    for offset in range(1 - len(taps), len(taps)):
        matrix.diagonal(offset * spacing).fill_(taps[abs(offset)])
    return matrix @ (images @ matrix)
