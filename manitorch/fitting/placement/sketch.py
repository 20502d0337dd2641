"""A manifold projected into few dimensions, where its points lie about as far apart as they did.

Placing templates costs far less there, and loses little: an error in the distances enters the
loss of a placement only squared.
"""

import math

import torch
from torch import Tensor

from manitorch.core import matmul
from manitorch.fitting.context import FitContext
from manitorch.manifolds.model import ManifoldModel

_RANDOM_AXES = 64  # four times as many place small cells no better
_MAX_PRINCIPAL_AXES = 256
_PCA_POINTS = 1024


class SketchedModel(ManifoldModel):
    """Some principal coordinates, which are exact, and a random projection of the remainder."""

    def __init__(self, manifold: ManifoldModel, principal_axes: int, context: FitContext) -> None:
        super().__init__(manifold.definition)
        self._manifold = manifold
        basis = context.normal(_RANDOM_AXES, manifold.length).to(manifold.domain.low)
        basis = self.metric.with_quadrature_directions(basis)[:_RANDOM_AXES] / math.sqrt(
            _RANDOM_AXES
        )
        if principal_axes:
            with context.ranks.propagate_errors():
                points = manifold.points(self.domain.quasi_random(_PCA_POINTS))
            exact = self.metric.principal_directions(points, principal_axes, 2 * _PCA_POINTS)
            basis = torch.cat([exact, basis - matmul.products(basis, exact) @ exact])
        self._basis = context.ranks.broadcast(basis)
        self.length = len(basis)

    def sketch(self, rows: Tensor) -> Tensor:
        """The coordinates of rows of the full length."""
        return matmul.products(rows, self._basis)

    def points(self, params: Tensor) -> Tensor:
        sketches = params.new_empty(len(params), self.length)
        for part in self.chunks(len(params)):
            sketches[part] = self.sketch(self._manifold.points(params[part]))
        return sketches

    def jets(self, params: Tensor) -> tuple[Tensor, Tensor | None]:
        jets, blank = self._manifold.jets(params)
        sketches = self.sketch(jets.flatten(0, 1)).unflatten(0, jets.shape[:2])
        return self.metric.remove_phase_component(sketches), blank


def sketch_manifold(manifold: ManifoldModel, detail: float, context: FitContext) -> ManifoldModel:
    """A sketch with a ``detail`` from 0 to 1, or the manifold itself if its rows are no longer."""
    principal_axes = 2 * round(detail * _MAX_PRINCIPAL_AXES / 2)  # complex values take two
    if manifold.length <= principal_axes + _RANDOM_AXES:
        return manifold
    return SketchedModel(manifold, principal_axes, context)
