"""Placing templates on one manifold: a start, then Lloyd's iteration with the weights of a loss.

Lloyd's iteration alone cannot carry a template across many cells. So the start doubles the cells,
splitting those with the highest loss (Linde, Buzo and Gray), and few templates are also swapped.

Centres that move freely in signal space need no rendering, and small cells are so flat that their
centres hardly leave the manifold. Large cells are curved, and their centres must be projected in
every iteration. ``effort``, from 0 to 1, is the fraction of the iterations that project them.
"""

import math

import torch
from torch import Tensor

from manitorch.fitting.context import CONVERGED, ITERATION_LIMIT, FitContext
from manitorch.fitting.placement.cells import VoronoiCells
from manitorch.fitting.placement.losses import OVER_RELAXATION, Loss
from manitorch.fitting.placement.signals import ProjectedSignals
from manitorch.fitting.placement.swaps import swap_templates

SIGNALS_PER_TEMPLATE = 64  # in each iteration; enough to find the centre of a cell
MIN_SIGNALS = 4096  # a batch this small is quick, whatever the number of templates

_MAX_FIRST_SIZE = 64  # centres before the first doubling; this few converge from any start
_DOUBLING_ITERATIONS = 3
_EFFORT_RANGE = 8  # the ratio of the sizes between which the effort falls from 1 to 0

# The sizes from which swaps gain nothing. Given signals are clustered, and drawn ones are not.
_MAX_SWAPPED_GIVEN = 512
_MAX_SWAPPED_DRAWN = 256


def effort_for(count: int, zero_effort_size: int) -> float:
    """An effort that falls smoothly with the size, and is 0 from ``zero_effort_size`` on."""
    return min(max(math.log(zero_effort_size / count, _EFFORT_RANGE), 0), 1)


def place_templates(
    signals: ProjectedSignals,
    start: Tensor | None,
    count: int,
    loss: Loss,
    effort: float,
    context: FitContext,
    try_swaps: bool = True,
) -> tuple[Tensor, list[float], str]:
    """The parameters of ``count`` templates, the losses of the last stage, and why it stopped."""
    batch_count = max(len(signals) // max(SIGNALS_PER_TEMPLATE * count, MIN_SIGNALS), 1)
    batch_size = math.ceil(len(signals) / batch_count)
    firsts = range(0, len(signals), batch_size)
    batches = [slice(first, min(first + batch_size, len(signals))) for first in firsts]
    cells = VoronoiCells(signals, _first_params(signals, start, count, context))
    _split_until(cells, count, batch_size, len(signals), loss)

    iterations = context.max_iterations or loss.iterations
    if effort < 1:
        free_iterations = math.ceil((1 - effort) * iterations)
        losses, reason = _iterate(cells, batches, loss, free_iterations, context)
    params = cells.centre_params(loss)
    if effort == 0:
        return params, losses, reason
    if try_swaps:
        limit = _MAX_SWAPPED_DRAWN if signals.on_manifold else _MAX_SWAPPED_GIVEN
        params = swap_templates(signals, params, loss, effort_for(count, limit), context)
    cells.move_on_manifold(params)
    losses, reason = _iterate(cells, batches, loss, math.ceil(effort * iterations), context)
    return cells.params, losses, reason


def _first_params(
    signals: ProjectedSignals, start: Tensor | None, count: int, context: FitContext
) -> Tensor:
    """``start``, or else a few signals. Templates beyond one for each signal go anywhere."""
    given = signals.params[:0] if start is None else start
    if not signals.on_manifold:
        distinct = signals.params.unique(dim=0)
        spare = count - len(given) - len(distinct)
        if spare >= 0:
            anywhere = signals.manifold.domain.sample(spare, context.generator)
            return torch.cat([given, distinct, anywhere])
    doublings = max(math.ceil(math.log2(count / _MAX_FIRST_SIZE)), 0)
    return given if len(given) else signals.params[: math.ceil(count / 2**doublings)]


def _split_until(
    cells: VoronoiCells, count: int, batch_size: int, signal_count: int, loss: Loss
) -> None:
    """Double the cells until there are ``count``, using the same signals per cell throughout."""
    # A growth of slightly more than twofold still counts as one doubling.
    doublings = max(math.ceil(math.log2(count / len(cells)) - 0.05), int(count > len(cells)))
    for remaining in reversed(range(doublings)):
        size = math.ceil(count / 2**remaining)
        cells.assign(slice(0, min(max(batch_size * size // count, size), signal_count)))
        cells.split(size - len(cells), loss)
        # Plain k-means evens the cells out, which a loss that sees only their borders cannot.
        for _ in range(_DOUBLING_ITERATIONS):
            cells.assign(cells.batch)
            cells.move_freely(OVER_RELAXATION * cells.offsets(torch.ones_like(cells.errors), 0))


def _iterate(
    cells: VoronoiCells, batches: list[slice], loss: Loss, count: int, context: FitContext
) -> tuple[list[float], str]:
    """Lloyd's iteration, on each batch in turn: the loss after each step, and why it stopped.

    The centres stay on the manifold if the cells have its tangents.
    """
    on_manifold = cells.tangents is not None
    cells.assign(batches[0])
    value = loss.value(cells.errors)
    losses = [float(value)]
    step_factor = loss.free_step_factor
    if on_manifold:
        step_factor = cells.curvature_factor(loss.weights(cells.errors, value, 0))
    velocity = torch.zeros_like(cells.params if on_manifold else cells.centres)
    for step in context.count_up(f"{len(cells)} templates", count):
        previous_params = cells.params
        offsets = cells.offsets(loss.weights(cells.errors, value, step / count), loss.centre_weight)
        velocity.mul_(loss.momentum).add_(cells.param_steps(offsets) if on_manifold else offsets)
        move = step_factor * loss.rate(step / count) * velocity
        if on_manifold:
            # Centres move so little in a step that their tangents serve for two.
            cells.move_on_manifold(cells.domain.apply_step(cells.params, move), step % 2 == 1)
        else:
            cells.move_freely(move)

        cells.assign(batches[(step + 1) % len(batches)], improve_graph=step % 3 == 1)
        value = loss.value(cells.errors)
        losses.append(float(value))
        if loss.min_improvement is None or losses[-1] < (1 - loss.min_improvement) * losses[-2]:
            continue
        if on_manifold and losses[-1] > losses[-2]:
            cells.params = previous_params
            losses.pop()
        if not on_manifold or step_factor <= 1:
            return losses, CONVERGED
        # A lengthened step may have overshot, so only a plain one can show convergence.
        step_factor = max(step_factor / 2, 1)
        cells.move_on_manifold(cells.params)
        cells.assign(cells.batch)
        value = loss.value(cells.errors)
    return losses, ITERATION_LIMIT
