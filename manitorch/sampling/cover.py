"""``"auto"`` for one manifold: minimize the registration error itself.

REMD minimizes a stand-in for it, and only by small moves. This starts from well-spread samples,
exchanges samples for candidates anywhere on the manifold, and ends with continuous steps.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from manitorch import runtime
from manitorch.manifolds.base import Manifold
from manitorch.sampling.fit import CONVERGED, ITERATION_LIMIT, Fit, Outcome
from manitorch.sampling.placement import index_of
from manitorch.sampling.pool import Pool
from manitorch.sampling.remd import remd
from manitorch.sampling.table import Signals
from manitorch.sampling.training import Training
from manitorch.search.descent import descend

SIGNALS_PER_SAMPLE = 64
LEAST_SIGNALS = 4096
_FEW_PER_SAMPLE = 24
_TOO_FEW_PER_SAMPLE = 8
_EXCHANGE_UP_TO = 256  # samples; beyond, a table has too few signals and candidates for each
_EXCHANGE_SIGNALS = 8192
_CANDIDATES = (1024, 2048)
_PASSES = 6
_ITERATIONS = 40
_SETTLED = 3e-4  # relative fall of the loss


class Loss(Protocol):
    """What a signal pays for its registration error."""

    def of(self, errors: Tensor) -> Tensor: ...

    def weights(self, errors: Tensor, typical: float) -> Tensor:
        """The slope over the error. Under these weights a centroid is a descent step."""


class Power(NamedTuple):
    """The error to a power. For the first power the descent is Weiszfeld's method."""

    power: float

    def of(self, errors: Tensor) -> Tensor:
        return errors**self.power

    def weights(self, errors: Tensor, typical: float) -> Tensor:
        return (errors / typical).clamp_min(0.05) ** (self.power - 2)


def cover(
    manifold: Manifold, count: int, start: Tensor | None, training: Training, fit: Fit
) -> Outcome:
    """``count`` samples of low mean registration error, continuing from ``start`` if given."""
    limit = max(SIGNALS_PER_SAMPLE * count, LEAST_SIGNALS)
    pool = Pool.of(manifold, training.rows, training.on_manifold, limit, fit)
    used = int(fit.team.sum(pool.rows.new_tensor(len(pool))))
    if used < min(_TOO_FEW_PER_SAMPLE * count, training.counts[0]):
        # So large a bank needs more signals than memory holds, and REMD can stream them.
        return remd(manifold, _spread(pool, start, count, fit), training, fit)
    # The middle of a few signals is better estimated by their mean than by their median.
    power = 2 if used < _FEW_PER_SAMPLE * count else 1
    params, errors, reason = optimized(pool.smoothed(count, fit), start, count, Power(power), fit)
    return Outcome(
        [params], errors, f"mean {'squared ' * (power - 1)}registration error", reason, used
    )


