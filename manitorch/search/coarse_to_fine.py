"""Starts from a pyramid, for the patterns that have too many poses for a grid to cover.

Blur widens the basins, so that some thousands of small templates reach every pose. The nearest ones
are refined on each level in turn. Between levels, duplicates and clear losers are dropped.
"""

import math
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pyramid import Level, has_pyramid, make_pyramid
from manitorch.search.grid import CoarseGrid, Sensitivity, max_grid_size
from manitorch.search.nearest import build_index
from manitorch.search.refinement import refine_params

_TEMPLATES = 2**14  # on the coarsest level; four times as many find no more poses
_STARTS = 32  # a rectangle's outline alone gives four basins, each with several starts
_RESTARTS = 128  # on the second level, whose basins are narrower
_ITERATIONS = 10  # on each level; enough to rank the candidates
_FIELD_PASSES = 2  # into which those are split, since an edge field's targets depend on the pose
_CHUNK_VALUES = 2**25  # of the candidates' targets; on a CPU, so that they take 128 MB

# Pruning between levels.
_MAX_FIRST_CANDIDATES = 12  # after the first of several levels, which ranks them poorly
_MAX_CANDIDATES = 4  # after any other
_MAX_COST_RATIO = 3.0  # to the best candidate's
_COST_SLACK = 0.01  # added to that limit; a level's blur may cost even the true pose this much
_DUPLICATE_DISTANCE = 0.3  # in the level's length scales

# An entry goes when the manifold changes, as its sensitivity does.
_cache: MutableMapping[Sensitivity, "CoarseToFine"] = weakref.WeakKeyDictionary()


def coarse_search(manifold: ManifoldModel) -> "CoarseGrid | CoarseToFine":
    """The manifold's cached source of starts: its grid, or a pyramid if no grid can cover it."""
    sensitivity = Sensitivity.of(manifold)
    if sensitivity.fits_full_grid or not has_pyramid(manifold):
        return CoarseGrid.of(manifold)
    if sensitivity not in _cache:
        _cache[sensitivity] = CoarseToFine(manifold)
    return _cache[sensitivity]


class CoarseToFine:
    """Takes the place of a ``CoarseGrid``, and has the same methods."""

    def __init__(self, manifold: ManifoldModel) -> None:
        self._domain = manifold.domain
        self.length_scale = Sensitivity.of(manifold).length_scale
        self._levels = make_pyramid(manifold)
        coarsest = self._levels[0]
        count = max_grid_size(coarsest.model, _TEMPLATES)
        params = coarsest.model.domain.quasi_random(count, seed=0)
        self._index = build_index(coarsest.model, coarsest.templates(params))
        self._params = params * coarsest.units

    def nearest(self, rows: Tensor) -> Tensor:
        """The ``(B, d)`` parameters that fit each row best on the finest level."""
        return self._search(rows, _STARTS, self._levels)[0][:, 0]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates that survive every level: their parameters, and the row of each."""
        params, is_alive = self._search(rows, _STARTS, self._levels)
        row_indices, ranks = is_alive.nonzero().unbind(1)
        return params[row_indices, ranks], row_indices

    def restarts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Other ``starts``, from more templates and without refinement on the coarsest level.

        That level's blur hides a fine texture, and may lead every start to a wrong period of it.
        """
        params, is_alive = self._search(rows, _RESTARTS, self._levels[1:] or self._levels)
        row_indices, ranks = is_alive.nonzero().unbind(1)
        return params[row_indices, ranks], row_indices

    def _search(self, rows: Tensor, count: int, levels: list[Level]) -> list[Tensor]:
        """``(B, k, d)`` candidates from ``count`` templates, best first, and which are alive."""
        count = min(count, len(self._params))
        limits = [_MAX_CANDIDATES] * len(levels)
        if len(levels) > 1:
            limits[0] = _MAX_FIRST_CANDIDATES

        def search_chunk(chunk: Tensor) -> tuple[Tensor, Tensor]:
            params = self._params[self._index.search(self._levels[0].downsample(chunk), count)[1]]
            is_alive = torch.ones_like(params[..., 0], dtype=torch.bool)
            for level, limit in zip(levels, limits, strict=True):
                params, costs = _refine(level, chunk, params / level.units, is_alive)
                params, is_alive = _prune(level, params, costs, limit)
                params = params * level.units
            return self._domain.wrap(params), is_alive

        values = max(
            count * levels[0].model.length, _MAX_FIRST_CANDIDATES * levels[-1].model.length
        )
        values += count**2 * len(self._domain)
        parts = chunking.chunks(len(rows), values, rows.device, _CHUNK_VALUES)
        return chunking.concat_fields(search_chunk(rows[part]) for part in parts)


def _refine(level: Level, rows: Tensor, params: Tensor, is_alive: Tensor) -> tuple[Tensor, Tensor]:
    """Refine each living candidate on its own, in place. The others get an infinite cost."""
    row_indices, ranks = is_alive.nonzero().unbind(1)
    poses = level.model.domain.wrap(params[row_indices, ranks])
    small = level.downsample(rows)[row_indices]
    passes = _FIELD_PASSES if level.is_field else 1
    for _ in range(passes):
        targets = level.targets(small, poses)
        found = refine_params(level.model, targets, poses, iterations=_ITERATIONS // passes)
        poses = found.params
    costs = torch.full_like(params[..., 0], math.inf)
    params[row_indices, ranks], costs[row_indices, ranks] = poses, found.cost
    return params, costs


def _prune(level: Level, params: Tensor, costs: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Each row's best ``limit`` distinct candidates, in order, and which of them could win."""
    costs, order = costs.sort(dim=1, stable=True)
    params = params.take_along_dim(order[..., None], dim=1)
    offsets = level.model.domain.difference(params[:, :, None], params[:, None])
    distances = (offsets / Sensitivity.of(level.model).length_scale).norm(dim=3)
    is_duplicate = (distances < _DUPLICATE_DISTANCE).tril(-1).any(2)
    is_dropped = is_duplicate | (costs > _MAX_COST_RATIO * costs[:, :1] + _COST_SLACK)
    kept = is_dropped.byte().argsort(dim=1, stable=True)[:, :limit]
    return params.take_along_dim(kept[..., None], dim=1), ~is_dropped.take_along_dim(kept, dim=1)
