"""What templates are trained on: the given signals and re-posed ones, in a few coordinates."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.matmul import products
from manitorch.core.pca import principal_directions
from manitorch.fitting.learning.reposing import Reposer
from manitorch.fitting.state.run import Run
from manitorch.fitting.state.training import held_capacity
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.pattern import PatternManifold

GIVEN, NEAR, FAR = range(3)  # the kinds of example

# How many re-posed signals to make. More cost time, and hardly help.
_PER_TEMPLATE, _LEAST_PER_TEMPLATE = 600, 4
_LEAST, _MOST = 100, 2400  # of a class
_IN_ALL = 20_000
_FAR_EXACT, _FAR_GUESSED = 0.85, 0.2  # the share of far ones: for a pattern, and for other kinds

# Their coordinates.
_AXES = 256  # and one more for each class; the others hold mostly noise
_SAMPLE = 3000  # signals to find the axes from


class Examples(NamedTuple):
    """Points of a subspace, and on the CPU what each one is.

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


def reposed(
    manifolds: Sequence[Manifold], rows: Tensor, labels: Tensor, size: int, run: Run
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Re-posed rows with their kinds and sources, in batches that each hold all the classes."""
    usual = min(_PER_TEMPLATE * size, _MOST * len(manifolds), _IN_ALL)
    count = max(max(usual, _LEAST_PER_TEMPLATE * size) // len(manifolds), _LEAST)
    members = [(labels == label).nonzero()[:, 0] for label in range(len(manifolds))]
    members = [own[run.order(len(own))[:count]] for own in members]
    pairs = zip(manifolds, members, strict=True)
    reposers = [Reposer(manifold, rows[own.to(rows.device)], run) for manifold, own in pairs]
    at_once = max(min(_SAMPLE, held_capacity(model_of(manifolds[0]))) // len(manifolds), 8)
    for numbers in torch.arange(count, device="cpu").tensor_split(-(-count // at_once)):
        parts = []
        for manifold, reposer, own in zip(manifolds, reposers, members, strict=True):
            share = _FAR_EXACT if type(manifold) is PatternManifold else _FAR_GUESSED
            far = max(int(len(numbers) * share), 1)
            chosen = numbers[run.order(len(numbers))] % len(own)
            for kind, show, some in (
                (FAR, reposer.far, chosen[:far]),
                (NEAR, reposer.near, chosen[far:]),
            ):
                parts.append((show(some.to(rows.device)), torch.full_like(some, kind), own[some]))
        shown, kinds, sources = map(torch.cat, zip(*parts, strict=True))
        yield shown, kinds, sources


def examples_of(
    manifolds: Sequence[Manifold], rows: Tensor, labels: Tensor, size: int, run: Run
) -> Examples:
    """The given rows, first and in order, and then re-posed ones."""
    batches = reposed(manifolds, rows, labels, size, run)
    first = next(batches)
    sample = torch.cat([rows[run.order(len(rows))[: len(first[0]) // 2].to(rows.device)], first[0]])
    # Normalized rows lie on a sphere about zero, and templates stay on it.
    origin = sample.mean(0) * (manifolds[0].normalize == "none")
    axes = principal_directions(sample.sub_(origin), _AXES + len(manifolds), len(sample))

    def coordinates(own: Tensor) -> Tensor:
        parts = chunking.row_chunks(own, chunking.BATCH_VALUES)
        return chunking.concat([products(own[part] - origin, axes) for part in parts])

    given = (rows, torch.full_like(labels, GIVEN), torch.arange(len(rows), device="cpu"))
    parts = [(coordinates(own), *rest) for some in ([given, first], batches) for own, *rest in some]
    points, kinds, sources = map(torch.cat, zip(*parts, strict=True))
    return Examples(points, labels[sources], kinds, sources, axes, origin)
