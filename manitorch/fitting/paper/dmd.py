"""Dynamic Manifold Discretization: CMD that also moves templates between regions and manifolds."""

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import MEASURE, DistanceTable, TemplateId
from manitorch.fitting.context import CONVERGED, ITERATION_LIMIT, FitContext, FitResult
from manitorch.fitting.paper.cmd import (
    MAX_ITERATIONS,
    line_steps,
    optimize_each_template,
    optimize_template,
)
from manitorch.fitting.paper.deletion import deletion_order

_NEIGHBOURS = 2  # templates around each end of a transfer that then adapt to it
_MAX_UNDONE = 6  # undone transfers that end an iteration's attempts


def dmd(table: DistanceTable, fixed_counts: bool, context: FitContext) -> FitResult:
    """Follow each CMD iteration with transfers. With ``fixed_counts``, they stay within a class."""
    errors = [table.error()]
    reason = ITERATION_LIMIT
    for _ in context.iterations("dmd", MAX_ITERATIONS):
        tried = optimize_each_template(table, context)
        undone = 0
        while undone < _MAX_UNDONE and (poor := _poorly_represented(table, tried)) is not None:
            tried.add(poor)
            donors = _donors(table, poor, fixed_counts)
            if not donors:
                continue
            trial = try_transfer(table, donors[undone % len(donors)], poor)
            if trial is table:
                undone += 1
            table = trial
        errors.append(table.error())
        if errors[-1] == errors[-2]:
            reason = CONVERGED
            break
    return FitResult(table.params, errors, MEASURE, reason, table.signals.count)


def try_transfer(table: DistanceTable, donor: TemplateId, poor: TemplateId) -> DistanceTable:
    """A table with ``donor`` moved to the Theta of ``poor``, or ``table`` if that is no better."""
    poor_params = table.params[poor.label][poor.number]
    theta = table.regions(poor)[:1]
    centroid = table.signals.projected_centroids(poor.label, theta, poor_params)[0]
    trial = table.copy()
    vacated = table.params[donor.label][donor.number]
    trial.add(poor.label, centroid, table.signals.distances_at(poor.label, centroid[None])[0])
    trial.delete(donor)
    # The new template is the nearest to the centroid, and so is among these.
    around_new = _neighbours(trial, poor.label, centroid, _NEIGHBOURS + 1)
    around_old = _neighbours(trial, donor.label, vacated, _NEIGHBOURS)
    steps = line_steps(trial)
    for template in dict.fromkeys([*around_new, *around_old]):
        optimize_template(trial, template, steps)
    return trial if trial.mistakes() < table.mistakes() else table


def _poorly_represented(table: DistanceTable, excluded: set[TemplateId]) -> TemplateId | None:
    """The template with the largest Theta, of those above average that CMD did not improve."""
    sizes = table.theta_sizes().tolist()
    average = sum(sizes) / len(sizes)
    pairs = zip(table.templates(), sizes, strict=True)
    poor = {
        template: size for template, size in pairs if size > average and template not in excluded
    }
    return max(poor, key=poor.__getitem__, default=None)


def _donors(table: DistanceTable, poor: TemplateId, fixed_counts: bool) -> list[TemplateId]:
    min_counts = [len(params) if fixed_counts else 1 for params in table.params]
    min_counts[poor.label] = 1
    spare = deletion_order(table, min_counts)[: _MAX_UNDONE + 1]
    return [template for template in spare if template != poor]


def _neighbours(table: DistanceTable, label: int, params: Tensor, count: int) -> list[TemplateId]:
    manifold = table.signals.manifolds[label]
    points = manifold.points(torch.cat([params[None], table.params[label]]))
    gaps = (manifold.metric.align_phase(points[1:], points[0]) - points[0]).norm(dim=1)
    cells = table.ranks.broadcast(gaps).argsort(stable=True)[:count]
    return [TemplateId(label, cell) for cell in cells.tolist()]
