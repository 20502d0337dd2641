"""``"auto"`` for one manifold: minimize the registration error itself.

REMD minimizes a stand-in for it, and only by small moves. This starts from well-spread samples,
exchanges samples for candidates anywhere on the manifold, and ends with continuous steps.
"""

from torch import Tensor

from manitorch.fitting.auto.exchange import placed
from manitorch.fitting.auto.smoothing import smoothed
from manitorch.fitting.auto.start import spread
from manitorch.fitting.paper.remd import remd
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Outcome, Run
from manitorch.fitting.state.training import Training
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.refinement import refine_params

# How many signals to project.
LEAST_SIGNALS = 4096  # so few are quick, whatever the size
SIGNALS_PER_SAMPLE = 64  # enough to find the middle of a cell
_TOO_FEW_PER_SAMPLE = 8  # below this, REMD on all the signals knows more
_FEW_PER_SAMPLE = 24  # below this, the mean is a surer middle than the median

# When to stop.
_ITERATIONS = 40  # a guard
_SETTLED = 3e-4  # relative fall of the loss


def for_registration(
    manifold: ManifoldModel, count: int, start: Tensor | None, training: Training, run: Run
) -> Outcome:
    """``count`` samples of low mean registration error, continuing from ``start`` if given."""
    limit = max(SIGNALS_PER_SAMPLE * count, LEAST_SIGNALS)
    signals = ProjectedSignals.of(manifold, training, limit, run)
    used = run.ranks.count(signals.rows)
    if used < min(_TOO_FEW_PER_SAMPLE * count, training.counts[0]):
        # So large a bank needs more signals than memory holds, and REMD can stream them.
        return remd(manifold, spread(signals, start, count, run), training, run)
    power = 2 if used < _FEW_PER_SAMPLE * count else 1
    signals = smoothed(signals, count, run)
    params, losses = placed(signals, start, count, lambda errors: errors**power, run)
    params, reason = _to_middles(signals, params, power, losses, run)
    measure = f"mean {'squared ' * (power - 1)}registration error"
    return Outcome([params], losses, measure, reason, used)


def _to_middles(
    signals: ProjectedSignals, params: Tensor, power: int, losses: list[float], run: Run
) -> tuple[Tensor, str]:
    """Lower the mean error to a ``power``: the samples, and why it stopped. Adds to ``losses``.

    For the first power this is Weiszfeld's method on the manifold, and for the second Lloyd's.
    """
    manifold, ranks = signals.manifold, run.ranks
    errors, nearest = signals.errors(params)
    for _ in run.iterations("auto", _ITERATIONS):
        if not losses[-1]:
            return params, CONVERGED
        weights = (errors / losses[-1]).clamp_min(0.05) ** (power - 2)
        # A trace of its own place keeps a sample without signals where it is.
        centroids = signals.centroids(manifold.points(params), nearest, weights, 1e-6, run)
        moved = ranks.share(refine_params(manifold, centroids, params, iterations=5).params)
        errors, nearest = signals.errors(moved)
        after = ranks.mean(errors**power)
        params = moved if after < losses[-1] else params
        losses.append(min(after, losses[-1]))
        if losses[-2] - losses[-1] <= _SETTLED * losses[-2]:
            return params, CONVERGED
    return params, ITERATION_LIMIT
