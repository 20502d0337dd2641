"""Manifold Discretization with Simulated Annealing, on the same error as CMD."""

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.state.run import Outcome, Run
from manitorch.fitting.state.table import MEASURE, Table

# The schedule. A temperature is a rise in mistakes that is accepted about one time in three.
_SWEEPS = 150
_HOTTEST = 0.02  # as a share of the signals for each sample
_COLDEST = 0.15  # in misclassified signals; hardly any rise is accepted
_STEPS = (0.03, 1.0)  # of the distance between unrelated signals: from a nudge to a jump

_BLOCK = 32  # proposals that a device scores for each wait; most are refused


def mdsa(table: Table, run: Run) -> Outcome:
    """Try a random move of each sample in turn as the temperature falls; keep the best state."""
    signals, samples = table.signals, list(table.samples())
    mistakes = fewest = table.mistakes()
    best, errors = [own.clone() for own in table.params], [table.error()]
    hottest = max(_HOTTEST * signals.count / len(samples), 2 * _COLDEST)
    sweeps, names = run.max_iterations or _SWEEPS, table.labels.new_tensor(samples)
    block = 1 if devices.sync_is_free(names.device) else _BLOCK
    for sweep in run.iterations("mdsa", _SWEEPS):
        temperature = hottest * (_COLDEST / hottest) ** (sweep / max(sweeps - 1, 1))
        # A sample's proposal does not depend on the others, so all are rendered in one batch.
        trials = _proposals(table, run)
        points = [m.points(own) for m, own in zip(signals.manifolds, trials, strict=True)]
        allowed = (-temperature * run.uniform(len(samples)).log()).tolist()  # Metropolis's rule
        order = run.order(len(samples))
        shuffle = order.to(names.device)
        distances, shuffled = signals.squared_distances(torch.cat(points)[shuffle]), names[shuffle]
        scores: list[int] = []
        for turn, position in enumerate(order.tolist()):
            sample, ahead = samples[position], slice(turn, turn + block)
            if not scores:
                whose = sample if block == 1 else shuffled[ahead].split(1, dim=1)
                scores = table.mistakes_if_moved(whose[0], whose[1], distances[ahead]).tolist()
            if (tried := scores.pop(0)) - mistakes < allowed[position]:
                table.move(sample, trials[sample.label][sample.place], distances[turn])
                mistakes, scores = tried, []
                if mistakes < fewest:
                    fewest, best = mistakes, [own.clone() for own in table.params]
        errors.append(fewest / signals.count)
        if not fewest:
            return Outcome(best, errors, MEASURE, "no errors left", signals.count)
    return Outcome(best, errors, MEASURE, "cooled down", signals.count)


def _proposals(table: Table, run: Run) -> list[Tensor]:
    """For each class, Gaussian steps in all parameters, of log-uniform length."""
    (short, long), draws = _STEPS, []
    for own in table.params:
        lengths = short * (long / short) ** run.uniform(len(own), 1)
        draws.append((run.normal(*own.shape) * lengths).flatten())
    steps = torch.cat(draws).to(table.nearest).split([len(draw) for draw in draws])
    trials = []
    for label, (own, step) in enumerate(zip(table.params, steps, strict=True)):
        domain, reach = (
            table.signals.manifolds[label].domain,
            table.signals.grid(label).length_scale,
        )
        trials.append(run.ranks.share(domain.apply_step(own, step.view_as(own) * reach)))
    return trials
