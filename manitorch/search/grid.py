"""The coarse stage of projection: a dense grid that says which basins are worth refining."""

import math
import weakref

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.domains.box import PROBES
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.embedding import Embedding
from manitorch.search.nearest import index_of

# How dense the grid is.
_SPACING = 0.6  # between neighbouring points, as a share of the spread of the signals
_LEAST_COUNT = 4  # along an axis that matters at all; fewer could straddle a basin
_LEAST_POINTS = 256  # so few cost nothing, and guard against a misjudged speed
_MOST_POINTS, _MOST_VALUES = 2**14, 2**27  # what is quick to build and small to keep

# How many of its points start a descent.
_SHORTLIST = 16  # enough to hold the neighbours of the best few
_BASINS = 4  # a pattern's near symmetries rarely give more


_by_module: "weakref.WeakKeyDictionary[object, CoarseGrid]" = weakref.WeakKeyDictionary()
_by_call: "weakref.WeakKeyDictionary[Embedding, CoarseGrid]" = weakref.WeakKeyDictionary()


def parameter_speeds(manifold: Embedding) -> Tensor:
    """How fast the signal changes along each parameter, in a brisk part of the domain."""
    return _brisk(manifold.tangents(manifold.domain.spread(PROBES))[1])


class CoarseGrid:
    """Manifold points, about equally far apart in signal space along each parameter."""

    def __init__(self, manifold: Embedding) -> None:
        require_repeatable(manifold)
        self._domain = domain = manifold.domain
        self._fingerprint = manifold.fingerprint()
        probes, tangents = manifold.tangents(domain.spread(PROBES))
        speeds, width = _brisk(tangents), domain.width
        spread = (probes - probes.mean(0)).square().sum(1).mean().sqrt()
        # The change of each parameter that moves a signal about as far as signals lie apart.
        self.reach = (spread / speeds).nan_to_num(math.inf).minimum(width)
        steps = (speeds * width / (_SPACING * spread)).nan_to_num(1, 1).tolist()
        counts = [max(math.ceil(n), _LEAST_COUNT if n > 0.1 else 1) for n in steps]
        finer = max(1.0, (_LEAST_POINTS / math.prod(counts)) ** (1 / len(counts)))
        counts = [round(count * finer) for count in counts]
        limit = max(min(_MOST_POINTS, _MOST_VALUES // manifold.length), _SHORTLIST)
        # A lattice within the limit would have two or three points an axis in many dimensions.
        complete = math.prod(counts) <= limit
        self.params = domain.grid(counts) if complete else domain.spread(limit)
        self._cell = torch.stack([side / count for side, count in zip(width, counts, strict=True)])
        self._basins = _BASINS if complete else _SHORTLIST
        self._index = index_of(manifold, manifold.points(self.params))
        self._listed = min(_SHORTLIST, len(self.params))
        self._better = width.new_ones(1 + self._listed, 1 + self._listed, dtype=torch.bool).tril(-1)

    @classmethod
    def of(cls, manifold: Embedding) -> "CoarseGrid":
        """The manifold's grid, rebuilt if it has been trained, edited or moved since."""
        if manifold not in _by_call:
            grid = _by_module.get(manifold.definition.module)
            if grid is None or not grid.describes(manifold):
                grid = _by_module[manifold.definition.module] = cls(manifold)
            _by_call[manifold] = grid
        return _by_call[manifold]

    def describes(self, manifold: Embedding) -> bool:
        """Whether the manifold still gives the signals that the grid was built from."""
        old, new = self._fingerprint, manifold.fingerprint()
        if (old.device, old.dtype, old.shape) != (new.device, new.dtype, new.shape):
            return False
        if manifold.is_builtin:
            return torch.equal(old, new)
        return bool((old - new).abs().max() <= 1e-6 * old.abs().max())

    def nearest(self, rows: Tensor) -> Tensor:
        """The ``(B, d)`` parameters of the nearest point in each row's shortlist."""
        return self.params[self._index.shortlist(rows, self._listed)[:, 0]]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One start in each of the best few basins: their parameters, and the row of each."""
        shortlist, beaten = self.params[self._index.shortlist(rows, self._listed)], []
        for part in chunking.chunks(len(rows), self._better.numel() * len(self._cell), rows.device):
            # With the rows innermost in memory, every operation runs along a long axis.
            near = shortlist[part].permute(1, 2, 0).contiguous().mT
            gaps = self._domain.difference(near[:, None], near).abs_().div_(self._cell).amax(3)
            beaten.append(((gaps < 1.5) & self._better[..., None]).any(1).T)  # by a neighbour
        summit = ~chunking.joined(beaten)
        owners, ranks = (summit & (summit.cumsum(1) <= self._basins)).nonzero().unbind(1)
        return shortlist[owners, ranks], owners


def _brisk(tangents: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tangents, dim=2).quantile(0.75, dim=0)
