"""From lower bounds on distances to the exact nearest templates."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import with_kernel
from manitorch.metrics.metric import Metric
from manitorch.search.bounds import Bounds

# Templates beyond the k lowest bounds that the torch code measures unasked. For few queries they
# cost less than the launches of a second round; for many, one is enough to spare most a second.
_SPARE_FOR_FEW, _SPARE_FOR_MANY = 7, 1
_ROUND_SPAN = 4  # queries share a later round if their survivors differ by at most this factor


class Templates(NamedTuple):
    """Rows to measure against, numbered from ``first``."""

    rows: Tensor
    blank_penalty: Tensor | None  # what adds to each one's squared distances, if anything does
    metric: Metric
    first: int = 0

    def tile(self, part: slice) -> "Templates":
        blank_penalty = None if self.blank_penalty is None else self.blank_penalty[part]
        return Templates(self.rows[part], blank_penalty, self.metric, part.start)


class Nearest(NamedTuple):
    """The best templates so far, nearest first, and the queries that had too many to check."""

    squared: Tensor  # (B, k)
    indices: Tensor  # (B, k)
    gave_up: Tensor  # (B,), on the CPU


class UnfitQueryError(FloatingPointError):
    """A query holds NaN, which is how ``Metric.normalize_unchecked`` asks for more care."""


@with_kernel("nearest.shortlist")
def shortlist(queries: Tensor, templates: Templates, bounds: Bounds, k: int) -> Tensor:
    """``(B, 1 + k)`` indices: the ``k`` lowest bounds in order, after the nearest of them."""
    places = bounds.ranking().topk(k, largest=False).indices
    nearest = _squared_distances(queries, templates, places).argmin(1, keepdim=True)
    return torch.cat([places.gather(1, nearest), places], dim=1)


@with_kernel("nearest.verify")
def verify(
    queries: Tensor,
    templates: Templates,
    bounds: Bounds,
    k: int,
    limit: int,
    earlier: Nearest | None = None,
    settled: float = 0.0,
) -> tuple[Tensor, ...]:
    """The ``k`` nearest of a tile of templates and the ``earlier`` ones, which may be overwritten.

    Every template that its bound cannot exclude is measured by subtraction. A query with more
    than ``limit`` of those is given up, and keeps the templates with the lowest bounds.
    The CPU kernel alone takes raw queries, with the ``settled`` margin of their normalization.
    """
    ranking = bounds.ranking()

    def among_lowest(rows: Tensor | slice, width: int) -> tuple[Tensor, Tensor]:
        # In the order of the templates, so that ties go to the lower one.
        places = ranking[rows].topk(width, largest=False, sorted=False).indices.sort().values
        squared = _squared_distances(queries[rows], templates, places)
        if earlier is not None:
            squared = torch.cat([earlier.squared[rows], squared], dim=1)
            places = torch.cat([earlier.indices[rows], places + templates.first], dim=1)
        squared, order = squared.sort(stable=True)
        return squared[:, :k], places.gather(1, order[:, :k])

    spare = _SPARE_FOR_FEW if queries.numel() <= chunking.CACHE_VALUES else _SPARE_FOR_MANY
    width = min(k + spare, len(templates.rows))
    squared, indices = among_lowest(slice(None), width)
    survivors = (ranking <= squared[:, -1:] - bounds.query_floor[:, None]).sum(1)
    counts = survivors.cpu()
    if not counts.all() and earlier is None and squared.isnan().any():
        raise UnfitQueryError

    gave_up = counts > max(limit + k, width)
    if ((counts > width) & ~gave_up).any():
        order, counts = survivors.argsort(descending=True), counts.sort(descending=True).values
        first = int(gave_up.sum())
        while first < len(counts) and (wide := int(counts[first])) > width:
            last = int((counts > max(wide // _ROUND_SPAN, width)).sum())
            rows, first = order[first:last], last
            squared[rows], indices[rows] = among_lowest(rows, wide)
    return squared, indices, gave_up if earlier is None else gave_up | earlier.gave_up


def measure_all(queries: Tensor, templates: Templates, k: int) -> tuple[Tensor, Tensor]:
    """The ``k`` nearest of a few templates, without bounds and so without a wait."""
    places = torch.arange(len(templates.rows), device=queries.device).expand(len(queries), -1)
    squared, indices = _squared_distances(queries, templates, places).sort(stable=True)
    return squared[:, :k], indices[:, :k]


def _squared_distances(queries: Tensor, templates: Templates, places: Tensor) -> Tensor:
    """From each query to its ``(B, m)`` templates, by subtraction."""
    sums = []
    for part in chunking.chunks(places.shape[1], queries.numel(), queries.device):
        rows = templates.rows[places[:, part]]
        rows = templates.metric.align_phase(rows, queries[:, None])
        sums.append(F.mse_loss(rows, queries[:, None].expand_as(rows), reduction="none").sum(2))
    squared, penalty = chunking.concat(sums, dim=1), templates.blank_penalty
    return squared if penalty is None else squared.add_(penalty[places])
