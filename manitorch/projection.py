"""Projection: the point of a manifold that is nearest to each signal."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.core.checks import as_tensor, require_choice
from manitorch.core.tracing import eager_only
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.full_frames import warn_of_full_frames
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.gains import complex_gains
from manitorch.search.implicit import differentiable_params
from manitorch.search.projection import project_with_restarts
from manitorch.search.refinement import MAX_ITERATIONS, Refinement, refine_params


@dataclass(frozen=True)
class Projection:
    """The nearest manifold point of each signal.

    Attributes:
        params: ``(B, d)`` parameters, within the domain.
        signals: ``(B, *signal_shape)`` signals, as ``manifold(params)`` gives them.
        distance: ``(B,)`` distances from the prepared inputs.
        converged: ``(B,)`` false where the iterations ran out first, or where too many basins
            might hold a nearer point to try them all.
        gain: for a complex manifold, ``(B,)`` factors that bring ``render(params)`` nearest to
            the signals as they were given; complex128 if any needs its range. Otherwise ``None``.
    """

    params: Tensor
    signals: Tensor
    distance: Tensor
    converged: Tensor
    gain: Tensor | None = None


@eager_only("project", "use Canonicalizer, or differentiable=True with torch.autograd")
def project(
    manifold: Manifold,
    signals: Any,
    *,
    method: str = "gauss-newton",
    init: Any = None,
    differentiable: bool = False,
) -> Projection:
    """For each signal, find the ``params`` whose render is nearest to it, once both are prepared.

    A coarse grid finds the best few basins, and a local method refines them all at once. Where
    that misses known poses, as on a repeating texture, Gauss-Newton restarts from a finer grid.
    An affine or projective pattern, with too many poses for a grid, goes from coarse to fine.
    ``distance`` is differentiable in the signals and in the manifold's own tensors.

    Args:
        manifold: the family to search.
        signals: ``(B, *signal_shape)``, or an iterable of such batches.
        method: ``"gauss-newton"`` (damped) or ``"gradient"`` (autograd gradient descent).
        init: ``(B, d)`` or ``(d,)`` initial guesses. The search is then local, without a grid.
        differentiable: let gradients flow through ``params`` too, by implicit differentiation of
            the optimum. They reach the signals, the pattern and a module given as ``features``.

    Example:
        >>> import manitorch as mt
        >>> time = torch.linspace(0, 1, 200)
        >>> tones = mt.FunctionManifold(lambda p: (p * time).sin(), mt.Domain({"rate": (10, 40)}))
        >>> project(tones, (23.5 * time).sin()[None]).params.round(decimals=2)
        tensor([[23.5000]])
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold, not {type(manifold).__name__}")
    require_choice(method, "method", MAX_ITERATIONS)
    starts = None if init is None else as_tensor(init, "init").detach()
    one_start = starts is not None and starts.ndim == 1
    if starts is not None:
        starts = manifold.domain.check_params(starts[None] if one_start else starts, "init")

    model = model_of(manifold)

    def optimize(rows: Tensor, first: int) -> Refinement:
        targets = rows.detach().clone() if rows.is_inference() else rows.detach()
        if starts is None:
            return project_with_restarts(model, targets, method=method)
        guesses = starts.expand(len(rows), -1) if one_start else starts[first : first + len(rows)]
        if len(guesses) < len(rows):
            raise ValueError(f"init has {len(starts)} rows; give one for each signal")
        return refine_params(model, targets, manifold.domain.wrap(guesses), method=method)

    results = []
    with devices.public_call(manifold.device):
        for chunk in SignalSource(model.space, signals).chunks():
            rows = model.space.to_rows(chunk.values, chunk.first)
            with devices.no_grad_call(manifold.device):
                params, _, converged = optimize(rows, chunk.first)
            if chunk.first == 0:
                warn_of_full_frames(manifold, chunk.signals, params)
            if differentiable and torch.is_grad_enabled():
                params = differentiable_params(model, rows, params)
            points, distance = _points_and_distances(model, rows, params)
            nearest = model.space.from_rows(points)
            if model.metric.features is not None:
                nearest = manifold(params)
            results.append([params, nearest, distance, converged])
            if model.metric.is_complex:
                with torch.no_grad():
                    results[-1].append(complex_gains(chunk.values, *model.points_and_norms(params)))
    projection = Projection(*(chunking.concat(list(field)) for field in zip(*results, strict=True)))
    count = len(projection.params)
    if starts is not None and not one_start and len(starts) != count:
        raise ValueError(f"init has {len(starts)} rows for {count} signals; give one for each")
    return projection


def _points_and_distances(
    manifold: ManifoldModel, rows: Tensor, params: Tensor
) -> tuple[Tensor, Tensor]:
    # At a minimum, the motion of the parameters adds nothing to the gradient of the distance.
    if torch.is_grad_enabled() and (params.requires_grad or manifold.is_trainable(params)):
        points = manifold.differentiable_points(params)
    else:
        with torch.no_grad():
            points = manifold.points(params)
    parts = chunking.row_chunks(rows)
    return points, chunking.concat([manifold.metric.distance(rows[p], points[p]) for p in parts])
