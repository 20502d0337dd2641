"""From lower bounds on distances to the exact nearest templates."""

from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.search.bounds import Bounds


class Nearest(NamedTuple):
    """The best templates so far, nearest first, and the queries that had too many to check."""

    squared: Tensor  # (B, k)
    indices: Tensor  # (B, k)
    gave_up: Tensor  # (B,)


def shortlist(
    queries: Tensor, templates: Tensor, handicap: Tensor, bounds: Bounds, k: int
) -> Tensor:
    """``(B, 1 + k)`` indices: the ``k`` lowest bounds in order, after the nearest of them."""
    if devices.has_kernels(queries.device):
        from manitorch.kernels.launch import launch
        from manitorch.kernels.nearest import shortlist_rows

        places = queries.new_empty(len(queries), 1 + k, dtype=torch.long)
        arguments = (queries, templates, handicap, *bounds, places)
        launch(shortlist_rows, len(queries), queries.shape[1] + len(templates), *arguments)
        return places
    places = bounds.lower().topk(k, largest=False).indices
    squared = [(queries - templates[own]).square_().sum(1) + handicap[own] for own in places.T]
    return torch.cat([places.gather(1, torch.stack(squared).argmin(0)[:, None]), places], dim=1)


def verify(
    queries: Tensor,
    templates: Tensor,
    handicap: Tensor,
    bounds: Bounds,
    first: int,
    limit: int,
    best: Nearest,
    settled: float = 0.0,
) -> None:
    """Merge a tile of templates, numbered from ``first``, into ``best``.

    Every template that its bound cannot exclude is measured by subtraction. A query with more
    than ``limit`` of those is given up, and keeps the templates with the lowest bounds.
    The CPU kernel alone takes raw queries, with the ``settled`` margin of their normalization.
    """
    if devices.has_kernels(queries.device):
        from manitorch.kernels.launch import launch
        from manitorch.kernels.nearest import verify_rows

        arguments = (queries, templates, handicap, *bounds, first, limit, settled, *best)
        launch(verify_rows, len(queries), queries.shape[1] + len(templates), *arguments)
        return

    def measure(rows: Tensor, columns: Tensor) -> Tensor:
        parts = chunking.chunks(len(rows), queries.shape[1], queries.device)
        sums = [(queries[rows[p]] - templates[columns[p]]).square_().sum(1) for p in parts]
        return chunking.joined(sums) + handicap[columns]

    k, lower = best.squared.shape[1], bounds.lower()
    everyone = torch.arange(len(queries), device=queries.device)
    seeds = lower.topk(min(k, len(templates)), largest=False).indices
    seeded = measure(everyone.repeat_interleave(seeds.shape[1]), seeds.flatten()).view_as(seeds)
    threshold = torch.cat([best.squared, seeded], dim=1).sort().values[:, k - 1 : k]
    survivors = lower <= threshold
    best.gave_up.logical_or_(survivors.sum(1) > limit + k)
    survivors = (survivors & ~best.gave_up[:, None]).scatter_(1, seeds, True)
    rows, columns = survivors.nonzero().unbind(1)

    # Two stable sorts order the pairs by query, then distance, then template.
    owners = torch.cat([everyone.repeat_interleave(k), rows])
    squared = torch.cat([best.squared.flatten(), measure(rows, columns)])
    indices = torch.cat([best.indices.flatten(), columns + first])
    order = squared.argsort(stable=True)
    order = order[owners[order].argsort(stable=True)]
    starts = torch.searchsorted(owners[order], everyone)
    chosen = order[starts[:, None] + torch.arange(k, device=queries.device)]
    best.squared.copy_(squared[chosen])
    best.indices.copy_(indices[chosen])
