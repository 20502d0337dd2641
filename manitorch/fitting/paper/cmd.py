"""Classification-Driven Manifold Discretization: Algorithm 2 of the paper.

Minimizes the number of misclassified signals (epsilon), one sample at a time. A sample is pulled
towards the signals that it loses (Theta), and pushed away from those that it steals (Phi).
"""

from collections.abc import Sequence

from torch import Tensor

from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.table import MEASURE, Sample, Table

SWEEPS = 30
_ALPHAS = (0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1.25, 1.6)
_BETAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.42, 0.56, 0.75, 1.0, 1.5, 2.2)


def cmd(table: Table, run: Run) -> Outcome:
    """Optimize every sample in random order, until a whole sweep gains nothing."""
    errors, reason = [table.error()], ITERATION_LIMIT
    for _ in run.iterations("cmd", SWEEPS):
        sweep(table, run)
        errors.append(table.error())
        if errors[-1] == errors[-2]:
            reason = CONVERGED
            break
    return Outcome(table.params, errors, MEASURE, reason, table.signals.count)


def sweep(table: Table, run: Run) -> set[Sample]:
    """Optimize each sample once, and tell which ones moved."""
    samples = list(table.samples())
    shuffled = [samples[position] for position in run.order(len(samples)).tolist()]
    return {sample for sample in shuffled if optimize_sample(table, sample)}


def optimize_sample(table: Table, sample: Sample) -> bool:
    """Alternate the pull and the push until neither helps, and tell whether the sample moved."""
    moves = failures = turn = 0
    while failures < 2:
        if turn % 2 == 0:
            moved = _line_search(table, sample, table.theta(sample), _ALPHAS)
        else:
            moved = _line_search(table, sample, table.phi(sample), [-beta for beta in _BETAS])
        moves, failures, turn = moves + moved, 0 if moved else failures + 1, turn + 1
    return moves > 0


def _line_search(table: Table, sample: Sample, region: Tensor, steps: Sequence[float]) -> bool:
    """Take the best step towards the region's projected centroid, if it lowers the error."""
    target = table.signals.projected_centroid(sample.label, region)
    if target is None:
        return False
    domain, params = table.signals.manifolds[sample.label].domain, table.params[sample.label]
    direction = domain.difference(target, params[sample.place])
    trials = domain.wrap(params[sample.place] + params.new_tensor(steps)[:, None] * direction)
    distances = table.signals.distances_at(sample.label, trials)
    fewest, best = table.mistakes_if_moved(sample, distances).min(0)
    if fewest >= table.mistakes():
        return False
    table.move(sample, trials[best], distances[best])
    return True
