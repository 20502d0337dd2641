"""Manifold Discretization with Simulated Annealing, on the same error as CMD."""

import math

import torch

from manitorch.fitting.state.run import Outcome, Run
from manitorch.fitting.state.table import MEASURE, Table

_SWEEPS = 150
_HOTTEST = 0.02  # as a share of the signals for each sample
_COLDEST = 0.15  # in misclassified signals
_STEPS = (0.03, 1.0)  # of the distance between unrelated signals


def mdsa(table: Table, run: Run) -> Outcome:
    """Try a random move of each sample in turn as the temperature falls; keep the best state."""
    signals, samples = table.signals, list(table.samples())
    mistakes = fewest = table.mistakes()
    best, errors = [own.clone() for own in table.params], [table.error()]
    hottest = max(_HOTTEST * signals.count / len(samples), 2 * _COLDEST)
    sweeps = run.max_iterations or _SWEEPS
    for sweep in run.iterations("mdsa", _SWEEPS):
        temperature = hottest * (_COLDEST / hottest) ** (sweep / max(sweeps - 1, 1))
        # A sample's proposal does not depend on the others, so all are rendered in one batch.
        trials = [_proposals(table, label, run) for label in range(len(table.params))]
        points = [m.points(own) for m, own in zip(signals.manifolds, trials, strict=True)]
        distances = signals.squared_distances(torch.cat(points))
        luck = torch.rand(len(samples), generator=run.generator, device="cpu").tolist()
        for position in run.order(len(samples)).tolist():
            sample = samples[position]
            tried = int(table.mistakes_if_moved(sample, distances[position, None]))
            if luck[position] < math.exp(min(mistakes - tried, 0) / temperature):
                table.move(sample, trials[sample.label][sample.place], distances[position])
                mistakes = tried
                if mistakes < fewest:
                    fewest, best = mistakes, [own.clone() for own in table.params]
        errors.append(fewest / signals.count)
        if not fewest:
            return Outcome(best, errors, MEASURE, "no errors left", signals.count)
    return Outcome(best, errors, MEASURE, "cooled down", signals.count)


def _proposals(table: Table, label: int, run: Run) -> torch.Tensor:
    """Gaussian steps in all parameters, of log-uniform length."""
    params, (short, long) = table.params[label], _STEPS
    lengths = short * (long / short) ** run.uniform(len(params), 1, like=params)
    steps = run.normal(*params.shape, like=params) * lengths * table.signals.grid(label).reach
    return run.ranks.share(table.signals.manifolds[label].domain.wrap(params + steps))
