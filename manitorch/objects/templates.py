"""The bank of the objects' views: framing each as a crop is framed, and embedding it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.bank import Bank
from manitorch.core import chunking
from manitorch.core.pca import principal_directions
from manitorch.manifolds.pinhole import PinholeManifold
from manitorch.objects.crops import HALF_WIDTH_IN_RADII, moments
from manitorch.objects.descriptors import VIEW_SIDE, describe
from manitorch.objects.embedding import Embedding
from manitorch.render.pinhole import MeshSet, image_coordinates

# A template's camera is some 10 radii from its object. Refinement corrects the perspective.
_HALF_WIDTH = 0.07
RANK = 512  # principal coordinates of a template; more find no more poses
_PCA_VIEWS = 4096
_NORM_MARGIN = 1.5  # over the longest of those views' descriptors


def view_manifolds(meshes: MeshSet, embedding: Embedding | None) -> list[PinholeManifold]:
    """The manifold of each mesh, which compares views by their embedding."""
    labels = range(len(meshes.faces))
    return [PinholeManifold(meshes, n, VIEW_SIDE, _HALF_WIDTH, embedding) for n in labels]


def make_bank(names: list[str], meshes: MeshSet, rotations: list[Tensor]) -> tuple[Bank, Embedding]:
    """Templates of each mesh at its ``(N, 3)`` rotation vectors."""
    manifolds = view_manifolds(meshes, None)
    params = list(map(_framed, manifolds, rotations))
    embedding = _fit_embedding(manifolds, params)
    named = dict(zip(names, view_manifolds(meshes, embedding), strict=True))
    return Bank.from_params(named, params), embedding


def _chunks(manifold: PinholeManifold, count: int) -> list[slice]:
    return chunking.chunks(count, manifold.meshes.working_values(VIEW_SIDE), manifold.device)


def _framed(manifold: PinholeManifold, rotations: Tensor) -> Tensor:
    """The ``(N, 6)`` poses whose silhouettes are centred and scaled as the mask of a crop is."""
    whole = F.pad(F.pad(rotations, (0, 2)), (0, 1), value=1)
    pixels = image_coordinates(VIEW_SIDE, rotations)
    centroids, covariances = chunking.concat_fields(
        moments(manifold.silhouettes(whole[part]), pixels, pixels)
        for part in _chunks(manifold, len(whole))
    )
    radii = covariances.diagonal(dim1=1, dim2=2).sum(1, keepdim=True).sqrt()
    half_widths = (HALF_WIDTH_IN_RADII * radii).clamp_min(1 / manifold.domain.high[-1])
    placements = F.pad(-centroids, (0, 1), value=1) / half_widths
    return manifold.domain.wrap(torch.cat([rotations, placements], dim=1))


def _fit_embedding(manifolds: list[PinholeManifold], params: list[Tensor]) -> Embedding:
    generator = torch.Generator().manual_seed(0)
    parts = []
    for manifold, poses in zip(manifolds, params, strict=True):
        order = torch.randperm(len(poses), generator=generator, device="cpu")
        poses = poses[order[: max(_PCA_VIEWS // len(manifolds), 1)].to(poses.device)]
        parts += [describe(manifold.render(poses[part])) for part in _chunks(manifold, len(poses))]
    descriptors = torch.cat(parts)
    mean = descriptors.mean(0)
    max_norm = _NORM_MARGIN * (descriptors - mean).norm(dim=1).max().clamp_min(1)
    rank = min(RANK, len(descriptors))
    return Embedding(mean, principal_directions(descriptors - mean, rank, _PCA_VIEWS) / max_norm)
