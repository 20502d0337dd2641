"""What every method is given, and what it gives back."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.core.progress import progress_bar
from manitorch.fitting.ranks import Ranks

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"


class FitResult(NamedTuple):
    """The ``(N_m, d_m)`` parameters of each manifold, and how they were reached."""

    params: list[Tensor]
    errors: list[float]
    measure: str
    reason: str
    signals: int
    coverage: float | None = None


@dataclass(frozen=True)
class FitContext:
    """The settings of one fit. Its generator is on the CPU, and gives all ranks the same draws."""

    ranks: Ranks
    generator: torch.Generator
    max_iterations: int | None = None
    progress: bool | None = None

    def iterations(self, task: str, default: int) -> Iterator[int]:
        """Count up to the iteration limit, under a progress bar."""
        return self.count_up(task, self.max_iterations or default)

    def count_up(self, task: str, count: int) -> Iterator[int]:
        """``range(count)`` under a progress bar."""
        with progress_bar(task, show=self.progress if self.ranks.rank == 0 else False) as bar:
            for iteration in range(count):
                yield iteration
                bar.update()

    def uniform(self, *shape: int) -> Tensor:
        """Draws from [0, 1), on the CPU."""
        return torch.rand(shape, generator=self.generator, device="cpu")

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws, on the CPU."""
        return torch.randn(shape, generator=self.generator, device="cpu")

    def order(self, count: int) -> Tensor:
        """A random permutation, on the CPU."""
        return torch.randperm(count, generator=self.generator, device="cpu")

    def seed(self) -> int:
        """A seed for another generator."""
        return int(torch.randint(2**62, (), generator=self.generator, device="cpu"))

    def local(self) -> "FitContext":
        """The same fit with separate draws on each rank, whose number may depend on its shard."""
        generator = torch.Generator().manual_seed(self.seed() + self.ranks.rank)
        return FitContext(self.ranks, generator, self.max_iterations, self.progress)

    def replicate(self, fit: Callable[["FitContext"], FitResult]) -> FitResult:
        """Run a fit on each rank without communication, and give all the first rank's result."""
        generator = torch.Generator().manual_seed(self.seed())
        progress = self.progress if self.ranks.rank == 0 else False
        with self.ranks.propagate_errors():
            result = fit(FitContext(Ranks(), generator, self.max_iterations, progress))
        if self.ranks.size == 1:
            return result
        (params,) = result.params
        first = self.ranks.all_gather_object(result._replace(params=[params.cpu()]))[0]
        return first._replace(params=[first.params[0].to(params.device)])


def merge_results(results: list[FitResult]) -> FitResult:
    """One result for manifolds that were fitted one by one, its errors weighted by signals."""
    total = sum(result.signals for result in results)
    errors = [
        sum(r.errors[min(step, len(r.errors) - 1)] * (r.signals / total) for r in results)
        for step in range(max(len(result.errors) for result in results))
    ]
    params = list(itertools.chain.from_iterable(result.params for result in results))
    reason = ", ".join(dict.fromkeys(result.reason for result in results))
    covered = [r.coverage * r.signals for r in results if r.coverage is not None]
    coverage = sum(covered) / total if covered else None
    return FitResult(params, errors, results[0].measure, reason, total, coverage)
