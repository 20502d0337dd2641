"""Classification-Driven Manifold Discretization: Algorithm 2 of the paper.

Minimizes the number of misclassified signals (epsilon), one template at a time. A template is
pulled towards the signals of its class that it loses (Theta), and pushed away from those of other
classes that it wins (Phi).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from manitorch.fitting.classification.distance_table import MEASURE, DistanceTable, TemplateId
from manitorch.fitting.context import CONVERGED, ITERATION_LIMIT, FitContext, FitResult

MAX_ITERATIONS = 30  # a guard; it converges within a handful
# The error is a step function, so each line search tries these fractions of the way.
_ALPHAS = (0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1.25, 1.6)
_BETAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.42, 0.56, 0.75, 1.0, 1.5, 2.2)
_PULL, _PUSH = 0, 1  # rows of ``DistanceTable.regions`` and of ``line_steps``


def cmd(table: DistanceTable, context: FitContext) -> FitResult:
    """Optimize every template in random order, until a whole iteration gains nothing."""
    errors = [table.error()]
    reason = ITERATION_LIMIT
    for _ in context.iterations("cmd", MAX_ITERATIONS):
        optimize_each_template(table, context)
        errors.append(table.error())
        if errors[-1] == errors[-2]:
            reason = CONVERGED
            break
    return FitResult(table.params, errors, MEASURE, reason, table.signals.count)


def optimize_each_template(table: DistanceTable, context: FitContext) -> set[TemplateId]:
    """Optimize each template once, and tell which ones moved."""
    templates = list(table.templates())
    steps = line_steps(table)
    shuffled = [templates[position] for position in context.order(len(templates)).tolist()]
    return {template for template in shuffled if optimize_template(table, template, steps)}


def line_steps(table: DistanceTable) -> Tensor:
    """The steps of the pull and of the push, on the table's device."""
    return table.min_distances.new_tensor([_ALPHAS, [-beta for beta in _BETAS]])


def optimize_template(table: DistanceTable, template: TemplateId, steps: Tensor) -> bool:
    """Alternate the pull and the push until neither helps, and tell whether the template moved."""
    moves = (_PULL, _PUSH)
    moved = False
    while (move := _try_moves(table, template, moves, steps)) is not None:
        moves = (1 - move, move)
        moved = True
    return moved


def _try_moves(
    table: DistanceTable, template: TemplateId, moves: Sequence[int], steps: Tensor
) -> int | None:
    """Make the first of ``moves`` that lowers the error, and tell which it was."""
    regions = table.regions(template)
    sizes = table.ranks.all_reduce(regions.sum(1)).tolist()
    moves = [move for move in moves if sizes[move]]
    if not moves:
        return None
    # A search that fails changes nothing, so the next one runs beside it.
    rows = slice(min(moves), max(moves) + 1)
    trials, distances = _line_search_points(table, template, regions[rows], steps[rows])
    counts = table.mistakes_if_moved(*template, distances)
    *mistakes, current = torch.cat([counts, table.count_mistakes()[None]]).tolist()
    for move in moves:
        first = (move - rows.start) * steps.shape[1]
        best = min(range(first, first + steps.shape[1]), key=mistakes.__getitem__)
        if mistakes[best] < current:
            table.move(template, trials[best], distances[best])
            return move
    return None


def _line_search_points(
    table: DistanceTable, template: TemplateId, regions: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """Steps towards each region's projected centroid (mu or nu), and the distances from there."""
    domain = table.signals.manifolds[template.label].domain
    params = table.params[template.label][template.number]
    centroids = table.signals.projected_centroids(template.label, regions, params)
    directions = domain.difference(centroids, params)
    trials = domain.apply_step(params, (steps[..., None] * directions[:, None]).flatten(0, 1))
    return trials, table.signals.distances_at(template.label, trials)
