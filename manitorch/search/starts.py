"""Projection from a bank's own templates, where they are fine enough to replace the coarse grid.

The descent starts from the nearest template. Another of the nearest few gets a start of its own
only if a better point could hide beside it, and the way from it to the point that was found does
not simply lead down.
"""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.grid import Sensitivity
from manitorch.search.nearest import TemplateIndex
from manitorch.search.projection import project_rows
from manitorch.search.refinement import refine_params

# When a bank is fine enough: it is not far smaller than the grid, and finds known points again.
_LEAST_SHARE, _LEAST_TEMPLATES = 1 / 4, 256
_PROBES = 128
_FOUND = 0.3  # of the gap; a descent that ends farther from its probe has lost it

# Which templates get a start.
_SHORTLIST = 16  # enough to hold the neighbours of the best few
_CAUTION = 1.5  # on what the gap alone would hide
_DEVIATIONS = 3  # of what white noise adds to that


class TemplateStarts:
    """The templates of one class at their ``params``, as starts for the length of one call."""

    def __init__(
        self, manifold: ManifoldModel, index: TemplateIndex, params: Tensor, on_manifold: bool
    ) -> None:
        self._manifold, self._index, self._params = manifold, index, params
        # How far a point of the manifold may lie from all templates; None if they are too coarse.
        self._gap: float | None = None
        if on_manifold and len(params) >= _LEAST_TEMPLATES:
            survey = Sensitivity.of(manifold)
            if index not in survey.gaps:
                survey.gaps[index] = self._gap_if_fine(survey)
            self._gap = survey.gaps[index]

    def shortlist(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The ``TemplateIndex.search`` that ``projected`` needs."""
        return self._index.search(rows, 1 if self._gap is None else _SHORTLIST)

    def projected(
        self, targets: Tensor, chosen: Tensor | slice, squared: Tensor, near: Tensor
    ) -> Tensor:
        """The parameters of prepared targets, which are the rows ``chosen`` of a ``shortlist``."""
        if self._gap is None:
            return project_rows(self._manifold, targets, self._params[near[chosen, 0]]).params
        return self._descended(targets, squared[chosen], near[chosen], self._gap)[0]

    def _gap_if_fine(self, survey: Sensitivity) -> float | None:
        if len(self._params) < _LEAST_SHARE * survey.size:
            return None
        # Not the seed of any fit, whose draws might be the templates themselves.
        generator = torch.Generator().manual_seed(2**31 - 1)
        probes = self._manifold.points(self._manifold.domain.sample(_PROBES, generator))
        squared, near = self._index.search(probes, _SHORTLIST)
        gap = float(squared[:, 0].max().sqrt())
        worst = float(self._descended(probes, squared, near, gap)[1].max())
        return gap if worst <= (_FOUND * gap) ** 2 else None

    def _descended(
        self, targets: Tensor, squared: Tensor, near: Tensor, gap: float
    ) -> tuple[Tensor, Tensor]:
        """Each target's best parameters and their squared distance."""
        manifold, domain = self._manifold, self._manifold.domain
        ends, costs, _ = refine_params(manifold, targets, self._params[near[:, 0]], faint=True)
        owners, ranks = self._rivals(ends, costs, squared[:, 1:], near[:, 1:], gap)
        if not len(owners):
            return ends, costs
        rivals, heights = self._params[near[owners, ranks + 1]], squared[owners, ranks + 1]
        halfway = domain.apply_step(rivals, domain.difference(ends[owners], rivals) / 2)
        measure, parts = manifold.metric.distance, manifold.chunks(len(owners))
        between = (measure(targets[owners[p]], manifold.points(halfway[p])) for p in parts)
        middles = chunking.concat_stream(between).square()
        if not len(parted := ((middles > heights) | (middles < costs[owners])).nonzero()[:, 0]):
            return ends, costs
        doubted, owners = owners[parted].unique_consecutive(return_inverse=True)
        # The point that was found competes too, so that hopeless starts are dropped early.
        starts = torch.cat([ends[doubted], rivals[parted]])
        owners = torch.cat([torch.arange(len(doubted), device=owners.device), owners])
        ends[doubted], costs[doubted], _ = refine_params(
            manifold, targets[doubted], starts, owners, faint=True
        )
        return ends, costs

    def _rivals(
        self, ends: Tensor, costs: Tensor, squared: Tensor, near: Tensor, gap: float
    ) -> tuple[Tensor, Tensor]:
        """The rows and columns of the templates beside which a point could beat ``ends``."""
        manifold, templates = self._manifold, self._index.templates
        noise = 2 * _DEVIATIONS * (costs.clamp_min(0) / manifold.length).sqrt()
        # Only the part of a unit signal that the manifold explains is lost across a gap.
        explained = (1 - costs / 2).clamp_min(0) ** (manifold.metric.mode != "none")
        # A twin's template may lie beyond the probes' gap, but not where all signals do.
        reach = Sensitivity.of(manifold).signal_spread.clamp(gap, _CAUTION * gap)
        slack = _CAUTION * gap * reach * explained + gap * noise
        owners, ranks = (squared < (costs + slack)[:, None]).nonzero().unbind(1)
        points, indices = manifold.points(ends), near[owners, ranks]
        parts = chunking.chunks(len(owners), manifold.length, manifold.device)
        measure = manifold.metric.distance
        apart = chunking.concat_stream(
            measure(points[owners[p]], templates[indices[p]]) for p in parts
        )
        # A far template counts if it is nearer to the signal than the point found accounts for.
        lead = costs[owners] + explained[owners] * apart.square() - squared[owners, ranks]
        least = torch.minimum(noise[owners] * apart, explained[owners] * apart.square() / 4)
        kept = ((apart <= reach) | (lead > least)).nonzero()[:, 0]
        return owners[kept], ranks[kept]
