"""Re-ranking: exact distances for the candidates, the templates that a lower bound cannot prune."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.metrics.metric import Metric
from manitorch.search.bounds import BoundTerms

# The first pass re-ranks this many templates beyond the k with the lowest bounds.
_EXTRA_FOR_SMALL_BATCH = 7  # extra candidates cost less than the launches of a second pass
_EXTRA_FOR_LARGE_BATCH = 1  # enough to spare most queries a second pass
_MAX_COUNT_RATIO = 4  # queries share a later pass if their candidate counts are within this factor


class TemplateTile(NamedTuple):
    """Consecutive templates of an index, of which the first has the index ``first``."""

    rows: Tensor
    blank_penalty: Tensor | None  # added to each template's squared distances; None for zeros
    metric: Metric
    first: int = 0

    def subtile(self, part: slice) -> "TemplateTile":
        blank_penalty = None if self.blank_penalty is None else self.blank_penalty[part]
        return TemplateTile(self.rows[part], blank_penalty, self.metric, self.first + part.start)


class TopK(NamedTuple):
    """The best templates so far, nearest first."""

    squared: Tensor  # (B, k) squared distances
    indices: Tensor  # (B, k)
    incomplete: Tensor  # (B,), on the CPU; the query had too many candidates to re-rank them all


class NaNQueryError(FloatingPointError):
    """A query holds NaN, which ``normalize_unchecked`` gives for a signal it cannot handle."""


@with_kernel("nearest.shortlist")
def shortlist(queries: Tensor, templates: TemplateTile, terms: BoundTerms, k: int) -> Tensor:
    """``(B, 1 + k)`` indices: the nearest of the ``k`` lowest bounds, then all ``k`` in order."""
    indices = terms.sort_keys().topk(k, largest=False).indices
    nearest = _squared_distances(queries, templates, indices).argmin(1, keepdim=True)
    return torch.cat([indices.gather(1, nearest), indices], dim=1)


@with_kernel("nearest.rerank")
def rerank(
    queries: Tensor,
    templates: TemplateTile,
    terms: BoundTerms,
    k: int,
    max_candidates: int,
    previous: TopK | None = None,
) -> tuple[Tensor, ...]:
    """The fields of a ``TopK`` over a tile and the ``previous`` tiles.

    A query with more than ``max_candidates`` is marked incomplete, and its result may be wrong.
    """
    keys = terms.sort_keys()

    def rerank_lowest(rows: Tensor | slice, width: int) -> tuple[Tensor, Tensor]:
        # Sorted by index, so that the stable sort below gives ties to the lower index.
        indices = keys[rows].topk(width, largest=False, sorted=False).indices.sort().values
        squared = _squared_distances(queries[rows], templates, indices)
        if previous is not None:
            squared = torch.cat([previous.squared[rows], squared], dim=1)
            indices = torch.cat([previous.indices[rows], indices + templates.first], dim=1)
        squared, order = squared.sort(stable=True)
        return squared[:, :k], indices.gather(1, order[:, :k])

    is_small = queries.numel() <= chunking.CACHE_VALUES
    extra = _EXTRA_FOR_SMALL_BATCH if is_small else _EXTRA_FOR_LARGE_BATCH
    width = min(k + extra, len(templates.rows))
    squared, indices = rerank_lowest(slice(None), width)
    device_counts = (keys <= squared[:, -1:] - terms.query_term[:, None]).sum(1)
    counts = device_counts.cpu()
    # A query with NaN has no candidates, so it shows without another host sync.
    if not counts.all() and previous is None and squared.isnan().any():
        raise NaNQueryError

    incomplete = counts > max(max_candidates + k, width)
    if ((counts > width) & ~incomplete).any():
        order = device_counts.argsort(descending=True)
        counts = counts.sort(descending=True).values
        start = int(incomplete.sum())
        while start < len(counts) and counts[start] > width:
            pass_width = int(counts[start])
            stop = int((counts > max(pass_width // _MAX_COUNT_RATIO, width)).sum())
            rows = order[start:stop]
            squared[rows], indices[rows] = rerank_lowest(rows, pass_width)
            start = stop
    return squared, indices, incomplete if previous is None else incomplete | previous.incomplete


def brute_force_search(queries: Tensor, templates: TemplateTile, k: int) -> tuple[Tensor, Tensor]:
    """The ``k`` nearest of a few templates, without bounds and so without a host sync."""
    indices = torch.arange(len(templates.rows), device=queries.device).expand(len(queries), -1)
    squared, indices = _squared_distances(queries, templates, indices).sort(stable=True)
    return squared[:, :k], indices[:, :k]


def _squared_distances(queries: Tensor, templates: TemplateTile, indices: Tensor) -> Tensor:
    """From each query to the templates at its row of ``(B, m)`` indices, by subtraction."""
    sums = []
    for part in chunking.chunks(indices.shape[1], queries.numel(), queries.device):
        rows = templates.metric.align_phase(templates.rows[indices[:, part]], queries[:, None])
        sums.append(F.mse_loss(rows, queries[:, None].expand_as(rows), reduction="none").sum(2))
    squared = chunking.concat(sums, dim=1)
    penalty = templates.blank_penalty
    return squared if penalty is None else squared.add_(penalty[indices])
