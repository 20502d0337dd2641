"""Dynamic Manifold Discretization: CMD that also moves samples between regions and manifolds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.paper.cmd import SWEEPS, line_steps, optimize_sample, sweep
from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.table import MEASURE, Sample, Table
from manitorch.fitting.state.worth import best_represented

_NEIGHBOURS = 2  # samples round each end of a transfer that then adapt to it
_PATIENCE = 6  # undone transfers that end a sweep's attempts


def dmd(table: Table, pinned: bool, run: Run) -> Outcome:
    """Follow each CMD sweep with transfers. If counts are ``pinned``, they stay within a class."""
    errors, reason = [table.error()], ITERATION_LIMIT
    for _ in run.iterations("dmd", SWEEPS):
        tried, undone = sweep(table, run), 0
        while undone < _PATIENCE and (poor := _poorly_represented(table, tried)) is not None:
            tried.add(poor)
            donors = _donors(table, poor, pinned)
            if not donors:
                continue
            trial = transferred(table, donors[undone % len(donors)], poor)
            undone += trial is table
            table = trial
        errors.append(table.error())
        if errors[-1] == errors[-2]:
            reason = CONVERGED
            break
    return Outcome(table.params, errors, MEASURE, reason, table.signals.count)


def transferred(table: Table, donor: Sample, poor: Sample) -> Table:
    """A table with ``donor`` moved to the Theta of ``poor``, or ``table`` if that is no better."""
    here = table.params[poor.label][poor.place]
    place = table.signals.projected_centroids(poor.label, table.regions(poor)[:1], here)[0]
    trial, vacated = table.copy(), table.params[donor.label][donor.place]
    trial.add(poor.label, place, table.signals.distances_at(poor.label, place[None])[0])
    trial.delete(donor)
    # The new sample is the nearest to its own place, and so is among these.
    around_new = _neighbours(trial, poor.label, place, _NEIGHBOURS + 1)
    around_old = _neighbours(trial, donor.label, vacated, _NEIGHBOURS)
    steps = line_steps(trial)
    for sample in dict.fromkeys([*around_new, *around_old]):
        optimize_sample(trial, sample, steps)
    return trial if trial.mistakes() < table.mistakes() else table


def _poorly_represented(table: Table, excluded: set[Sample]) -> Sample | None:
    """The sample with the largest Theta, of those above average that CMD did not improve."""
    sizes = table.theta_sizes().tolist()
    average = sum(sizes) / len(sizes)
    pairs = zip(table.samples(), sizes, strict=True)
    poor = {sample: size for sample, size in pairs if size > average and sample not in excluded}
    return max(poor, key=poor.__getitem__, default=None)


def _donors(table: Table, poor: Sample, pinned: bool) -> Sequence[Sample]:
    floors = [len(own) if pinned else 1 for own in table.params]
    floors[poor.label] = 1
    spare = [table.sample_at(p) for p in best_represented(table, floors)[: _PATIENCE + 1]]
    return [sample for sample in spare if sample != poor]


def _neighbours(table: Table, label: int, params: Tensor, count: int) -> list[Sample]:
    manifold = table.signals.manifolds[label]
    points = manifold.points(torch.cat([params[None], table.params[label]]))
    gaps = (manifold.metric.align_phase(points[1:], points[0]) - points[0]).norm(dim=1)
    places = table.ranks.share(gaps).argsort(stable=True)[:count]
    return [Sample(label, place) for place in places.tolist()]
