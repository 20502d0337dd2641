"""Exact distances for the templates that a bound cannot exclude. Twin: ``search.verify``."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.kernels.launch import kernel, launch
from manitorch.kernels.normalize import scale_to_unit

_BLOCK = 64  # bounds that one vector loop tests together; most blocks hold no candidate
_RUN = 2048  # values summed in their own type, spread over vector lanes, before float64 takes over


def shortlist(queries: Tensor, templates: Any, bounds: Any, k: int) -> Tensor:
    indices = queries.new_empty(len(queries), 1 + k, dtype=torch.long)
    _launch(shortlist_rows, queries, templates, *bounds, indices)
    return indices


def verify(
    queries: Tensor,
    templates: Any,
    bounds: Any,
    k: int,
    limit: int,
    earlier: Any = None,
    settled: float = 0.0,
) -> tuple[Tensor, ...]:
    best = earlier or (
        queries.new_full((len(queries), k), torch.inf),
        queries.new_full((len(queries), k), torch.iinfo(torch.long).max, dtype=torch.long),
        queries.new_zeros(len(queries), dtype=torch.bool),
    )
    _launch(verify_rows, queries, templates, *bounds, templates.first, limit, settled, *best)
    return best


def _launch(function: Any, queries: Tensor, templates: Any, *arguments: Any) -> None:
    rows, penalty, metric, _ = templates
    penalty = rows.new_zeros(len(rows)) if penalty is None else penalty
    work = queries.shape[1] + len(rows)
    launch(function, len(queries), work, queries, rows, penalty, metric.free_phase, *arguments)


@kernel
def _at_best_phase(query: ndarray, template: ndarray) -> float:
    """The squared distance of complex rows, with the template turned towards the query."""
    real, imaginary, total = 0.0, 0.0, 0.0
    for first in range(0, len(query), _RUN):
        ours, theirs = query[first : first + _RUN], template[first : first + _RUN]
        along, across = query.dtype.type(0), query.dtype.type(0)
        for i in range(len(ours) // 2):
            along += ours[2 * i] * theirs[2 * i] + ours[2 * i + 1] * theirs[2 * i + 1]
            across += ours[2 * i + 1] * theirs[2 * i] - ours[2 * i] * theirs[2 * i + 1]
        real, imaginary = real + along, imaginary + across
    angle = math.atan2(imaginary, real)
    cosine, sine = query.dtype.type(math.cos(angle)), query.dtype.type(math.sin(angle))
    for first in range(0, len(query), _RUN):
        ours, theirs = query[first : first + _RUN], template[first : first + _RUN]
        run = query.dtype.type(0)
        for i in range(len(ours) // 2):
            x = ours[2 * i] - (cosine * theirs[2 * i] - sine * theirs[2 * i + 1])
            y = ours[2 * i + 1] - (sine * theirs[2 * i] + cosine * theirs[2 * i + 1])
            run += x * x + y * y
        total += run
    return total


@kernel
def _squared_distance(query: ndarray, template: ndarray, free_phase: bool) -> float:
    if free_phase:
        return _at_best_phase(query, template)
    total = 0.0
    for first in range(0, len(query), _RUN):
        ours, theirs = query[first : first + _RUN], template[first : first + _RUN]
        run = query.dtype.type(0)
        for i in range(len(ours)):
            run += (ours[i] - theirs[i]) * (ours[i] - theirs[i])
        total += run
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
def _any_within(bounds: ndarray, threshold: float) -> bool:
    """A test without branches, so that whole blocks are dismissed in vector registers."""
    found = False
    for i in range(len(bounds)):
        found |= bounds[i] <= threshold
    return found


@kernel
def _fill_bounds(score: ndarray, floor: float, template_floor: ndarray, bounds: ndarray) -> None:
    """One query's row of ``Bounds.lower``."""
    for t in range(len(bounds)):
        bounds[t] = floor + template_floor[t] - (score[t] + score[t])


