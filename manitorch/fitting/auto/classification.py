"""``"auto"`` for several manifolds: anneal a smooth loss, and let held-out signals stop it.

Each temperature gets a round of exchanges, which jump and move budget between classes, and a round
of gradient descent, which fine-tunes. A cold loss follows the training error closely but overfits,
so the temperature is the one that does best on held-out signals. CMD is judged on the same
signals, and takes over if it is clearly better.
"""

import dataclasses

import torch
from torch import Tensor

from manitorch.fitting.auto.softmax_descent import optimize_params
from manitorch.fitting.auto.softmax_exchange import exchange
from manitorch.fitting.held_out import held_out
from manitorch.fitting.paper.cmd import cmd
from manitorch.fitting.state.labelled import LabelledSignals
from manitorch.fitting.state.run import Outcome, Run
from manitorch.fitting.state.table import MEASURE, Table
from manitorch.fitting.state.training import Training

_TEMPERATURES = (1.0, 0.5, 0.25, 0.12)  # in typical margins between the true class and its rival

# The effort, which the time of a fit is proportional to.
_CANDIDATES = 128  # of each of three kinds, for a class in a round
_STEPS = 25  # of the descent in a round; the next round carries on from them
_FINAL_ROUNDS = 2  # on all the signals, so that the held-out ones count too
_CMD_SWEEPS = 2  # CMD settles in three to five, so these show where it is heading


def for_classification(start: Table, training: Training, pinned: bool, run: Run) -> Outcome:
    """Improve the samples of all the classes together, from a table of the training signals."""
    ranks, manifolds = run.ranks, start.signals.manifolds
    params, rows, labels = start.params, training.rows, training.labels
    margin, errors = _typical_margin(start), [start.error()]
    if not margin:
        return Outcome(params, errors, MEASURE, "classes coincide", start.signals.count)
    homes = _homes(start.signals, rows, run)

    held = held_out(labels, run.local())
    fitting = LabelledSignals(manifolds, rows[~held], labels[~held], ranks)
    validation = LabelledSignals(manifolds, rows[held], labels[held], ranks)

    table, stages = Table(fitting, params), []
    for stage in run.iterations("auto", len(_TEMPERATURES)):
        temperature = margin * _TEMPERATURES[min(stage, len(_TEMPERATURES) - 1)]
        table = _round(table, homes, temperature, pinned, run)
        doubts = _doubts(Table(validation, table.params), margin)
        stages.append((ranks.mean(doubts), temperature, table.params, doubts))
        errors.append(Table(start.signals, table.params).error())
    _, temperature, best, doubts = min(stages, key=lambda stage: stage[0])

    rival = cmd(Table(fitting, params), dataclasses.replace(run, max_iterations=_CMD_SWEEPS))
    excess = doubts - _doubts(Table(validation, rival.params), margin)
    if ranks.mean(excess) > (ranks.mean(excess.square()) / max(validation.count, 1)) ** 0.5:
        return cmd(start, run)._replace(reason="CMD did better on held-out signals")

    table = Table(start.signals, best)
    for _ in range(_FINAL_ROUNDS):
        table = _round(table, homes, temperature, pinned, run)
        errors.append(table.error())
    return Outcome(table.params, errors, MEASURE, "best on held-out signals", start.signals.count)


def _round(table: Table, homes: list[Tensor], temperature: float, pinned: bool, run: Run) -> Table:
    table = table.copy()
    for label in run.order(len(table.params)).tolist():
        exchange(table, label, _candidates(table, label, homes[label], run), temperature, pinned)
    return optimize_params(table, temperature, _STEPS)


def _candidates(table: Table, label: int, homes: Tensor, run: Run) -> Tensor:
    """Places anywhere, near the class's signals, and near its samples."""
    domain, reach = table.signals.manifolds[label].domain, table.signals.grid(label).length_scale
    places = [domain.sample(_CANDIDATES, run.generator)]
    for centres, spread in ((homes, 0.15), (table.params[label], 0.35)):
        if len(centres):
            picks = run.order(max(len(centres), _CANDIDATES))[:_CANDIDATES] % len(centres)
            steps = (run.normal(_CANDIDATES, len(domain)) * spread).to(centres) * reach
            places.append(domain.apply_step(centres[picks.to(centres.device)], steps))
    return run.ranks.share(torch.cat(places))


def _homes(signals: LabelledSignals, rows: Tensor, run: Run) -> list[Tensor]:
    """For each class, roughly where its signals project."""
    return [
        run.ranks.gather(signals.grid(label).nearest(rows[signals.labels == label]))
        for label in range(len(signals.manifolds))
    ]


def _margins(table: Table) -> Tensor:
    """How much nearer each signal is to its own class than to any other, in squared distance."""
    rivals = table.nearest.scatter(0, table.labels[None], torch.inf).amin(0)
    return rivals - table.nearest.gather(0, table.labels[None])[0]


def _typical_margin(table: Table) -> float:
    margins = table.ranks.gather(_margins(table)).abs()
    return float(margins.median()) or float(margins.mean())


def _doubts(table: Table, margin: float) -> Tensor:
    """The 0/1 error with its step softened a little, which is steadier on few signals."""
    return (_margins(table) / (-0.05 * margin)).sigmoid()
