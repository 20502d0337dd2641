"""What templates are trained on: the given signals and augmented ones, in PCA coordinates."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.matmul import products
from manitorch.core.pca import principal_directions
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning.augmentation import PoseAugmenter
from manitorch.fitting.training_set import held_capacity
from manitorch.manifolds.base import Manifold, model_of

GIVEN, JITTERED, RESAMPLED, UNCOVERED = range(4)  # the kinds of example

# How many augmented signals to make. More cost time, and hardly help.
_PER_TEMPLATE = 600
_MIN_PER_TEMPLATE = 4
_MIN_PER_CLASS = 100
_MAX_PER_CLASS = 2400
_MAX_TOTAL = 20_000
# The fraction of them at resampled poses, where a signal can be warped exactly and where not.
_RESAMPLED_IF_EXACT = 0.85
_RESAMPLED_IF_ESTIMATED = 0.2

_COMPONENTS = 256  # principal components, plus one per class; the rest is mostly noise
_PCA_SIGNALS = 3000  # augmented signals to find the components from


class Examples(NamedTuple):
    """Points in PCA coordinates, and on the CPU what each one is.

    Attributes:
        sources: the given signal that each was made from.
        axes, origin: a point stands for the row ``origin + point @ axes``.
    """

    points: Tensor
    labels: Tensor
    kinds: Tensor
    sources: Tensor
    axes: Tensor
    origin: Tensor


def augment(
    manifolds: Sequence[Manifold], rows: Tensor, labels: Tensor, size: int, context: FitContext
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Augmented rows with their kinds and sources, in batches that each hold all the classes."""
    classes = len(manifolds)
    total = min(_PER_TEMPLATE * size, _MAX_PER_CLASS * classes, _MAX_TOTAL)
    per_class = max(max(total, _MIN_PER_TEMPLATE * size) // classes, _MIN_PER_CLASS)
    members = [(labels == label).nonzero()[:, 0] for label in range(classes)]
    members = [indices[context.order(len(indices))[:per_class]] for indices in members]
    augmenters = [
        PoseAugmenter(manifold, rows[indices.to(rows.device)], context)
        for manifold, indices in zip(manifolds, members, strict=True)
    ]
    batch_size = max(min(_PCA_SIGNALS, held_capacity(model_of(manifolds[0]))) // classes, 8)
    for numbers in torch.arange(per_class, device="cpu").tensor_split(-(-per_class // batch_size)):
        parts = []
        for augmenter, indices in zip(augmenters, members, strict=True):
            fraction = _RESAMPLED_IF_EXACT if augmenter.is_exact else _RESAMPLED_IF_ESTIMATED
            likely_count = len(numbers) - int(len(numbers) * augmenter.uncovered_fraction)
            split = max(int(likely_count * fraction), 1)
            shuffled = numbers[context.order(len(numbers))] % len(indices)
            for kind, make, chosen in (
                (RESAMPLED, augmenter.resample_poses, shuffled[:split]),
                (JITTERED, augmenter.jitter, shuffled[split:likely_count]),
                (UNCOVERED, augmenter.uncovered_poses, shuffled[likely_count:]),
            ):
                if len(chosen):
                    kinds = torch.full_like(chosen, kind)
                    parts.append((make(chosen.to(rows.device)), kinds, indices[chosen]))
        augmented, kinds, sources = map(torch.cat, zip(*parts, strict=True))
        yield augmented, kinds, sources


def make_examples(
    manifolds: Sequence[Manifold], rows: Tensor, labels: Tensor, size: int, context: FitContext
) -> Examples:
    """The given rows, first and in order, and then augmented ones."""
    batches = augment(manifolds, rows, labels, size, context)
    first_batch = next(batches)
    subset = context.order(len(rows))[: len(first_batch[0]) // 2].to(rows.device)
    sample = torch.cat([rows[subset], first_batch[0]])
    # Normalized rows lie on a sphere about zero, and templates stay on it.
    origin = sample.mean(0) if manifolds[0].normalize == "none" else torch.zeros_like(sample[0])
    axes = principal_directions(sample.sub_(origin), _COMPONENTS + len(manifolds), len(sample))

    def coordinates(batch: Tensor) -> Tensor:
        parts = chunking.row_chunks(batch, chunking.BATCH_VALUES)
        return chunking.concat([products(batch[part] - origin, axes) for part in parts])

    given = (rows, torch.full_like(labels, GIVEN), torch.arange(len(rows), device="cpu"))
    parts = [
        (coordinates(batch), kinds, sources)
        for batch, kinds, sources in itertools.chain([given, first_batch], batches)
    ]
    points, kinds, sources = map(torch.cat, zip(*parts, strict=True))
    return Examples(points, labels[sources], kinds, sources, axes, origin)
