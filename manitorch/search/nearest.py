"""Exact nearest-template search.

A matrix product gives a lower bound on every distance. The templates that the bound cannot prune
are re-ranked by their exact distances. The choice of bound changes the time, never the result.
"""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.kernels.dispatch import has_kernels, kernel_or_reference, load
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.metric import EUCLIDEAN, Metric
from manitorch.metrics.space import SignalSpace
from manitorch.search.bound_selection import BoundSelector, pick_probes
from manitorch.search.bounds import (
    BoundTerms,
    DenseBound,
    LowerBound,
    QuantizedBound,
    squared_norms,
)
from manitorch.search.reranking import (
    NaNQueryError,
    TemplateTile,
    TopK,
    brute_force_search,
    rerank,
    shortlist,
)

_TILE_TEMPLATES = 2**15  # templates in one matrix product
# Values in a CPU chunk of queries and products; a fast product needs many rows.
_CHUNK_VALUES = 2**22
_MAX_MEAN_ENERGY = 0.9  # if the templates' mean holds more of their energy, it is subtracted
_MAX_BRUTE_FORCE = 16  # templates; on a GPU, so few distances cost less than a host sync


class TemplateIndex:
    """Finds the rows of ``(N, n)`` templates that are nearest to queries under a metric."""

    def __init__(self, templates: Tensor, metric: Metric = EUCLIDEAN) -> None:
        self.templates = centred = templates.detach().contiguous()
        self._offset: Tensor | None = None
        self._is_tiny = len(centred) <= _MAX_BRUTE_FORCE and not devices.sync_is_free(
            centred.device
        )
        penalty = metric.blank_penalty(centred)
        energies = squared_norms(centred)
        any_blank = True
        if len(centred) > 1 and not self._is_tiny:
            mean = metric.removable_offset(centred.mean(0))
            flags = [mean.square().sum() > _MAX_MEAN_ENERGY * energies.mean(), penalty.any()]
            mean_dominates, any_blank = torch.stack(flags).tolist()
            # A bound's rounding margin grows with the energy, so a large mean prevents pruning.
            if mean_dominates:
                self._offset = mean
                centred = centred - mean
                energies = squared_norms(centred)
        self._all_templates = TemplateTile(self.templates, penalty if any_blank else None, metric)
        self._selector = BoundSelector(DenseBound(centred, energies + penalty, metric))

    def search(self, queries: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """``(B, k)`` squared distances and indices, nearest first, ties to the lower index."""
        queries = queries.detach().contiguous()
        if self._uses_brute_force(queries):
            return brute_force_search(queries, self._all_templates, k)
        bound = self._select_bound(queries, k)
        results = (self._search(queries[part], k, bound)[:2] for part in self._chunks(queries))
        squared, indices = chunking.concat_fields(results)
        return squared, indices

    def nearest(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(B,)`` squared distance and index of each query's nearest template."""
        squared, indices = self.search(queries)
        return squared[:, 0], indices[:, 0]

    def shortlist(self, queries: Tensor, k: int) -> Tensor:
        """``(B, 1 + k)`` indices: the nearest of the ``k`` lowest bounds, then all in order."""
        queries = queries.detach().contiguous()
        bound = self._select_bound(queries, 1)
        dense = self._selector.dense
        # A bound that was selected for clean queries may be too loose to rank noisy ones.
        if bound is not dense and self._search(pick_probes(queries), 1, bound).incomplete.any():
            bound = dense
        return chunking.concat_stream(
            shortlist(chunk, self._all_templates, bound(self._centre(chunk), slice(None)), k)
            for chunk in (queries[part] for part in self._chunks(queries))
        )

    def search_signals(
        self, space: SignalSpace, signals: Tensor, k: int, first: int = 0
    ) -> Sequence[Tensor]:
        """``search`` of ``space.to_rows(signals, first)``, with a fast path for common cases."""
        metric = space.metric
        if not (space.narrows(signals) or metric.is_complex):
            fast_path = self._search_fused if has_kernels(space.device) else self._search_unchecked
            result = fast_path(space, signals, k)
            if result is not None:
                return result
        return chunking.concat_fields(
            self.search(space.to_rows(signals[part], first + part.start), k)
            for part in chunking.chunks(len(signals), space.length, space.device)
        )

    def _search_unchecked(
        self, space: SignalSpace, signals: Tensor, k: int
    ) -> Sequence[Tensor] | None:
        """The GPU's fast path, with one host sync. ``None`` if a signal is blank or extreme."""
        queries = space.metric.normalize_unchecked(signals.to(space.device, space.dtype))
        try:
            squared, indices = self.search(queries, k)
        except NaNQueryError:
            return None
        if self._uses_brute_force(queries) and squared.isnan().any():
            return None
        # Normalizing a template again changes its last bits, but it must match itself exactly.
        return F.threshold(squared, space.metric.resolution(space.dtype) ** 2, 0.0), indices

    def _search_fused(self, space: SignalSpace, signals: Tensor, k: int) -> Sequence[Tensor] | None:
        """The CPU's fast path, which normalizes within the search. ``None`` if it does not apply.

        With few templates, writing and rereading normalized queries would be half of the work.
        """
        if not (
            isinstance(self._selector.selected.get(k), QuantizedBound)
            and space.metric.mode == "l2"
            and space.metric.mask is None
            and self._offset is None
            and len(self.templates) <= space.length
            and signals.is_cpu
            and signals.dtype == torch.float32
        ):
            return None
        queries = signals.flatten(1).detach().contiguous()
        bound = self._select_bound(queries, k, normalize=True)
        if not isinstance(bound, QuantizedBound):
            return None
        terms = bound(queries, slice(None), normalize=True)
        if terms.query_term.isnan().any():
            return None
        arguments = queries, self._all_templates, terms, k, len(self.templates)
        return kernel_or_reference(
            lambda: load("nearest.rerank")(*arguments, normalize=True)[:2], lambda: None
        )

    def _select_bound(self, queries: Tensor, k: int, normalize: bool = False) -> LowerBound:
        def count_candidates(probes: Tensor, bounds: list[LowerBound]) -> list[float]:
            probes = F.normalize(probes) if normalize else probes
            threshold = self._search(probes, k, bounds[-1]).squared[:, -1:]
            counts = [
                (terms.lower_bounds() <= threshold).sum()
                for bound in bounds
                for _, terms in self._tiles(probes, bound)
            ]
            return (torch.stack(counts).cpu().view(len(bounds), -1).sum(1) / len(probes)).tolist()

        return self._selector.select(queries, k, count_candidates)

    def _search(self, queries: Tensor, k: int, bound: LowerBound) -> TopK:
        """Search one chunk. Queries with too many candidates fall back to the dense bound."""
        dense = self._selector.dense
        max_candidates = self._selector.max_candidates(bound)
        best = None
        for tile, terms in self._tiles(queries, bound):
            best = TopK(*rerank(queries, tile, terms, k, max_candidates, best))
        assert best is not None
        if bound is not dense and best.incomplete.any():
            rows = best.incomplete.nonzero()[:, 0].to(queries.device)
            best.squared[rows], best.indices[rows], _ = self._search(queries[rows], k, dense)
            self._selector.record_fallbacks(k, len(rows), len(queries))
        return best

    def _tiles(
        self, queries: Tensor, bound: LowerBound
    ) -> Iterator[tuple[TemplateTile, BoundTerms]]:
        centred = self._centre(queries)
        for first in range(0, len(self.templates), _TILE_TEMPLATES):
            part = slice(first, first + _TILE_TEMPLATES)
            yield self._all_templates.subtile(part), bound(centred, part)

    def _chunks(self, queries: Tensor) -> list[slice]:
        row_values = min(len(self.templates), _TILE_TEMPLATES) + queries.shape[1]
        return chunking.chunks(len(queries), row_values, queries.device, _CHUNK_VALUES)

    def _centre(self, queries: Tensor) -> Tensor:
        return queries if self._offset is None else queries - self._offset

    def _uses_brute_force(self, queries: Tensor) -> bool:
        return self._is_tiny and queries.numel() <= chunking.CACHE_VALUES


def build_index(manifold: ManifoldModel, points: Tensor) -> TemplateIndex:
    """A search index over flat points of the manifold."""
    manifold.metric.require_measurable(points)
    return TemplateIndex(points, manifold.metric)
