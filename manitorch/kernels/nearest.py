"""Exact distances for the templates that a lower bound cannot prune.

The reference implementations are ``rerank`` and ``shortlist`` in ``search.reranking``.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch
from manitorch.kernels.normalize import scale_to_unit

_BLOCK = 64  # bounds that one SIMD loop tests together; most blocks hold no candidate
_PARTIAL_SUM = 2048  # values that are summed in their own type before they are added in float64


def shortlist(queries: Tensor, templates: Any, terms: Any, k: int) -> Tensor:
    indices = queries.new_empty(len(queries), 1 + k, dtype=torch.long)
    _launch(shortlist_rows, queries, templates, *terms, indices)
    return indices


def rerank(
    queries: Tensor,
    templates: Any,
    terms: Any,
    k: int,
    max_candidates: int,
    previous: Any = None,
    normalize: bool = False,
) -> tuple[Tensor, ...]:
    """Unlike the reference, this can ``normalize`` each query to unit norm as it is read."""
    best = tuple(field.clone() for field in previous or ()) or (
        queries.new_full((len(queries), k), torch.inf),
        queries.new_full((len(queries), k), torch.iinfo(torch.long).max, dtype=torch.long),
        queries.new_zeros(len(queries), dtype=torch.bool),
    )
    unit_tolerance = 2 * templates.metric.resolution(queries.dtype) if normalize else 0.0
    options = (templates.first, max_candidates, unit_tolerance)
    _launch(rerank_rows, queries, templates, *terms, *options, *best)
    return best


def _launch(function: Any, queries: Tensor, templates: Any, *arguments: Any) -> None:
    rows, penalty, metric, _ = templates
    penalty = rows.new_zeros(len(rows)) if penalty is None else penalty
    work = queries.shape[1] + len(rows)
    launch(function, len(queries), work, queries, rows, penalty, metric.free_phase, *arguments)


@kernel
def _phase_aligned_squared_distance(query: ndarray, template: ndarray) -> float:
    """For rows of interleaved real and imaginary parts, with the template at its best phase."""
    real, imaginary = 0.0, 0.0
    for first in range(0, len(query), _PARTIAL_SUM):
        q, t = query[first : first + _PARTIAL_SUM], template[first : first + _PARTIAL_SUM]
        partial_real, partial_imaginary = query.dtype.type(0), query.dtype.type(0)
        for i in range(len(q) // 2):
            partial_real += q[2 * i] * t[2 * i] + q[2 * i + 1] * t[2 * i + 1]
            partial_imaginary += q[2 * i + 1] * t[2 * i] - q[2 * i] * t[2 * i + 1]
        real, imaginary = real + partial_real, imaginary + partial_imaginary
    angle = math.atan2(imaginary, real)
    cos, sin = query.dtype.type(math.cos(angle)), query.dtype.type(math.sin(angle))
    total = 0.0
    for first in range(0, len(query), _PARTIAL_SUM):
        q, t = query[first : first + _PARTIAL_SUM], template[first : first + _PARTIAL_SUM]
        partial = query.dtype.type(0)
        for i in range(len(q) // 2):
            x = q[2 * i] - (cos * t[2 * i] - sin * t[2 * i + 1])
            y = q[2 * i + 1] - (sin * t[2 * i] + cos * t[2 * i + 1])
            partial += x * x + y * y
        total += partial
    return total


@kernel
def _squared_distance(query: ndarray, template: ndarray, free_phase: bool) -> float:
    if free_phase:
        return _phase_aligned_squared_distance(query, template)
    total = 0.0
    for first in range(0, len(query), _PARTIAL_SUM):
        q, t = query[first : first + _PARTIAL_SUM], template[first : first + _PARTIAL_SUM]
        partial = query.dtype.type(0)
        for i in range(len(q)):
            partial += (q[i] - t[i]) * (q[i] - t[i])
        total += partial
    return total


@kernel
def _insert(values: ndarray, indices: ndarray, value: float, index: int) -> None:
    """Put an entry in a sorted list of fixed length, if it belongs. Ties go to the lower index."""
    slot = len(values)
    while slot and (value, index) < (values[slot - 1], indices[slot - 1]):
        slot -= 1
        if slot + 1 < len(values):
            values[slot + 1], indices[slot + 1] = values[slot], indices[slot]
    if slot < len(values):
        values[slot], indices[slot] = value, index


@kernel
def _any_at_most(bounds: ndarray, threshold: float) -> bool:
    """The loop has no branch, so that SIMD instructions reject a whole block."""
    found = False
    for i in range(len(bounds)):
        found |= bounds[i] <= threshold
    return found


@kernel
def _fill_bounds(
    products: ndarray, query_term: float, template_term: ndarray, out: ndarray
) -> None:
    """Write one query's row of ``BoundTerms.lower_bounds``."""
    for t in range(len(out)):
        out[t] = query_term + template_term[t] - (products[t] + products[t])


