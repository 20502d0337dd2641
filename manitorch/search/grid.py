"""The coarse stage of projection: a dense grid that says which basins are worth refining."""

import math
import weakref

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.contract import require_repeatable
from manitorch.manifolds.embedding import Embedding
from manitorch.search.nearest import index_of

_SPACING = 0.6  # between neighbouring points, as a share of the spread of the signals
_MIN_COUNT = 4  # along an axis that matters at all
_MIN_POINTS = 256
_MAX_POINTS = 2**14
_MAX_VALUES = 2**27
_SPEED_PROBES = 64
_STALENESS_PROBES = 8
_BASINS = 4
_SHORTLIST = 16

_grids: "weakref.WeakKeyDictionary[object, CoarseGrid]" = weakref.WeakKeyDictionary()


def parameter_speeds(manifold: Embedding) -> Tensor:
    """How fast the signal changes along each parameter, in a brisk part of the domain."""
    tangents = manifold.jacobian(manifold.domain.spread(_SPEED_PROBES))
    return torch.linalg.vector_norm(tangents, dim=2).quantile(0.75, dim=0)


class CoarseGrid:
    """Embedding points, about equally far apart in signal space along each parameter."""

    def __init__(self, manifold: Embedding) -> None:
        require_repeatable(manifold)
        self._domain = domain = manifold.domain
        self._fingerprint = _fingerprint(manifold)
        speeds = parameter_speeds(manifold)
        probes = manifold.points(domain.spread(_SPEED_PROBES))
        spread = (probes - probes.mean(0)).square().sum(1).mean().sqrt()
        # The change of each parameter that moves a signal about as far as signals lie apart.
        self.reach = (spread / speeds).nan_to_num(math.inf).minimum(domain.width)
        steps = (speeds * domain.width / (_SPACING * spread)).nan_to_num(1, 1).tolist()
        counts = [max(math.ceil(n), _MIN_COUNT if n > 0.1 else 1) for n in steps]
        finer = max(1.0, (_MIN_POINTS / math.prod(counts)) ** (1 / len(counts)))
        counts = [round(count * finer) for count in counts]
        limit = max(min(_MAX_POINTS, _MAX_VALUES // manifold.length), _SHORTLIST)
        # A lattice within the limit would have two or three points an axis in many dimensions.
        complete = math.prod(counts) <= limit
        self.params = domain.grid(counts) if complete else domain.spread(limit)
        self._cell = domain.width / domain.width.new_tensor(counts)
        self._basins = _BASINS if complete else _SHORTLIST
        self._index = index_of(manifold, manifold.points(self.params))

    @classmethod
    def of(cls, manifold: Embedding) -> "CoarseGrid":
        """The manifold's grid, rebuilt if it has been trained, edited or moved since."""
        grid = _grids.get(manifold.definition.module)
        if grid is None or not grid.describes(manifold):
            grid = _grids[manifold.definition.module] = cls(manifold)
        return grid

    def describes(self, manifold: Embedding) -> bool:
        """Whether the manifold still gives the signals that the grid was built from."""
        old, new = self._fingerprint, _fingerprint(manifold)
        same_kind = (old.device, old.dtype, old.shape) == (new.device, new.dtype, new.shape)
        return same_kind and bool((old - new).abs().max() <= 1e-6 * old.abs().max())

    def nearest(self, rows: Tensor) -> Tensor:
        """The ``(B, d)`` parameters of each row's nearest grid point."""
        return self.params[self._index.nearest(rows)[1]]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One start in each of the best few basins: their parameters, and the row of each."""
        shortlist = self.params[self._index.shortlist(rows, min(_SHORTLIST, len(self.params)))]
        k, summits = shortlist.shape[1], []
        for part in chunking.chunks(len(rows), k * k * len(self._cell), rows.device):
            # With the rows innermost in memory, every operation runs along a long axis.
            near = shortlist[part].permute(1, 2, 0).contiguous().mT
            gaps = self._domain.difference(near[:, None], near).abs_().div_(self._cell).amax(3)
            better = torch.ones(k, k, dtype=torch.bool, device=rows.device).tril(-1)
            summits.append(~((gaps < 1.5) & better[..., None]).any(1).T)  # none lies next to it
        summit = chunking.joined(summits)
        owners, ranks = (summit & (summit.cumsum(1) <= self._basins)).nonzero().unbind(1)
        return shortlist[owners, ranks], owners


def _fingerprint(manifold: Embedding) -> Tensor:
    # Rendering sees every cause of change; version counters miss closures and ``.data``.
    return manifold.points(manifold.domain.spread(_STALENESS_PROBES))