@kernel
def _find_lowest(bounds: ndarray, lanes: ndarray, lowest: ndarray, places: ndarray) -> None:
    """Write the few ``lowest`` bounds in order, and their ``places``; ``lanes`` is scratch."""
    count = len(bounds)
    lowest[:], places[:] = math.inf, count
    if count > _BLOCK >= len(lowest):
        # Minima across blocks vectorize, and the lowest of them leave few bounds to look at.
        lanes[:] = math.inf
        for block in range(0, count, _BLOCK):
            own = bounds[block : block + _BLOCK]
            for lane in range(len(own)):
                lanes[lane] = own[lane] if own[lane] < lanes[lane] else lanes[lane]
        for least in lanes:
            if least < lowest[-1]:
                _insert(lowest, places, least, count)
        lowest[:] = lowest[-1]
    for block in range(0, count, _BLOCK):
        if _any_within(bounds[block : block + _BLOCK], lowest[-1]):
            for t in range(block, min(block + _BLOCK, count)):
                if bounds[t] <= lowest[-1]:
                    _insert(lowest, places, bounds[t], t)


@kernel
def shortlist_rows(
    start: int,
    stop: int,
    queries: ndarray,
    templates: ndarray,
    blank_penalty: ndarray,
    free_phase: bool,
    scores: ndarray,
    query_floor: ndarray,
    template_floor: ndarray,
    places: ndarray,
) -> None:
    """Write the templates with each query's lowest bounds to ``places``, after their nearest."""
    bounds, lanes = np.empty_like(template_floor), np.empty(_BLOCK, scores.dtype)
    lowest = np.empty(places.shape[1] - 1, scores.dtype)
    for q in range(start, stop):
        _fill_bounds(scores[q], query_floor[q], template_floor, bounds)
        _find_lowest(bounds, lanes, lowest, places[q, 1:])
        best, places[q, 0] = math.inf, places[q, 1]
        for t in places[q, 1:]:
            if t < len(bounds) and bounds[t] < best:
                exact = _squared_distance(queries[q], templates[t], free_phase) + blank_penalty[t]
                if exact < best:
                    best, places[q, 0] = exact, t


@kernel
def verify_rows(
    start: int,
    stop: int,
    queries: ndarray,
    templates: ndarray,
    blank_penalty: ndarray,
    free_phase: bool,
    scores: ndarray,
    query_floor: ndarray,
    template_floor: ndarray,
    first: int,
    limit: int,
    settled: float,
    squared: ndarray,
    index: ndarray,
    gave_up: ndarray,
) -> None:
    """Merge one tile of templates into each query's sorted ``squared`` and ``index``.

    If ``settled`` is above 0, the queries are raw, and are scaled to unit norm as they are read.
    """
    count = len(templates)
    seeds = np.empty(min(squared.shape[1], count), np.int64)
    lowest = np.empty(len(seeds), scores.dtype)
    bounds, lanes = np.empty(count, scores.dtype), np.empty(_BLOCK, scores.dtype)
    unit = np.empty(queries.shape[1], queries.dtype)
    for q in range(start, stop):
        query, best, found = queries[q], squared[q], index[q]
        if settled > 0:
            scale_to_unit(query, settled, unit)
            query = unit
        _fill_bounds(scores[q], query_floor[q], template_floor, bounds)
        # The lowest bounds go first: they set a threshold that excludes nearly all the others.
        _find_lowest(bounds, lanes, lowest, seeds)
        for seed in seeds:
            if seed < count:
                exact = _squared_distance(query, templates[seed], free_phase) + blank_penalty[seed]
                _insert(best, found, exact, first + seed)
                bounds[seed] = math.nan
        checked = 0
        for block in range(0, count, _BLOCK):
            if checked <= limit and _any_within(bounds[block : block + _BLOCK], best[-1]):
                for t in range(block, min(block + _BLOCK, count)):
                    if bounds[t] <= best[-1]:
                        checked += 1
                        exact = (
                            _squared_distance(query, templates[t], free_phase) + blank_penalty[t]
                        )
                        _insert(best, found, exact, first + t)
        gave_up[q] |= checked > limit
