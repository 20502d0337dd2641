"""The state of Lloyd's iteration: centres, the signals in their cells, and how centres move."""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.cell_means import CellMeans
from manitorch.fitting.placement.losses import Loss
from manitorch.fitting.placement.neighbours import PROBES, NeighbourGraph
from manitorch.fitting.placement.signals import ProjectedSignals
from manitorch.search.refinement import gauss_newton_step

_MIN_GRAPH_SIZE = 128  # centres, and twice the length of a row; for fewer, exact search is faster
_MAX_CURVATURE_FACTOR = 5
# A signal this many times farther from the medoid than is usual in its cell is an outlier.
_MAX_STEP_RATIO = 2.5


class VoronoiCells:
    """Centres in signal space, on the manifold or off it, with one batch of signals assigned.

    Attributes:
        centres, params: ``(N, n)`` centres, and the parameters that each last had.
        tangents: the ``(N, d, n)`` tangents at the centres, once these are kept on the manifold.
        batch, errors: the slice of the signals last assigned, and their registration errors.
    """

    def __init__(self, signals: ProjectedSignals, params: Tensor) -> None:
        self._signals = signals
        self._manifold = signals.manifold
        self.domain = signals.manifold.domain
        self.params = params
        self.centres = signals.manifold.points(params)
        self.tangents: Tensor | None = None
        self._has_left_manifold = False
        self._nearest = params.new_zeros(len(signals), dtype=torch.long)
        self._assigned = 0  # the signals before this one have been given a cell
        self._graph: NeighbourGraph | None = None

    def __len__(self) -> int:
        return len(self.centres)

    def assign(self, batch: slice, improve_graph: bool = False) -> None:
        """Put each signal of a batch in the cell of its nearest centre."""
        self.batch = batch
        signals = self._signals[batch]
        if len(self) <= max(2 * self._manifold.length, _MIN_GRAPH_SIZE):
            self.errors, self._nearest[batch] = signals.match(self.centres)
        else:
            self._graph = graph = self._graph or NeighbourGraph(self._manifold, self.centres)
            graph.centres = self.centres
            if improve_graph:
                graph.improve()
            if self._assigned < batch.stop:
                new = slice(self._assigned, batch.stop)
                self._nearest[new] = graph.search(self._signals.rows[new])
            distances, self._nearest[batch] = graph.hop(signals.rows, self._nearest[batch])
            self.errors = signals.errors(self.centres, self._nearest[batch], distances)
        self._assigned = max(self._assigned, batch.stop)

    def split(self, count: int, loss: Loss) -> None:
        """Make centres of ``count`` signals, shared out among the cells by their loss."""
        parents, order = self._nearest[self.batch].sort(stable=True)
        costs = loss.costs(self.errors, loss.value(self.errors))
        picks = _systematic_sample(costs[order], count).to(order.device)
        chosen = order[picks]
        self.params = torch.cat([self.params, self._signals.params[chosen]])
        self.centres = torch.cat([self.centres, self._signals.points[chosen]])
        self._nearest[chosen] = torch.arange(len(self) - count, len(self), device=chosen.device)
        if self._graph is not None:
            self._graph.add_children(self.centres, parents[picks])
            probes = self._signals.rows[:PROBES]
            if self._graph.misses_many(probes, self._graph.hop(probes, self._nearest[:PROBES])[1]):
                self._graph = None
                self._assigned = 0

    def offsets(self, weights: Tensor, centre_weight: float) -> Tensor:
        """From each centre to its cell's weighted mean, less far for a cell of little weight."""
        cells = CellMeans(self.centres, self._manifold.metric)
        cells.add(self._signals.points[self.batch], self._nearest[self.batch], weights)
        shrinkage = cells.weights / (cells.weights + centre_weight * cells.weights.mean())
        return (cells.means() - self.centres).mul_(shrinkage.nan_to_num_(0)[:, None])

    def move_freely(self, offsets: Tensor) -> None:
        """Move the centres in signal space, off the manifold."""
        self.centres = self.centres + offsets
        self._has_left_manifold = True
        if self._manifold.metric.unit_norm:
            # The mean of dissimilar signals lies near zero, where it would attract all outliers.
            norms = self.centres.norm(dim=1, keepdim=True)
            signal_norms = self._signals.points[self.batch].norm(dim=1, keepdim=True)
            factors = CellMeans(norms).add(signal_norms, self._nearest[self.batch]).means() / norms
            self.centres.mul_(factors.nan_to_num_(1, 1))

    def move_on_manifold(self, params: Tensor, update_tangents: bool = True) -> None:
        """Render the centres at these parameters."""
        self.params = params
        if update_tangents:
            self.centres, self.tangents = self._manifold.points_and_tangents(params)
        else:
            points = self._manifold.points(params)
            self.centres = self._manifold.metric.align_phase(points, self.centres)

    def param_steps(self, offsets: Tensor, cells: Tensor | slice = slice(None)) -> Tensor:
        """The Gauss-Newton steps that move the centres of these cells by about ``offsets``."""
        assert self.tangents is not None
        return gauss_newton_step(self.domain, self.params[cells], -offsets, self.tangents[cells])

    def curvature_factor(self, weights: Tensor) -> float:
        """How much longer steps must be, since tangents see only a part of a curved cell."""
        assert self.tangents is not None
        nearest = self._nearest[self.batch][:PROBES]
        points = self._signals.points[self.batch][:PROBES]
        gaps = self._manifold.metric.align_to_templates(points, self.centres, nearest)
        gaps = gaps - self.centres[nearest]
        visible = (self.param_steps(gaps, nearest)[..., None] * self.tangents[nearest]).sum(1)
        whole, part = ((weights[:PROBES] * gap.square().sum(1)).sum() for gap in (gaps, visible))
        return float((whole / part).nan_to_num(1, 1).clamp_max(_MAX_CURVATURE_FACTOR))

    def centre_params(self, loss: Loss) -> Tensor:
        """The parameters of each centre: the weighted mean of its cell's, or else its medoid's."""
        if not self._has_left_manifold:
            return self.params
        errors = self.errors
        nearest = self._nearest[self.batch]
        params = self._signals.params[self.batch]
        min_errors = errors.new_full((len(self),), torch.inf).scatter_reduce_(
            0, nearest, errors, "amin"
        )
        indices = torch.arange(len(nearest), device=nearest.device) * (
            errors == min_errors[nearest]
        )
        medoids = nearest.new_zeros(len(self)).scatter_reduce_(0, nearest, indices, "amax")
        medoids = torch.where(min_errors.isfinite()[:, None], params[medoids], self.params)

        parts = chunking.row_chunks(self._signals.points[self.batch], chunking.BATCH_VALUES)
        steps = torch.cat([self.domain.difference(params[p], medoids[nearest[p]]) for p in parts])
        # A signal far beyond its cell's geometric mean step is at a symmetric pose, and left out.
        lengths = (steps / self.domain.side_lengths).norm(dim=1, keepdim=True)
        log_lengths = CellMeans(lengths.new_zeros(len(self), 1))
        log_lengths.add(lengths.log().nan_to_num(0, 0, 0), nearest, lengths[:, 0].sign())
        is_near = lengths <= _MAX_STEP_RATIO * log_lengths.means().exp()[nearest]
        weights = loss.weights(errors, loss.value(errors), 0) * is_near[:, 0]
        mean_steps = CellMeans(torch.zeros_like(medoids)).add(steps, nearest, weights).means()
        means = self.domain.apply_step(medoids, mean_steps)
        distances = self._manifold.metric.distance(self.centres, self._manifold.points(means))
        return torch.where((distances < min_errors)[:, None], means, medoids)


def _systematic_sample(weights: Tensor, count: int) -> Tensor:
    """``count`` distinct indices on the CPU, evenly spaced along the cumulative weights."""
    cumulative = (weights.cpu().double() + torch.finfo(weights.dtype).tiny).cumsum(0)
    steps = torch.arange(count, device="cpu")
    picks = torch.searchsorted(cumulative, (steps + 0.5) * (cumulative[-1] / count))
    # An index is taken once, and its further picks pass to the next ones.
    return (picks - steps).cummax(0).values.clamp_max(len(weights) - count) + steps
