"""Cells that split where their error is largest, and settle among their neighbours.

Lloyd's method alone cannot carry samples across thousands of cells, so their density is set by
doubling. Each signal is drawn evenly, rendered once and kept as a sketch. No derivative is taken.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.fitting.large.neighbours import Neighbours
from manitorch.fitting.state.run import CONVERGED, ITERATION_LIMIT, Run
from manitorch.fitting.state.sketch import Sketch, sketched
from manitorch.manifolds.model import ManifoldModel

_WIDTH = 64  # of a sketch; four times as many place no better
_FIRST_SIZE = 64  # at most; so few settle from anywhere
_LEAST_SIGNALS = 2**15
_ROUGH_STEPS, _STEPS = 3, 30  # after each doubling; and at the end, as a guard
_SETTLED = 1.5e-3  # relative fall of the mean loss; later steps only learn the signals by heart
_OVERSHOOT = 1.6  # neighbours give way, so the middle of a cell moves on with its centre
_SAME_SHEET = 2.5  # times a cell's usual step; farther members look alike from elsewhere


class Aim(NamedTuple):
    """Lower the mean error to a ``power``, and give up on what lies beyond a ``quantile``."""

    power: float
    quantile: float
    signals_per_sample: int


class Growth:
    """Samples of one manifold for uniform signals, which can be grown to any larger count."""

    def __init__(self, manifold: ManifoldModel, start: Tensor, aim: Aim, run: Run) -> None:
        self._domain, self._aim, self._run = manifold.domain, aim, run
        if manifold.metric.is_complex:  # only once mixed do moduli show the phases within
            self._manifold: ManifoldModel = Sketch(manifold, 0, 2 * _WIDTH, run)
        else:
            self._manifold = sketched(manifold, 0, _WIDTH, run)
        self._seed = run.seed()
        self._seeds = start  # a point of each cell, for one that loses its signals
        self._cells = Neighbours(self._sketch(start), min(6 * len(self._domain) + 2, 40))
        self._params, self._signals = start[:0], self._cells.centres[:0]
        self._errors, self._owners = start.new_empty(0), self._cells.graph[:0, 0]
        self.losses: list[float] = []

    @classmethod
    def towards(
        cls, manifold: ManifoldModel, count: int, start: Tensor | None, aim: Aim, run: Run
    ) -> "Growth":
        """From ``start`` if it is large, and otherwise from what doubles to ``count``."""
        first = math.ceil(count / 2 ** max(math.ceil(math.log2(count / _FIRST_SIZE)), 0))
        given = [] if start is None else [start]
        more = manifold.domain.sample(max(first - sum(map(len, given)), 0), run.generator)
        return cls(manifold, torch.cat([*given, more]), aim, run)

    def __len__(self) -> int:
        return len(self._seeds)

    @property
    def signals(self) -> int:
        """How many have been drawn."""
        return len(self._signals)

    def grow(self, count: int) -> str:
        """Reach ``count`` samples and settle them, and tell why that stopped."""
        doublings = max(math.ceil(math.log2(count / len(self)) - 0.05), count > len(self))
        sizes = [math.ceil(count / 2**left) for left in reversed(range(doublings))]
        for size in sizes or [count]:
            self._draw(max(size * self._aim.signals_per_sample, _LEAST_SIGNALS * size // count))
            self._split(size - len(self))
            if size < count:
                for _ in range(_ROUGH_STEPS):
                    self._step()
        self.losses = [self._loss()]
        for step in self._run.iterations(f"{count} templates", _STEPS):
            self._step(renew=step % 3 == 1)
            self.losses.append(self._loss())
            if step and self.losses[-2] - self.losses[-1] <= _SETTLED * self.losses[-2]:
                return CONVERGED
        return ITERATION_LIMIT

    def params(self) -> Tensor:
        """The parameters of each centre: the weighted mean of its cell's, if that lies nearer."""
        owners, domain, centres = self._owners, self._domain, self._cells.centres
        least = centres.new_full((len(self),), torch.inf).scatter_reduce_(
            0, owners, self._errors, "amin"
        )
        places = torch.arange(len(owners), device=owners.device) * (self._errors == least[owners])
        medoids = owners.new_zeros(len(self)).scatter_reduce_(0, owners, places, "amax")
        medoids = torch.where(least.isfinite()[:, None], self._params[medoids], self._seeds)
        parts = chunking.row_chunks(self._signals, chunking.BATCH_VALUES)
        steps = torch.cat([domain.difference(self._params[p], medoids[owners[p]]) for p in parts])
        lengths = (steps / domain.side_lengths).norm(dim=1, keepdim=True)
        usual = self._means(lengths.log().nan_to_num(0, 0, 0), lengths[:, 0].sign())[0].exp()
        weights = self._weights() * (lengths <= _SAME_SHEET * usual[owners])[:, 0]
        means = domain.apply_step(medoids, self._means(steps, weights)[0])
        nearer = (self._sketch(means) - centres).norm(dim=1) < least
        return torch.where(nearer[:, None], means, medoids)

    def _sketch(self, params: Tensor) -> Tensor:
        return self._manifold.metric.phase_invariants(self._manifold.points(params))

    def _draw(self, total: int) -> None:
        if total <= self.signals:
            return
        self._params = self._domain.quasi_random(total, self._seed)
        signals = self._sketch(self._params[self.signals :])
        owners = torch.cat([self._owners, self._cells.entered(signals)])
        self._signals = torch.cat([self._signals, signals])
        self._errors, self._owners = self._cells.hop(self._signals, owners)

    def _split(self, count: int) -> None:
        """Make centres of ``count`` signals, so that each cell gets its share by its loss."""
        if not count:
            return
        order = self._owners.argsort(stable=True)
        chances = self._capped()[order].cpu().double() ** self._aim.power + 1e-12
        marks = (torch.arange(count, device="cpu") + 0.5) * (chances.sum() / count)
        picks = torch.searchsorted(chances.cumsum(0), marks)
        # A signal is taken once; its further turns pass to the next ones.
        turns = torch.arange(count, device="cpu")
        picks = (picks - turns).cummax(0).values.clamp_max(len(order) - count) + turns
        chosen = order[picks.to(order.device)]
        self._seeds = torch.cat([self._seeds, self._params[chosen]])
        self._cells.add(self._signals[chosen], self._owners[chosen])
        self._owners[chosen] = self._cells.graph[-count:, 0]
        self._errors, self._owners = self._cells.hop(self._signals, self._owners)
        if self._cells.are_astray(self._signals, self._owners):
            self._cells.rebuild()
            entered = self._cells.entered(self._signals)
            self._errors, self._owners = self._cells.hop(self._signals, entered)

    def _step(self, renew: bool = False) -> None:
        means, filled = self._means(self._signals, self._weights())
        # Newton's step for this power of the distance, in a round cell.
        rate = _OVERSHOOT / max(1 + (self._aim.power - 2) / len(self._domain), 1)
        self._cells.centres.lerp_(means, rate * filled.to(means))
        if self._manifold.metric.mode != "none":
            # The mean of unlike signals lies near zero, where it would attract all strays.
            sizes = self._means(
                self._signals.norm(dim=1, keepdim=True), torch.ones_like(self._errors)
            )[0]
            factors = sizes / self._cells.centres.norm(dim=1, keepdim=True)
            self._cells.centres.mul_(factors.where(factors.isfinite() & (factors > 0), 1))
        if renew:
            self._cells.renew()
        self._errors, self._owners = self._cells.hop(self._signals, self._owners)

    def _means(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's weighted mean, and whether it has any weight."""
        sums = values.new_zeros(len(self), values.shape[1])
        for part in chunking.row_chunks(values):
            sums.index_add_(0, self._owners[part], values[part] * weights[part, None])
        totals = weights.new_zeros(len(self)).index_add_(0, self._owners, weights)[:, None]
        return sums.div_(totals.masked_fill(totals == 0, 1)), totals > 0

    def _rim(self) -> Tensor:
        some = self._errors[:_LEAST_SIGNALS]
        return some.quantile(self._aim.quantile).clamp_min(torch.finfo(some.dtype).tiny)

    def _capped(self) -> Tensor:
        return (self._errors / self._rim()).clamp_max_(1)

    def _weights(self) -> Tensor:
        if (power := self._aim.power) <= 2:
            return torch.ones_like(self._errors)
        errors = self._errors / self._rim()
        return errors.clamp_max(1) ** power / errors.square().clamp_min(1e-6)

    def _loss(self) -> float:
        return float(
            self._rim() * (self._capped() ** self._aim.power).mean() ** (1 / self._aim.power)
        )
