"""The coarse stage of projection: a dense grid of poses that finds the basins worth refining."""

import math
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.domain import PROBES, BaseDomain
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex, build_index

# The density of the grid.
_SPACING = 0.6  # distance between neighbouring points, as a fraction of the signal spread
_MIN_AXIS_POINTS = 4  # along an axis that affects the signal; fewer could miss a basin
# A grid this small costs nothing, and guards against an underestimated derivative.
_MIN_POINTS = 256
_MAX_POINTS = 2**14  # so that it is quick to build
_MAX_VALUES = 2**27  # so that it is small to keep

_NEGLIGIBLE_DISTANCE = 1e-3  # as a fraction of the signal spread

# The choice of starting points.
SHORTLIST_LENGTH = 16  # enough to hold the neighbours of the best few points
NEIGHBOUR_SPACINGS = 1.5  # points that are nearer along every axis are neighbours
MAX_BASINS = 4  # a pattern's near symmetries rarely give more

# Keyed by the user's module, and also by each call's model, so that a call checks its entry once.
_cache: MutableMapping[object, "Sensitivity"] = weakref.WeakKeyDictionary()


def probe_speeds(manifold: ManifoldModel) -> tuple[Tensor, Tensor]:
    """Points from all over the domain, and the upper quartile of their speeds along each axis.

    A speed is the norm of the signal's derivative in one parameter.
    """
    points, tangents = manifold.points_and_tangents(manifold.domain.quasi_random(PROBES))
    return points, torch.linalg.vector_norm(tangents, dim=2).quantile(0.75, dim=0)


