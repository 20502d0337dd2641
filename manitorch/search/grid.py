"""The coarse stage of projection: a dense grid that says which basins are worth refining."""

import math
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.geometry.domain import PROBES
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.nearest import TemplateIndex, build_index

# How dense the grid is.
_SPACING = 0.6  # between neighbouring points, as a share of the spread of the signals
_LEAST_COUNT = 4  # along an axis that matters at all; fewer could straddle a basin
_LEAST_POINTS = 256  # so few cost nothing, and guard against a misjudged speed
_MOST_POINTS, _MOST_VALUES = 2**14, 2**27  # what is quick to build and small to keep

# How many of its points start a descent.
_SHORTLIST = 16  # enough to hold the neighbours of the best few
_BASINS = 4  # a pattern's near symmetries rarely give more


_cache: "weakref.WeakKeyDictionary[object, Sensitivity]" = weakref.WeakKeyDictionary()


def probe_speeds(manifold: ManifoldModel) -> tuple[Tensor, Tensor]:
    """A few points, and how fast they change along each parameter in a brisk part of the domain."""
    probes, tangents = manifold.tangents(manifold.domain.quasi_random(PROBES))
    return probes, torch.linalg.vector_norm(tangents, dim=2).quantile(0.75, dim=0)


class Sensitivity:
    """How fast a manifold's signals change, and so how many points its coarse grid needs.

    Attributes:
        spread: how far the signals lie from their mean.
        reach: the step along each axis that moves a signal about that far.
        counts, size: the grid's cells along each axis, and its points after any limit.
    """

    def __init__(self, manifold: ManifoldModel) -> None:
        require_repeatable(manifold)
        domain, self._fingerprint = manifold.domain, manifold.fingerprint()
        probes, speeds = probe_speeds(manifold)
        probes = manifold.metric.align_phase(probes, probes[:1])
        self.signal_spread = (probes - probes.mean(0)).square().sum(1).mean().sqrt()
        self.length_scale = (
            (self.signal_spread / speeds).nan_to_num(math.inf).minimum(domain.side_lengths)
        )
        steps = (
            (speeds * domain.side_lengths / (_SPACING * self.signal_spread))
            .nan_to_num(1, 1)
            .tolist()
        )
        counts = [max(math.ceil(n), _LEAST_COUNT if n > 0.1 else 1) for n in steps]
        finer = max(
            1.0, (_LEAST_POINTS / domain.volume_fraction / math.prod(counts)) ** (1 / len(counts))
        )
        self.counts = [round(count * finer) for count in counts]
        limit = max(min(_MOST_POINTS, _MOST_VALUES // manifold.length), _SHORTLIST)
        needed = math.ceil(math.prod(self.counts) * domain.volume_fraction)
        self.size, self.complete = min(needed, limit), needed <= limit
        self.grid: CoarseGrid | None = None
        self.gaps: MutableMapping[TemplateIndex, float | None] = weakref.WeakKeyDictionary()

    @classmethod
    def of(cls, manifold: ManifoldModel) -> "Sensitivity":
        """The manifold's survey, made again if it has been trained, edited or moved since."""
        if manifold not in _cache:
            survey = _cache.get(manifold.definition.module)
            if survey is None or not survey.describes(manifold):
                survey = _cache[manifold.definition.module] = cls(manifold)
            _cache[manifold] = survey
        return _cache[manifold]

    def describes(self, manifold: ManifoldModel) -> bool:
        """Whether the manifold still gives the signals that were surveyed."""
        old, new = self._fingerprint, manifold.fingerprint()
        if (old.device, old.dtype, old.shape) != (new.device, new.dtype, new.shape):
            return False
        if manifold.is_builtin:
            return torch.equal(old, new)
        return bool((old - new).abs().max() <= 1e-6 * old.abs().max())


class CoarseGrid:
    """Manifold points, about equally far apart in signal space along each parameter."""

    def __init__(self, manifold: ManifoldModel, survey: Sensitivity) -> None:
        self._domain = domain = manifold.domain
        self.length_scale, counts = survey.length_scale, survey.counts
        # A lattice within the limit would have two or three points an axis in many dimensions.
        self.params = domain.grid(counts) if survey.complete else domain.quasi_random(survey.size)
        if 2 * len(self.params) < survey.size:  # a thin constraint slips between its rows
            self.params = domain.quasi_random(survey.size)
        self._cell = torch.stack(
            [side / n for side, n in zip(domain.side_lengths, counts, strict=True)]
        )
        self._basins = _BASINS if survey.complete else _SHORTLIST
        self._index = build_index(manifold, manifold.points(self.params))
        self._listed = listed = min(_SHORTLIST, len(self.params))
        self._better = self.length_scale.new_ones(1 + listed, 1 + listed, dtype=torch.bool).tril(-1)

    @classmethod
    def of(cls, manifold: ManifoldModel) -> "CoarseGrid":
        """The manifold's grid, which lasts as long as its survey."""
        survey = Sensitivity.of(manifold)
        survey.grid = survey.grid or cls(manifold, survey)
        return survey.grid

    def nearest(self, rows: Tensor) -> Tensor:
        """The ``(B, d)`` parameters of the nearest point in each row's shortlist."""
        return self.params[self._index.shortlist(rows, self._listed)[:, 0]]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One start in each of the best few basins: their parameters, and the row of each."""
        shortlist = self.params[self._index.shortlist(rows, self._listed)]

        def beaten_by_a_neighbour(part: slice) -> Tensor:
            # With the rows innermost in memory, every operation runs along a long axis.
            near = shortlist[part].permute(1, 2, 0).contiguous().mT
            gaps = self._domain.difference(near[:, None], near).abs_().div_(self._cell).amax(3)
            return ((gaps < 1.5) & self._better[..., None]).any(1).T

        parts = chunking.chunks(len(rows), self._better.numel() * len(self._cell), rows.device)
        summit = ~chunking.concat_stream(map(beaten_by_a_neighbour, parts))
        owners, ranks = (summit & (summit.cumsum(1) <= self._basins)).nonzero().unbind(1)
        return shortlist[owners, ranks], owners
