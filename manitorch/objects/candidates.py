"""The candidate poses of each crop: finding them in the bank, and pruning them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.bank.matcher import Matcher
from manitorch.core import chunking
from manitorch.geometry import quaternions
from manitorch.objects.crops import Crops
from manitorch.objects.descriptors import make_queries
from manitorch.objects.embedding import Embedding

_NEAREST = 16  # templates for each framing
_SHORTLIST = 8  # times as many as are wanted are checked for duplicates


class Candidates(NamedTuple):
    """``K`` candidates for each of ``N`` crops."""

    params: Tensor  # (N, K, 6), of ``manifolds.pinhole.rigid_poses``
    labels: Tensor  # (N, K)
    costs: Tensor  # (N, K)

    def take(self, columns: Tensor) -> "Candidates":
        """Those in the ``(N, k)`` columns."""
        rows = torch.arange(len(columns), device=columns.device)[:, None]
        return Candidates(*(field[rows, columns] for field in self))

    def best(self, count: int, min_angle: float) -> "Candidates":
        """The best ``count``, in order. Those within ``min_angle`` of a better one come last."""
        ordered = self.take(self.costs.argsort(dim=1, stable=True)[:, : _SHORTLIST * count])
        rotations = quaternions.from_vectors(ordered.params[..., :3])
        labels = ordered.labels.to(rotations.dtype)
        parts = chunking.chunks(len(labels), labels.shape[1] ** 2, labels.device)
        closeness = chunking.concat([_closeness(rotations[part], labels[part]) for part in parts])
        is_duplicate = closeness > math.cos(min_angle / 2)
        return ordered.take(is_duplicate.int().argsort(dim=1, stable=True)[:, :count])


def _closeness(rotations: Tensor, labels: Tensor) -> Tensor:
    """The cosine of half the angle to the nearest earlier rotation of the same label, or 0."""
    cosines = (rotations @ rotations.mT).abs_()
    # Comparisons of all pairs would take twice as long as this arithmetic.
    return cosines.sub_((labels[:, :, None] - labels[:, None]).abs_()).tril_(-1).amax(2)


def nearest_templates(
    matcher: Matcher,
    embedding: Embedding,
    framings: Tensor,
    crops: Crops,
    labels: list[int] | None,
) -> Candidates:
    """Each crop's nearest templates under each framing: of its class, or else of any."""
    bank = matcher.bank
    queries = make_queries(crops, framings)
    shape = queries.shape[:2]
    rows, least_costs, growth = embedding.embed_queries(queries.flatten(0, 1))
    count = min(_NEAREST, *(rows.stop - rows.start for rows in matcher.class_rows))
    if labels is None:
        squared, index = matcher.index().search(rows, count)
    else:
        squared, index = _search_classes(matcher, rows.unflatten(0, shape), labels, count)
    costs = least_costs[:, None] + growth[:, None] * squared.view(-1, count)
    index = index.view(*shape, count)
    params = bank.params[index]
    params[..., 3:] *= framings[:, None, 2:]
    params[..., 3:5] += framings[:, None, :2]
    return Candidates(params.flatten(1, 2), bank.labels[index].flatten(1), costs.view(shape[0], -1))


def _search_classes(
    matcher: Matcher, rows: Tensor, labels: list[int], count: int
) -> tuple[Tensor, Tensor]:
    """Search each of ``(N, S, n)`` crops' rows among the templates of its class."""
    results: dict[int, tuple[Tensor, Tensor]] = {}
    for label in set(labels):
        members = [position for position, other in enumerate(labels) if other == label]
        squared, index = matcher.index(label).search(torch.cat([rows[i] for i in members]), count)
        index = index + matcher.class_rows[label].start
        pairs = zip(squared.split(rows.shape[1]), index.split(rows.shape[1]), strict=True)
        results.update(zip(members, pairs, strict=True))
    squared, index = map(torch.cat, zip(*(results[i] for i in range(len(labels))), strict=True))
    return squared, index
