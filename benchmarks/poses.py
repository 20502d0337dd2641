"""Independent truth about poses, for benchmarks and tests: SciPy's warps, finite differences."""

import math
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

SHIFT = 6
NOISE = 0.05  # of the pattern's brightest pixel
PLATE = (np.array([[-2, -1, 0], [2, -1, 0], [2, 1, 0], [-2, 1, 0]]), [[0, 1, 2], [0, 3, 2]])


def known_poses(pattern: Tensor, count: int, seed: int = 0) -> tuple[np.ndarray, Tensor]:
    """``(angle, shift_x, shift_y)`` about the centre of mass, and the images of those poses."""
    random, image = np.random.default_rng(seed), pattern.cpu().double().numpy()
    poses = random.uniform(-1, 1, (count, 3)) * [math.pi, SHIFT, SHIFT]
    pivot, middle = ndimage.center_of_mass(image), (np.array(image.shape) - 1) / 2
    images = []
    for angle, x, y in poses:
        matrix = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        offset = pivot - matrix @ (middle + np.array([y, x]))
        images.append(
            ndimage.affine_transform(image, matrix, offset, order=3, mode="grid-constant")
        )
    noise = random.normal(0, NOISE * image.max(), (count, *image.shape))
    return poses, torch.from_numpy(np.stack(images) + noise).float()


def share_found(found: Any, truth: np.ndarray) -> float:
    """The share within 1 degree and 0.25 pixels."""
    error = torch.as_tensor(found).cpu().double().numpy() - truth
    turn = np.abs((error[:, 0] + math.pi) % math.tau - math.pi)
    return float(np.mean((turn <= math.radians(1)) & (np.hypot(*error[:, 1:].T) <= 0.25)))


def gradient_cosines(manifold: Any, count: int) -> Tensor:
    """Between autograd and finite differences, for the distance to a view 5 degrees away."""
    generator = torch.Generator().manual_seed(0)
    params = manifold.domain.sample(count, generator)
    away = torch.nn.functional.normalize(torch.randn(count, 3, generator=generator)).to(params)
    targets = manifold(params + away * math.radians(5))

    def distance(at: Tensor) -> Tensor:
        return (manifold(at) - targets).flatten(1).norm(dim=1)

    leaf = params.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(distance(leaf).sum(), leaf)
    steps = torch.eye(3).to(params) * math.radians(1)
    differences = torch.stack([distance(params + s) - distance(params - s) for s in steps], dim=1)
    return torch.cosine_similarity(gradient, differences)


def agreement(
    manifold: Any, ours: tuple[Tensor, Tensor], theirs: tuple[Tensor, Tensor]
) -> list[float]:
    """The shares of samples at which two back ends see the same face, and the same surface.

    Real meshes have faces that overlap in one plane. Either is then right, and looks the same.
    """
    (faces, depth), (other_faces, other_depth) = ours, theirs
    normals = torch.nn.functional.pad(manifold._normals, (0, 0, 0, 1))
    parallel = (normals[faces] * normals[other_faces]).sum(-1).abs() > 0.9999
    coplanar = parallel & ((depth - other_depth).abs() < 1e-3)
    same = faces == other_faces
    return [float(same.double().mean()), float((same | coplanar).double().mean())]
