"""Swapping templates for candidates anywhere on the manifold, as k-medoids (FasterPAM) does.

It leaves the local minima of Lloyd's iteration. Those cost the most among few templates, so the
candidates become fewer as the templates grow in number, until there are none.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import devices
from manitorch.fitting.classification.signals import LabelledSignals
from manitorch.fitting.context import FitContext
from manitorch.fitting.placement.losses import Loss
from manitorch.fitting.placement.signals import ProjectedSignals
from manitorch.fitting.ranks import Ranks

# The table of candidates by signals, which every pass reads whole.
_CANDIDATES_PER_TEMPLATE = 32
_MIN_CANDIDATES = 1024
_MAX_CANDIDATES = 2048
_MAX_SIGNALS = 8192  # keeps the table of distances to the candidates within 64 MB

# When to stop; Lloyd's iteration finishes the work.
_MAX_PASSES = 6
_MIN_IMPROVEMENT = 3e-3  # relative fall of the loss


def swap_templates(
    signals: ProjectedSignals, params: Tensor, loss: Loss, effort: float, context: FitContext
) -> Tensor:
    """Swap templates for candidates while that lowers the loss, scoring many swaps at once."""
    manifold = signals.manifold
    count = len(params)
    signals = signals[:_MAX_SIGNALS]
    wanted = round(
        effort * min(max(_CANDIDATES_PER_TEMPLATE * count, _MIN_CANDIDATES), _MAX_CANDIDATES)
    )
    if not wanted:
        return params
    anywhere = manifold.domain.sample(wanted, context.generator)
    candidates = torch.cat([params, signals.params[:wanted], anywhere])[: count + wanted]
    points = manifold.points(candidates)
    labels = params.new_zeros(len(signals), dtype=torch.long)

    def squared_from(rows: Tensor) -> Tensor:
        return LabelledSignals([manifold], rows, labels, Ranks()).squared_distances(points)

    # A signal goes to its own nearest template, but its error is measured from its projection.
    distances = squared_from(signals.rows)
    errors = (distances if signals.on_manifold else squared_from(signals.points)).sqrt()
    costs = loss.costs(errors, loss.value(errors[:count].amin(0)))

    chosen = torch.arange(count, device=params.device)
    all_signals = torch.arange(len(signals), device=params.device)

    def nearest_with_costs(indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The distances and costs of these signals' two nearest templates, and the nearest."""
        table = F.pad(distances[chosen, indices[:, None]], (0, 1), value=torch.inf)
        two_smallest, nearest = table.topk(2, largest=False)
        return two_smallest.T, costs[chosen[nearest.T.clamp_max(count - 1)], indices], nearest[:, 0]

    two_smallest, two_costs, nearest = map(Tensor.contiguous, nearest_with_costs(all_signals))
    block = min(max(len(candidates) // (2 * count), 8), 64)
    for _ in range(min(context.max_iterations or _MAX_PASSES, _MAX_PASSES)):
        before = two_costs[0].sum()
        for first in range(0, len(candidates), block):
            new_distances = distances[first : first + block]
            new_costs = costs[first : first + block]
            if_kept = torch.where(new_distances < two_smallest[0], new_costs, two_costs[0])
            if_removed = torch.where(new_distances < two_smallest[1], new_costs, two_costs[1])
            changes = (if_kept - two_costs[0]).sum(1, keepdim=True).repeat(1, count)
            changes.scatter_add_(1, nearest.expand_as(new_costs), if_removed - if_kept)
            change, swap = changes.flatten().min(0, keepdim=True)
            if not devices.sync_is_free(change.device):
                # The device decides by itself, and so must rank all the signals again.
                template = swap % count
                chosen[template] = torch.where(change < 0, swap // count + first, chosen[template])
                two_smallest, two_costs, nearest = nearest_with_costs(all_signals)
            elif change < 0:
                candidate, index = divmod(int(swap), count)
                nearer = new_distances[candidate].minimum(distances[chosen[index]])
                chosen[index] = first + candidate
                touched = (nearer <= two_smallest[1]).nonzero()[:, 0]
                updated = nearest_with_costs(touched)
                two_smallest[:, touched], two_costs[:, touched], nearest[touched] = updated
        if two_costs[0].sum() >= (1 - _MIN_IMPROVEMENT) * before:
            break
    return candidates[chosen]
