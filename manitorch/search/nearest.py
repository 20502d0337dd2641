"""Exact nearest-template search.

A matrix product gives a lower bound on every distance. Only the templates that the bound cannot
exclude are measured, by subtraction. Which bound is used changes the time, never the answer.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking, devices, matmul
from manitorch.kernels.dispatch import has_kernels
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import make_metric
from manitorch.metrics.metric import EUCLIDEAN, Metric
from manitorch.metrics.space import SignalSpace
from manitorch.search.bounds import Bounds, DenseBound, LowerBound, QuantizedBound, energies_of
from manitorch.search.planner import Planner, probes_of
from manitorch.search.verify import (
    Nearest,
    Templates,
    UnfitQueryError,
    measure_all,
    shortlist,
    verify,
)

_TILE = 2**15  # templates in one product
_TILE_VALUES = 2**22  # of a CPU chunk's queries and scores; products need many rows to be fast
_OFFSET_DOMINATES = 0.9  # share of the energy in the mean from which it is subtracted
_FEW = 16  # templates; on a device, measuring them all may cost less than the wait to exclude some

Found = tuple[Tensor, Tensor]


class TemplateIndex:
    """Finds the rows of ``(N, n)`` templates that are nearest to queries under a metric."""

    def __init__(self, templates: Tensor, metric: Metric = EUCLIDEAN) -> None:
        self.templates = centred = templates.detach().contiguous()
        penalty = metric.blank_penalty(centred)
        self._measured, self._offset = Templates(self.templates, penalty, metric), None
        energies = energies_of(centred)
        self._few = len(centred) <= _FEW and not devices.sync_is_free(centred.device)
        if len(centred) > 1 and not self._few:
            mean = metric.removable_offset(centred.mean(0))
            facts = [mean.square().sum() > _OFFSET_DOMINATES * energies.mean(), penalty.any()]
            offset_dominates, any_blank = torch.stack(facts).tolist()
            self._measured = Templates(self.templates, penalty if any_blank else None, metric)
            # Rounding grows with the energy, so a shared offset would leave nothing excluded.
            if offset_dominates:
                self._offset, centred = mean, centred - mean
                energies = energies_of(centred)
        self._planner = Planner(DenseBound(centred, energies + penalty, metric))

    def search(self, queries: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """``(B, k)`` squared distances and indices, nearest first, ties to the lower index."""
        queries = queries.detach().contiguous()
        if self._measures_all(queries):
            return measure_all(queries, self._measured, k)
        bounder = self._plan(queries, k)
        found = (self._search(queries[part], k, bounder)[:2] for part in self._chunks(queries))
        squared, indices = chunking.concat_fields(found)
        return squared, indices

    def nearest(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(B,)`` squared distance and index of each query's nearest template."""
        squared, indices = self.search(queries)
        return squared[:, 0], indices[:, 0]

    def shortlist(self, queries: Tensor, k: int) -> Tensor:
        """``(B, 1 + k)`` indices: the ``k`` lowest bounds in order, after the nearest of them."""
        queries = queries.detach().contiguous()
        bounder, dense = self._plan(queries, 1), self._planner.dense
        # A bound that was chosen for clean queries says nothing of noisy ones.
        if bounder is not dense and self._search(probes_of(queries), 1, bounder).gave_up.any():
            bounder = dense
        return chunking.concat_stream(
            shortlist(own, self._measured, bounder(self._shifted(own), slice(None)), k)
            for own in (queries[part] for part in self._chunks(queries))
        )

    def search_signals(
        self, space: SignalSpace, signals: Tensor, k: int, first: int = 0
    ) -> Sequence[Tensor]:
        """``search`` of ``space.prepared(signals, first)``, faster for ordinary signals."""
        metric = space.metric
        if not (space.narrows(signals) or metric.is_complex or metric.features is not None):
            fast = self._search_raw if has_kernels(space.device) else self._search_hopeful
            if found := fast(space, signals, k):
                return found
        return chunking.concat_fields(
            self.search(space.prepared(signals[part], first + part.start), k)
            for part in chunking.chunks(len(signals), space.length, space.device)
        )

    def _search_hopeful(self, space: SignalSpace, signals: Tensor, k: int) -> Found | None:
        """``search`` off the CPU, or ``None`` if a query holds NaN, at no further wait."""
        queries = space.metric.normalize_unchecked(signals.to(space.device, space.dtype))
        try:
            squared, indices = self.search(queries, k)
        except UnfitQueryError:
            return None
        if self._measures_all(queries) and squared.isnan().any():
            return None
        # A template, normalized once more, is still at distance 0 from itself.
        return F.threshold(squared, space.metric.resolution(space.dtype) ** 2, 0.0), indices

    def _search_raw(self, space: SignalSpace, signals: Tensor, k: int) -> Found | None:
        """``search`` of the queries at unit norm, without storing them so. ``None`` if it cannot.

        With few templates, writing and rereading normalized queries would be half of the work.
        """
        count, metric = len(self.templates), space.metric
        usable = metric.mode == "l2" and metric.mask is None and self._offset is None
        usable = (
            usable and count <= space.length and matmul.has_integer_products(signals.flatten(1))
        )
        if not usable or not isinstance(self._planner.plans.get(k), QuantizedBound):
            return None
        queries = signals.flatten(1).detach().contiguous()
        if not isinstance(bounder := self._plan(queries, k, raw=True), QuantizedBound):
            return None
        if (lower := bounder(queries, slice(None), unit=True)).query_floor.isnan().any():
            return None
        settled = 2 * metric.resolution(space.dtype)
        squared, indices, _ = verify(queries, self._measured, lower, k, count, settled=settled)
        return squared, indices

    def _measures_all(self, queries: Tensor) -> bool:
        return self._few and queries.numel() <= chunking.CACHE_VALUES

    def _chunks(self, queries: Tensor) -> list[slice]:
        width = min(len(self.templates), _TILE) + queries.shape[1]
        return chunking.chunks(len(queries), width, queries.device, _TILE_VALUES)

    def _shifted(self, queries: Tensor) -> Tensor:
        return queries if self._offset is None else queries - self._offset

    def _plan(self, queries: Tensor, k: int, raw: bool = False) -> LowerBound:
        def survivors(probes: Tensor, ways: list[LowerBound]) -> Tensor:
            probes = F.normalize(probes) if raw else probes
            threshold = self._search(probes, k, ways[-1]).squared[:, -1:]
            counts = [
                sum((lower.lower() <= threshold).sum() for _, lower in self._bounds(probes, way))
                for way in ways
            ]
            return torch.stack(cast(list[Tensor], counts))

        return self._planner.choose(queries, k, survivors)

    def _search(self, queries: Tensor, k: int, bounder: LowerBound) -> Nearest:
        dense, limit, best = self._planner.dense, self._planner.limit(bounder), None
        for tile, lower in self._bounds(queries, bounder):
            best = Nearest(*verify(queries, self._measured.tile(tile), lower, k, limit, best))
        assert best is not None
        if bounder is not dense and len(hard := best.gave_up.nonzero()[:, 0]):
            hard = hard.to(queries.device)
            best.squared[hard], best.indices[hard], _ = self._search(queries[hard], k, dense)
            self._planner.note_failures(k, len(hard), len(queries))
        return best

    def _bounds(self, queries: Tensor, bounder: LowerBound) -> Iterator[tuple[slice, Bounds]]:
        centred = self._shifted(queries)
        for first in range(0, len(self.templates), _TILE):
            tile = slice(first, first + _TILE)
            yield tile, bounder(centred, tile)


def build_index(manifold: ManifoldModel, points: Tensor) -> TemplateIndex:
    """A search index over flat points of the manifold."""
    manifold.metric.require_measurable(points)
    return TemplateIndex(points, manifold.metric)


@torch.library.custom_op("manitorch::nearest_template", mutates_args=())
def nearest_template_op(queries: Tensor, templates: Tensor, mode: str, is_complex: bool) -> Tensor:
    """The index of each query's nearest template, as one opaque node of a compiled graph."""
    with devices.public_call(queries.device):
        return TemplateIndex(templates, make_metric(mode, is_complex)).nearest(queries)[1]


@nearest_template_op.register_fake
def _shape(queries: Tensor, templates: Tensor, mode: str, is_complex: bool) -> Tensor:
    return queries.new_empty(len(queries), dtype=torch.long)
