"""A large bank for uniform signals: a lattice where nothing would beat one, or else grown cells."""

import torch
from torch import Tensor

from manitorch.fitting.large.growth import Aim, Growth
from manitorch.fitting.large.lattice import lattice_if_flat
from manitorch.fitting.state.run import Outcome, Run
from manitorch.manifolds.model import ManifoldModel

LARGE = 512  # samples; beyond, the signals that they need no longer fit in memory whole
_MEAN = Aim(power=2, quantile=1.0, signals_per_sample=24)


def for_uniform_signals(
    manifold: ManifoldModel, count: int, start: Tensor | None, run: Run
) -> Outcome:
    """``count`` samples of low mean distance. Every rank does the same work."""
    if start is None and (params := lattice_if_flat(manifold, count, run)) is not None:
        params = torch.cat([params, manifold.domain.sample(count - len(params), run.generator)])
        return Outcome([params], [], "", "an even grid, which no fit would beat", 0)
    growth = Growth.towards(manifold, count, start, _MEAN, run)
    with run.ranks.together():
        reason = growth.grow(count)
        params = growth.params()
    measure = "estimated root mean squared distance from the middle of a cell"
    return Outcome([params], growth.losses, measure, reason, growth.signals)
