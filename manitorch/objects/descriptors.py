"""What the search for the nearest templates compares.

A view and a crop have the same *features*: the silhouette, the direction of its contour, and the
edges and colours within it. Their cost is a weighted squared difference, with weights that the crop
gives. Expanding the square makes it an inner product of a *descriptor* of the view and a *query* of
the crop, which a bank's nearest-template search can minimize.

A partly hidden mask has the wrong centroid and radius, so a crop gives a query for each of several
*framings*: guesses at where the whole object's frame lies in the crop.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.objects.crops import Crops
from manitorch.objects.filters import blur, gradients, mask_interior, masked_blur, weighted_mean
from manitorch.objects.occlusion import silhouette_weights
from manitorch.render.pinhole import COLORS, COVERAGE, NORMALS, image_coordinates

VIEW_SIDE = 64  # pixels of a rendered template
_FEATURE_SIDE = 32  # pixels at which the features are computed
_POOLED_SIDE = 16  # and at which they are compared
_POOLING = 1.0  # the blur between the two, in the former's pixels
_AMBIENT = 0.7  # the rest of a template's light comes from the camera
_MIN_COLOR = 0.02  # is added to a mesh's colours, so that a black one shows its shading
_FAR_WEIGHT = 0.1  # of the silhouette and the contour, far outside the mask
_CONTRAST_RADIUS = 2.5  # pixels within which edges and detail are normalized
_MIN_SQUARED_CONTRAST = 3e-5  # relative to the brightness; less is taken for noise
# The gains of the features, against the silhouette.
_CONTOUR_GAIN = 4.0
_EDGE_GAIN = 1.7
_DETAIL_GAIN = 0.5
# The channels of the three groups of features, each of which has its own weights.
_GROUPS = (1, 4, 5)
# Rings of framings: the shift in half widths of the crop, the scale, and the count on the ring.
_RINGS = (
    (0.0, 1.0, 1),
    (0.0, 1.12, 1),
    (0.12, 1.05, 6),
    (0.2, 1.2, 8),
    (0.3, 1.15, 10),
    (0.35, 1.4, 10),
    (0.5, 1.35, 12),
    (0.55, 1.7, 12),
)


def framings() -> Tensor:
    """The ``(S, 3)`` x, y and scale of each, on the CPU."""
    rows = []
    for ring, (shift, scale, count) in enumerate(_RINGS):
        angles = [(step + ring / 2) * math.tau / count for step in range(count)]
        rows += [(shift * math.cos(angle), shift * math.sin(angle), scale) for angle in angles]
    return torch.tensor(rows, device="cpu")


def describe(planes: Tensor) -> Tensor:
    """The ``(B, D)`` descriptors of rendered views: their features, and each group's energy."""
    light = _AMBIENT - (1 - _AMBIENT) * planes[:, NORMALS][:, 2:]
    colors = planes[:, COLORS].add(planes[:, COVERAGE], alpha=_MIN_COLOR)
    shaded = torch.cat([planes[:, COVERAGE], colors * light], dim=1)
    coverage, colors = blur(shaded, 0.8, _FEATURE_SIDE).split([1, 3], dim=1)
    features = _features(coverage, colors / coverage.clamp_min(1e-3))[0]
    features = blur(features, _POOLING, _POOLED_SIDE)
    energies = [group.square().sum(1, keepdim=True) for group in features.split(_GROUPS, dim=1)]
    return torch.cat([features, *energies], dim=1).flatten(1)


def make_queries(crops: Crops, framings: Tensor) -> Tensor:
    """``(N, S, D)`` queries. A view's cost is ``1 + query . descriptor``, so a blank one's is 1."""
    crops = crops.resized(_FEATURE_SIDE)
    features, interior = _features(crops.mask, crops.image)
    near_mask = silhouette_weights(crops, _FAR_WEIGHT)
    weights = torch.cat([near_mask, near_mask, interior], dim=1)
    # Past the crop's border, the features are zero and the weights are the far ones.
    far = F.pad(weights.new_full((2, 1, 1), _FAR_WEIGHT), (0, 0, 0, 0, 0, 1))
    planes = torch.cat([features * _per_channel(weights), weights - far], dim=1)
    pixels = image_coordinates(_POOLED_SIDE, planes)
    grid = torch.stack(torch.meshgrid(pixels, pixels, indexing="xy"), dim=2).flatten(0, 1)
    grids = framings[:, None, :2] + framings[:, None, 2:] * grid
    samples = F.grid_sample(
        blur(planes, _POOLING), grids.expand(len(planes), -1, -1, -1), align_corners=False
    )
    weighted, weights = samples.split([sum(_GROUPS), len(_GROUPS)], dim=1)
    weights = weights + far
    energies = (weighted.square() / (_per_channel(weights) + 0.01)).sum((1, 3), keepdim=True)
    queries = torch.cat([-2 * weighted, weights], dim=1) / energies.clamp_min(1e-6)
    return queries.transpose(1, 2).flatten(2)


def _per_channel(weights: Tensor) -> Tensor:
    """Repeat the weights of each group for its channels."""
    groups = zip(weights.split(1, dim=1), _GROUPS, strict=True)
    return torch.cat([group.expand(-1, count, -1, -1) for group, count in groups], dim=1)


def _features(mask: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, 10, side, side)`` features, and the interior of the mask."""
    silhouette = blur(mask, 1.0)
    dx, dy = gradients(silhouette)
    # Doubled angles tell directions apart more sharply.
    doubled = torch.cat([dx * dx - dy * dy, 2 * dx * dy], dim=1) / (dx.hypot(dy) + 3e-4)
    contour = _CONTOUR_GAIN * torch.cat([dx, dy, doubled], dim=1)
    interior = mask_interior(mask, 0.7)
    image = image / weighted_mean(image.abs().mean(1, keepdim=True), mask).clamp_min(1e-12)
    return torch.cat([silhouette, contour, _inner_features(image, interior)], dim=1), interior


def _inner_features(image: Tensor, interior: Tensor) -> Tensor:
    """The edges' doubled angles, and the colours' detail. Both are locally normalized."""

    def normalizer(squares: Tensor) -> Tensor:
        local = masked_blur(squares, interior, _CONTRAST_RADIUS)
        return local + weighted_mean(squares, interior) / 2 + _MIN_SQUARED_CONTRAST

    smooth = masked_blur(image, interior, 0.7)
    dx, dy = gradients(smooth)
    xx, xy, yy = ((a * b).sum(1, keepdim=True) for a, b in ((dx, dx), (dx, dy), (dy, dy)))
    edges = torch.cat([xx - yy, 2 * xy], dim=1) / (xx + yy + normalizer(xx + yy))
    detail = smooth - masked_blur(image, interior, _CONTRAST_RADIUS)
    detail = detail * normalizer(detail.square().sum(1, keepdim=True)).rsqrt()
    return interior * torch.cat([_EDGE_GAIN * edges, _DETAIL_GAIN * detail], dim=1)
