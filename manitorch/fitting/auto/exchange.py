"""Swapping one manifold's samples for candidates anywhere on it, while that lowers a loss."""

from collections.abc import Callable

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.auto.start import spread
from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.projected import ProjectedSignals
from manitorch.fitting.state.run import Run

# The table of candidates by signals, which every pass reads whole.
_CANDIDATES = (1024, 2048)  # the fewest and the most
_EXCHANGE_SIGNALS = 8192  # with the most candidates, 64 MB
_EXCHANGE_UP_TO = 256  # samples; beyond, the table has too few signals and candidates for each

# When to stop; continuous steps finish the work.
_PASSES = 6
_SETTLED = 3e-3  # relative fall of the loss

Loss = Callable[[Tensor], Tensor]  # what each signal pays for its registration error


def placed(
    signals: ProjectedSignals, start: Tensor | None, count: int, loss: Loss, run: Run
) -> tuple[Tensor, list[float]]:
    """``count`` samples, spread out and then exchanged, and the mean loss after each stage."""
    params = spread(signals, start, count, run)
    losses = [run.ranks.mean(loss(signals.errors(params)[0]))]
    if count <= _EXCHANGE_UP_TO:
        exchanged = _exchanged(signals[: _EXCHANGE_SIGNALS // run.ranks.size], params, loss, run)
        if (after := run.ranks.mean(loss(signals.errors(exchanged)[0]))) < losses[-1]:
            params, losses = exchanged, [*losses, after]
    return params, losses


def _exchanged(signals: ProjectedSignals, params: Tensor, loss: Loss, run: Run) -> Tensor:
    """Swap samples for candidates while that lowers the loss, scoring many swaps at once."""
    manifold, count, ranks = signals.manifold, len(params), run.ranks
    fewest, most = _CANDIDATES
    places = torch.cat([params, signals.places(min(max(32 * count, fewest), most), run)])
    points, labels = manifold.points(places), params.new_zeros(len(signals), dtype=torch.long)

    def squared_from(rows: Tensor) -> Tensor:
        return LabelledSignals([manifold], rows, labels, ranks).squared_distances(points)

    # A signal goes to the sample nearest to itself, and pays for the distance from its projection.
    distances = squared_from(signals.rows)
    costs = loss((distances if signals.params is None else squared_from(signals.points)).sqrt())

    chosen = torch.arange(count, device=params.device)
    everyone = torch.arange(len(signals), device=params.device)

    def two_nearest(which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table = torch.nn.functional.pad(distances[chosen, which[:, None]], (0, 1), value=torch.inf)
        near, owners = table.topk(2, largest=False)
        return near.T, costs[chosen[owners.T.clamp_max(count - 1)], which], owners[:, 0]

    near, paid, owner = (part.contiguous() for part in two_nearest(everyone))
    block = min(max(len(places) // (2 * count), 8), 64)
    for _ in range(min(run.max_iterations or _PASSES, _PASSES)):
        before = ranks.mean(paid[0])
        for first in range(0, len(places), block):
            offered, price = distances[first : first + block], costs[first : first + block]
            owner_stays = torch.where(offered < near[0], price, paid[0])
            owner_leaves = torch.where(offered < near[1], price, paid[1])
            change = (owner_stays - paid[0]).sum(1, keepdim=True).repeat(1, count)
            change.scatter_add_(1, owner.expand_as(price), owner_leaves - owner_stays)
            least, swap = ranks.sum(change).flatten().min(0, keepdim=True)
            if not devices.sync_is_free(least.device):
                # The device decides by itself, and so must rank all the signals again.
                sample = swap % count
                chosen[sample] = torch.where(least < 0, swap // count + first, chosen[sample])
                near, paid, owner = two_nearest(everyone)
            elif least < 0:
                candidate, place = divmod(int(swap), count)
                nearer = offered[candidate].minimum(distances[chosen[place]])
                chosen[place] = first + candidate
                touched = (nearer <= near[1]).nonzero()[:, 0]
                near[:, touched], paid[:, touched], owner[touched] = two_nearest(touched)
        if before - ranks.mean(paid[0]) <= _SETTLED * before:
            break
    return places[chosen]