def max_grid_size(manifold: ManifoldModel, max_points: int) -> int:
    """``max_points``, or fewer if so many would take too much memory."""
    return max(min(max_points, _MAX_VALUES // manifold.length), SHORTLIST_LENGTH)


class Sensitivity:
    """How fast a manifold's signals change, and so how many points its coarse grid needs.

    Attributes:
        signal_spread: the root-mean-square distance of the signals from their mean.
        negligible_cost: a squared distance so small that no other pose could clearly beat it.
        length_scale: ``(d,)`` steps that move a signal by about ``signal_spread``.
        counts: the points that a full grid needs along each axis.
        spacing: the ``(d,)`` steps between them.
        size: the points of the grid, within the limits on its size.
        fits_full_grid: whether those limits allow all of ``counts``.
        grid, covering_radii: caches of ``CoarseGrid`` and ``TemplateStarts``, which become stale
            when this object does.
    """

    def __init__(self, manifold: ManifoldModel) -> None:
        require_repeatable(manifold)
        domain = manifold.domain
        self._fingerprint = manifold.fingerprint()
        points, speeds = probe_speeds(manifold)
        points = manifold.metric.align_phase(points, points[:1])
        self.signal_spread = spread = (points - points.mean(0)).square().sum(1).mean().sqrt()
        rounding = manifold.rounding_eps * torch.finfo(points.dtype).eps * points.norm(dim=1).max()
        self.negligible_cost = (_NEGLIGIBLE_DISTANCE * spread + rounding).square()
        self.length_scale = (spread / speeds).nan_to_num(math.inf).minimum(domain.side_lengths)

        steps = (speeds * domain.side_lengths / (_SPACING * spread)).nan_to_num(1, 1).tolist()
        counts = [max(math.ceil(n), _MIN_AXIS_POINTS if n > 0.1 else 1) for n in steps]
        shortfall = _MIN_POINTS / domain.volume_fraction / math.prod(counts)
        for axis in domain.free_axes:
            counts[axis] = round(counts[axis] * max(1.0, shortfall ** (1 / len(domain.free_axes))))
        self.counts = counts
        axes = zip(domain.side_lengths, self.counts, strict=True)
        self.spacing = torch.stack([side / count for side, count in axes])
        needed = math.ceil(math.prod(self.counts) * domain.volume_fraction)
        limit = max_grid_size(manifold, _MAX_POINTS)
        self.size = min(needed, limit)
        self.fits_full_grid = needed <= limit

        self.grid: CoarseGrid | None = None
        self.covering_radii: MutableMapping[TemplateIndex, float | None]
        self.covering_radii = weakref.WeakKeyDictionary()

    @classmethod
    def of(cls, manifold: ManifoldModel) -> "Sensitivity":
        """The cached value, measured again if the manifold was trained, edited or moved since."""
        if manifold not in _cache:
            sensitivity = _cache.get(manifold.definition.module)
            if sensitivity is None or not sensitivity.is_current(manifold):
                sensitivity = _cache[manifold.definition.module] = cls(manifold)
            _cache[manifold] = sensitivity
        return _cache[manifold]

    def is_current(self, manifold: ManifoldModel) -> bool:
        """Whether the manifold still gives the signals that were measured."""
        old, new = self._fingerprint, manifold.fingerprint()
        if (old.device, old.dtype, old.shape) != (new.device, new.dtype, new.shape):
            return False
        if manifold.is_builtin:
            return torch.equal(old, new)
        return bool((old - new).abs().max() <= 1e-6 * old.abs().max())


def grid_params(domain: BaseDomain, sensitivity: Sensitivity) -> Tensor:
    """The parameters of the coarse grid, or of a low-discrepancy set where that is better."""
    # In many dimensions, a grid within the size limit would have two or three points an axis.
    params = domain.grid(sensitivity.counts) if sensitivity.fits_full_grid else None
    # A narrow feasible region can also fall between the rows of a grid.
    if params is None or 2 * len(params) < sensitivity.size:
        return domain.quasi_random(sensitivity.size)
    return params


class CoarseGrid:
    """Manifold points, about equally far apart in signal space along each parameter."""

    def __init__(self, manifold: ManifoldModel, sensitivity: Sensitivity) -> None:
        self._domain = manifold.domain
        self.params = params = grid_params(manifold.domain, sensitivity)
        self.length_scale = sensitivity.length_scale
        self._spacing = sensitivity.spacing
        self._max_starts = MAX_BASINS if sensitivity.fits_full_grid else SHORTLIST_LENGTH
        self._index = build_index(manifold, manifold.points(params))
        self._k = k = min(SHORTLIST_LENGTH, len(params))
        self._ranks_before = params.new_ones(1 + k, 1 + k, dtype=torch.bool).tril(-1)

    @classmethod
    def of(cls, manifold: ManifoldModel) -> "CoarseGrid":
        """The manifold's cached grid."""
        sensitivity = Sensitivity.of(manifold)
        sensitivity.grid = sensitivity.grid or cls(manifold, sensitivity)
        return sensitivity.grid

    def nearest(self, rows: Tensor) -> Tensor:
        """The ``(B, d)`` parameters of the nearest point in each row's shortlist."""
        return self.params[self._index.shortlist(rows, self._k)[:, 0]]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One start in each of the best few basins: their parameters, and the row of each.

        This is non-maximum suppression of each row's shortlist, among neighbours on the grid.
        """
        shortlist = self.params[self._index.shortlist(rows, self._k)]

        def has_better_neighbour(part: slice) -> Tensor:
            # With the rows innermost in memory, every operation runs along a long axis.
            params = shortlist[part].permute(1, 2, 0).contiguous().mT
            offsets = self._domain.difference(params[:, None], params).abs_().div_(self._spacing)
            return ((offsets.amax(3) < NEIGHBOUR_SPACINGS) & self._ranks_before[..., None]).any(1).T

        parts = chunking.chunks(
            len(rows), self._ranks_before.numel() * len(self._domain), rows.device
        )
        is_minimum = ~chunking.concat_stream(map(has_better_neighbour, parts))
        is_start = is_minimum & (is_minimum.cumsum(1) <= self._max_starts)
        row_indices, ranks = is_start.nonzero().unbind(1)
        return shortlist[row_indices, ranks], row_indices
