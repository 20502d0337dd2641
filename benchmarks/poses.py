"""Independent truth about poses, for benchmarks and tests: SciPy's warps, finite differences."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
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


def homographies(
    poses: Mapping[str, np.ndarray], shape: Sequence[int], canvas: Sequence[int]
) -> np.ndarray:
    """``(B, 3, 3)`` maps from a pattern's pixels to a canvas's, written out from the manual."""
    (height, width), matrices = shape[-2:], []
    for values in zip(*poses.values(), strict=True):
        pose = defaultdict(float, {"scale": 1, "aspect": 1} | dict(zip(poses, values, strict=True)))
        cos, sin, stretch = math.cos(pose["angle"]), math.sin(pose["angle"]), pose["aspect"] ** 0.5
        x, y = (canvas[1] - 1) / 2 + pose["shift_x"], (canvas[0] - 1) / 2 + pose["shift_y"]
        depth = [2 * pose["perspective_x"] / width, 2 * pose["perspective_y"] / height, 1]
        factors = [
            [[cos, sin, x], [-sin, cos, y], [0, 0, 1]],
            np.diag([pose["scale"] * stretch, pose["scale"] / stretch, 1]),
            [[1, pose["shear"], 0], [0, 1, 0], depth],
            [[1, 0, -(width - 1) / 2], [0, 1, -(height - 1) / 2], [0, 0, 1]],
        ]
        matrices.append(np.linalg.multi_dot([np.array(factor) for factor in factors]))
    return np.stack(matrices)


def corner_errors(
    found: np.ndarray, truth: np.ndarray, shape: Sequence[int], side: int
) -> np.ndarray:
    """For each pair of homographies, the worst error at a corner of a pattern's central square."""
    offsets = side / 2 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1], [0, 0, 0, 0]])
    corners = offsets + np.array([[(shape[-1] - 1) / 2], [(shape[-2] - 1) / 2], [1]])
    ours, theirs = (mapped[:, :2] / mapped[:, 2:] for mapped in (found @ corners, truth @ corners))
    return np.linalg.norm(ours - theirs, axis=1).max(1)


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