def optimized(
    pool: Pool, start: Tensor | None, count: int, loss: Loss, fit: Fit
) -> tuple[Tensor, list[float], str]:
    """The samples, the loss at each stage, and why the last stage stopped."""
    params = _spread(pool, start, count, fit)
    losses = [fit.team.mean(loss.of(pool.errors(params)[0]))]
    if count <= _EXCHANGE_UP_TO:
        exchanged = _exchanged(pool[: _EXCHANGE_SIGNALS // fit.team.size], params, loss, fit)
        if (after := fit.team.mean(loss.of(pool.errors(exchanged)[0]))) < losses[-1]:
            params, losses = exchanged, [*losses, after]
    return _polished(pool, params, losses, loss, fit)


def _spread(pool: Pool, start: Tensor | None, count: int, fit: Fit) -> Tensor:
    """Fill up to ``count`` with places that are far from those chosen, as k-means++ does."""
    places = pool.places(max(2 * count, _CANDIDATES[0]), fit)
    points = pool.manifold._points(places)
    params = new = places[:1] if start is None else start
    gaps = torch.full_like(places[:, 0], torch.inf)
    while len(params) < count:
        latest = index_of(pool.manifold, pool.manifold._points(new))
        gaps = gaps.minimum(latest.search(points)[0][:, 0])
        race = fit.team.share(gaps / -fit.uniform(len(gaps), like=gaps).log())
        new = places[race.topk(min(len(params) // 8 + 1, count - len(params))).indices]
        params = torch.cat([params, new])
    return params


def _exchanged(pool: Pool, params: Tensor, loss: Loss, fit: Fit) -> Tensor:
    """Swap samples for candidates while that lowers the loss, scoring many swaps at once."""
    manifold, count, team = pool.manifold, len(params), fit.team
    fewest, most = _CANDIDATES
    places = torch.cat([params, pool.places(min(max(32 * count, fewest), most), fit)])
    points, labels = manifold._points(places), params.new_zeros(len(pool), dtype=torch.long)
    # A signal goes to the sample nearest to itself, and pays for the distance from its projection.
    distances = costs = Signals([manifold], pool.rows, labels, team).squared_distances(points)
    if pool.params is not None:
        costs = Signals([manifold], pool.points, labels, team).squared_distances(points)
    costs = loss.of(costs.sqrt())

    chosen = torch.arange(count, device=params.device)
    everyone = torch.arange(len(pool), device=params.device)

    def two_nearest(signals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table = torch.nn.functional.pad(
            distances[chosen, signals[:, None]], (0, 1), value=torch.inf
        )
        near, owners = table.topk(2, largest=False)
        return near.T, costs[chosen[owners.T.clamp_max(count - 1)], signals], owners[:, 0]

    near, paid, owner = (part.contiguous() for part in two_nearest(everyone))
    block = min(max(len(places) // (2 * count), 8), 64)
    for _ in range(min(fit.max_iterations or _PASSES, _PASSES)):
        before = team.mean(paid[0])
        for first in range(0, len(places), block):
            offered, price = distances[first : first + block], costs[first : first + block]
            owner_stays = torch.where(offered < near[0], price, paid[0])
            owner_leaves = torch.where(offered < near[1], price, paid[1])
            change = (owner_stays - paid[0]).sum(1, keepdim=True).repeat(1, count)
            change.scatter_add_(1, owner.expand_as(price), owner_leaves - owner_stays)
            least, swap = team.sum(change).flatten().min(0)
            if least < 0:
                candidate, sample = divmod(int(swap), count)
                nearer = offered[candidate].minimum(distances[chosen[sample]])
                chosen[sample] = first + candidate
                touched = (nearer <= near[1]).nonzero()[:, 0]
                near[:, touched], paid[:, touched], owner[touched] = two_nearest(touched)
        if before - team.mean(paid[0]) <= 10 * _SETTLED * before:
            break
    return places[chosen]


def _polished(
    pool: Pool, params: Tensor, losses: list[float], loss: Loss, fit: Fit
) -> tuple[Tensor, list[float], str]:
    """Move each sample to the projection of a weighted centroid of its signals' projections."""
    manifold, team = pool.manifold, fit.team
    everyone = torch.arange(len(params), device=params.device)
    errors, nearest = pool.errors(params)
    for _ in fit.iterations("auto", _ITERATIONS):
        if not (typical := team.mean(errors)):
            return params, losses, CONVERGED
        weights = loss.weights(errors, typical)
        # A trace of its own place keeps a sample without signals where it is.
        sums = manifold._points(params).mul_(1e-6)
        totals = torch.full_like(params[:, 0], 1e-6).index_add_(0, nearest, weights)
        for part in runtime.row_chunks(pool.points):
            sums.index_add_(0, nearest[part], pool.points[part] * weights[part, None])
        centroids = team.sum(sums) / team.sum(totals)[:, None]
        moved = team.share(descend(manifold, centroids, params, everyone, iterations=5).params)
        errors, nearest = pool.errors(moved)
        after = team.mean(loss.of(errors))
        params = moved if after < losses[-1] else params
        losses.append(min(after, losses[-1]))
        if losses[-2] - losses[-1] <= _SETTLED * losses[-2]:
            return params, losses, CONVERGED
    return params, losses, ITERATION_LIMIT
