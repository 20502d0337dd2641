"""A manifold in a few dozen dimensions, where its points lie about as far apart as they did.

Placing samples costs far less there, and loses little: an error in the distances enters the loss
of a placement only squared.
"""

import math

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.fitting.state.run import Run
from manitorch.manifolds.model import ManifoldModel

_SAMPLE = 1024  # points that show the leading directions


class Sketch(ManifoldModel):
    """``leading`` principal coordinates, which are exact, and ``mixed`` random ones of the rest."""

    def __init__(self, whole: ManifoldModel, leading: int, mixed: int, run: Run) -> None:
        super().__init__(whole.definition)
        self._whole, self.length = whole, leading + mixed
        basis = run.normal(mixed, whole.length).to(whole.domain.low)
        basis = whole.metric.complete_basis(basis)[:mixed] / math.sqrt(mixed)
        if leading:
            with run.ranks.together():
                points = whole.points(whole.domain.quasi_random(_SAMPLE))
            exact = whole.metric.principal_directions(points, leading, 2 * _SAMPLE)
            basis = torch.cat([exact, basis - matmul.products(basis, exact) @ exact])
        self._basis = run.ranks.share(basis)

    def points(self, params: Tensor) -> Tensor:
        sketches = params.new_empty(len(params), self.length)
        for part in self.chunks(len(params)):
            sketches[part] = matmul.products(self._whole.points(params[part]), self._basis)
        return sketches

    def jets(self, params: Tensor) -> tuple[Tensor, Tensor | None]:
        jets, blank = self._whole.jets(params)
        sketches = matmul.products(jets.flatten(0, 1), self._basis)
        return self.metric.remove_phase_motion(sketches.unflatten(0, jets.shape[:2])), blank


def sketched(manifold: ManifoldModel, leading: int, mixed: int, run: Run) -> ManifoldModel:
    """A ``Sketch`` of the manifold, or the manifold itself if its signals are no longer."""
    return Sketch(manifold, leading, mixed, run) if manifold.length > leading + mixed else manifold
