"""Example rotations as a training set, for ``discretize`` to place an object's views."""

import torch
from torch import Tensor

from manitorch.geometry import quaternions
from manitorch.geometry.rotations import Rotations
from manitorch.manifolds.function import FunctionManifold

# Radians about each axis. It fills the gaps between few examples, and allows for the turn of a
# virtual camera toward an object that is off the real one's axis.
_SPREAD = 0.15
_SIGNALS_PER_VIEW = 16


def rotation_manifold() -> FunctionManifold:
    """Rotations as their matrices, so that distances are chordal.

    Distances between the views themselves would make placing them hundreds of times as slow.
    """
    rotations = Rotations().float()
    return FunctionManifold(rotations.matrices, rotations, normalize="none")


def spread_examples(examples: Tensor, size: int) -> Tensor:
    """Enough rotations near the ``(N, 3, 3)`` examples to place ``size`` views."""
    generator = torch.Generator().manual_seed(0)
    count = _SIGNALS_PER_VIEW * size
    chosen = torch.randperm(max(count, len(examples)), generator=generator)[:count] % len(examples)
    turns = _SPREAD * torch.randn(count, 3, generator=generator, dtype=examples.dtype)
    return (quaternions.to_matrices(quaternions.from_vectors(turns)) @ examples[chosen]).float()