@kernel
def _find_lowest(bounds: ndarray, lanes: ndarray, lowest: ndarray, indices: ndarray) -> None:
    """Write the few ``lowest`` bounds in order, and their ``indices``. ``lanes`` is scratch."""
    count = len(bounds)
    lowest[:] = math.inf
    indices[:] = count
    if count > _BLOCK >= len(lowest):
        # The elementwise minimum of all blocks vectorizes, and gives a tight first threshold.
        lanes[:] = math.inf
        for first in range(0, count, _BLOCK):
            block = bounds[first : first + _BLOCK]
            for lane in range(len(block)):
                lanes[lane] = block[lane] if block[lane] < lanes[lane] else lanes[lane]
        for minimum in lanes:
            if minimum < lowest[-1]:
                _insert(lowest, indices, minimum, count)
        lowest[:] = lowest[-1]
    for first in range(0, count, _BLOCK):
        if _any_at_most(bounds[first : first + _BLOCK], lowest[-1]):
            for t in range(first, min(first + _BLOCK, count)):
                if bounds[t] <= lowest[-1]:
                    _insert(lowest, indices, bounds[t], t)


@kernel
def shortlist_rows(
    start: int,
    stop: int,
    queries: ndarray,
    templates: ndarray,
    penalty: ndarray,
    free_phase: bool,
    products: ndarray,
    query_term: ndarray,
    template_term: ndarray,
    indices: ndarray,
) -> None:
    """Write the templates with the lowest bounds to ``indices[:, 1:]``, and their nearest first."""
    bounds = np.empty_like(template_term)
    lanes = np.empty(_BLOCK, products.dtype)
    lowest = np.empty(indices.shape[1] - 1, products.dtype)
    for q in range(start, stop):
        _fill_bounds(products[q], query_term[q], template_term, bounds)
        _find_lowest(bounds, lanes, lowest, indices[q, 1:])
        best, indices[q, 0] = math.inf, indices[q, 1]
        for t in indices[q, 1:]:
            if t < len(bounds) and bounds[t] < best:
                exact = _squared_distance(queries[q], templates[t], free_phase) + penalty[t]
                if exact < best:
                    best, indices[q, 0] = exact, t


@kernel
def rerank_rows(
    start: int,
    stop: int,
    queries: ndarray,
    templates: ndarray,
    penalty: ndarray,
    free_phase: bool,
    products: ndarray,
    query_term: ndarray,
    template_term: ndarray,
    first_index: int,
    max_candidates: int,
    unit_tolerance: float,
    squared: ndarray,
    indices: ndarray,
    incomplete: ndarray,
) -> None:
    """Merge one tile of templates into each query's sorted ``squared`` and ``indices``.

    If ``unit_tolerance`` is above 0, each query first passes through ``scale_to_unit``.
    """
    count = len(templates)
    seeds = np.empty(min(squared.shape[1], count), np.int64)
    lowest = np.empty(len(seeds), products.dtype)
    bounds = np.empty(count, products.dtype)
    lanes = np.empty(_BLOCK, products.dtype)
    normalized = np.empty(queries.shape[1], queries.dtype)
    for q in range(start, stop):
        query = queries[q]
        best, best_indices = squared[q], indices[q]
        if unit_tolerance > 0:
            scale_to_unit(query, unit_tolerance, normalized)
            query = normalized
        _fill_bounds(products[q], query_term[q], template_term, bounds)
        # The lowest bounds go first: their distances prune nearly all the other templates.
        _find_lowest(bounds, lanes, lowest, seeds)
        for seed in seeds:
            if seed < count:
                exact = _squared_distance(query, templates[seed], free_phase) + penalty[seed]
                _insert(best, best_indices, exact, first_index + seed)
                bounds[seed] = math.nan  # so that it is not visited again
        visited = 0
        for first in range(0, count, _BLOCK):
            if visited <= max_candidates and _any_at_most(bounds[first : first + _BLOCK], best[-1]):
                for t in range(first, min(first + _BLOCK, count)):
                    if bounds[t] <= best[-1]:
                        visited += 1
                        exact = _squared_distance(query, templates[t], free_phase) + penalty[t]
                        _insert(best, best_indices, exact, first_index + t)
        incomplete[q] |= visited > max_candidates
