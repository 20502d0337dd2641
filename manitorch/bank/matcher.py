"""Matching prepared signals against the templates of a bank."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.core.checks import require_finite
from manitorch.core.tracing import is_traced
from manitorch.io.batches import Chunk
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import as_rows
from manitorch.metrics.gains import complex_gains
from manitorch.search.nearest import TemplateIndex, build_index
from manitorch.search.starts import TemplateStarts
from manitorch.search.traced import nearest_indices

REFINED_CLASSES = 3  # only the nearest classes are projected on; a farther one rarely wins
# Relative to a template's squared distance; projections that differ by less are tied.
_TIE_MARGIN = 1e-3


@dataclass(frozen=True)
class Match:
    """The nearest template of each signal. From ``topk``, each field has a ``k`` axis after ``B``.

    Attributes:
        index: ``(B,)`` rows of ``bank.templates``.
        distance: ``(B,)`` distances from the prepared signals.
        params: ``(B, d)`` parameters, as in ``bank.params``.
        label: ``(B,)`` positions in ``bank.class_names``.
        gain: for complex manifolds, ``(B,)`` factors that bring ``render(params)`` nearest to
            the signals as they were given; complex128 if any needs its range. Otherwise ``None``.
    """

    index: Tensor
    distance: Tensor
    params: Tensor
    label: Tensor
    gain: Tensor | None = None


class IndexCache:
    """What a bank keeps between calls: the rows of each class, and their search indexes."""

    indexed_templates: Tensor | None = None  # a copy of trainable ones

    def __init__(self, labels: Tensor) -> None:
        counts = labels.cpu().bincount().tolist()
        ends = itertools.accumulate(counts)
        self.class_rows = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        self.indexes: dict[int | None, TemplateIndex] = {}
        self.templates_version: tuple[int, int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "indexes": {}, "indexed_templates": None}

    def drop_stale_indexes(self, templates: Tensor, is_trainable: bool) -> None:
        """Forget the indexes if the templates have changed since the last call."""
        version = (templates.data_ptr(), 0 if templates.is_inference() else templates._version)
        is_current = version == self.templates_version
        self.templates_version = version
        if is_trainable:
            # Fused optimizers and writes to ``.data`` leave the version as it was.
            known = self.indexed_templates
            is_current = is_current and known is not None and torch.equal(known, templates)
            if not is_current:
                self.indexed_templates = None
                require_finite(templates, "templates")
                self.indexed_templates = devices.detached_copy(templates)
        if not is_current:
            self.indexes = {}


class Matcher:
    """A ``Bank`` for the length of one call. Its methods take rows that are already prepared.

    Attributes:
        model: that of the first class. All classes prepare signals as it does.
        class_rows: the rows of each class's templates.
    """

    def __init__(self, bank: Any, cache: IndexCache, is_trainable: bool) -> None:
        device, dtype = bank.templates.device, bank.params.dtype
        for manifold in bank.manifolds:
            if (manifold.device, manifold.dtype) != (device, dtype):
                raise ValueError(
                    f"the bank is {dtype} on {device}, but a manifold that it shares has since "
                    f"become {manifold.dtype} on {manifold.device}; move the bank with .to()"
                )
        self.bank = bank
        self.model = model_of(bank.manifolds[0])
        self.templates = as_rows(bank.templates)
        self.class_rows = cache.class_rows
        self._cache = cache
        self._is_trainable = is_trainable
        self._cache_is_checked = False
        self._models = [self.model]

    def models(self) -> list[ManifoldModel]:
        """The model of each class."""
        self._models += map(model_of, list(self.bank.manifolds)[len(self._models) :])
        return self._models

    def index(self, label: int | None = None) -> TemplateIndex:
        """The search index of one class or of all."""
        cache = self._cache
        if not self._cache_is_checked:
            cache.drop_stale_indexes(self.bank.templates, self._is_trainable)
            self._cache_is_checked = True
        key = label if len(cache.class_rows) > 1 else None
        if key not in cache.indexes:
            with devices.no_grad_call(self.model.device):
                rows = slice(None) if key is None else cache.class_rows[key]
                cache.indexes[key] = build_index(self.model, self.templates[rows])
        return cache.indexes[key]

    def nearest(self, chunk: Chunk, k: int) -> Match:
        """The ``k`` nearest templates of each signal."""
        bank, space, values = self.bank, self.model.space, chunk.values
        squared, index = self.index().search_signals(space, values, k, chunk.first)
        gain = None
        if bank.norms is not None:
            norms = bank.norms[index]
            gain = chunking.concat_stream(
                complex_gains(values[part], self.templates[index[part]], norms[part])
                for part in chunking.chunks(len(values), k * space.length, space.device)
            )
        return Match(index, squared.sqrt(), bank.params[index], bank.labels[index], gain)

    def nearest_traced(self, rows: Tensor, k: int) -> Match:
        """``nearest`` for real rows within a traced graph."""
        rows, templates, metric = rows.detach(), self.templates.detach(), self.model.metric
        index = nearest_indices(rows, templates, metric, k)
        distances = metric.distance(rows[:, None], templates[index])
        return Match(index, distances, self.bank.params[index], self.bank.labels[index])

    def class_distances(self, rows: Tensor) -> Tensor:
        """The ``(B, classes)`` distances to each class's nearest template, differentiably."""
        metric = self.model.metric
        distances = []
        for label, class_rows in enumerate(self.class_rows):
            templates = self.templates[class_rows]
            if is_traced():
                index = nearest_indices(rows, templates, metric, 1)[:, 0]
            else:
                index = self.index(label).nearest(rows)[1]
            distances.append(metric.distance(rows, templates[index]))
        return torch.stack(distances, dim=1)

    def project(self, rows: Tensor, label: int) -> Tensor:
        """The parameters of the rows on one class's manifold, as ``refine`` finds them."""
        starts = self._starts(label)
        return starts.project(rows, slice(None), *starts.shortlist(rows))

    def refine(self, rows: Tensor, overrule: float, values: Tensor | None = None) -> Match:
        """The nearest projection among the nearest classes. Complex gains need the ``values``."""
        bank = self.bank
        starts = [self._starts(label) for label in range(len(self.models()))]
        shortlists = [class_starts.shortlist(rows) for class_starts in starts]
        # The nearest template of each class, with a column per class.
        squared = torch.cat([distances[:, :1] for distances, _ in shortlists], dim=1)
        pairs = zip(shortlists, self.class_rows, strict=True)
        index = torch.cat([indices[:, :1] + span.start for (_, indices), span in pairs], dim=1)
        params = bank.params[index]
        ranks = squared.argsort(dim=1, stable=True).argsort(1)
        is_refined = ranks < REFINED_CLASSES
        tie_margin = _TIE_MARGIN * squared
        gains = None if bank.norms is None else bank.templates.new_zeros(squared.shape)
        for label, model in enumerate(self.models()):
            subset = is_refined[:, label].nonzero()[:, 0]
            if not len(subset):
                continue
            targets = rows[subset]
            refined = starts[label].project(targets, subset, *shortlists[label])
            params[subset, label, : len(model.domain)] = refined
            if gains is None or values is None:
                points = model.points(refined)
            else:
                points, norms = model.points_and_norms(refined)
                class_gains = complex_gains(values[subset.to(values.device)], points, norms)
                gains = gains.to(torch.promote_types(gains.dtype, class_gains.dtype))
                gains[subset, label] = class_gains.to(gains.dtype)
            squared[subset, label] = model.metric.distance(targets, points).square()
        penalized = squared + (overrule**2 - 1) * (ranks > 0) * (squared + tie_margin)
        labels = penalized.masked_fill(~is_refined, torch.inf).argmin(1)
        best = (torch.arange(len(rows), device=rows.device), labels)
        gain = None if gains is None else gains[best]
        return Match(index[best], squared[best].sqrt(), params[best], labels, gain)

    def _starts(self, label: int) -> TemplateStarts:
        model = self.models()[label]
        params = self.bank.params[self.class_rows[label], : len(model.domain)]
        on_manifold = not self._is_trainable and self.bank.offsets is None
        return TemplateStarts(model, self.index(label), params, on_manifold)
