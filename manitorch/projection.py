"""Projection: the point of a manifold that is nearest to each signal."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking, devices
from manitorch.core.checks import as_tensor, require_choice
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import complex_gains
from manitorch.search.projection import project_rows
from manitorch.search.refinement import ITERATIONS, Refinement, refine_params


@dataclass(frozen=True)
class Projection:
    """The nearest manifold point of each signal.

    Attributes:
        params: ``(B, d)`` parameters, within the domain.
        signals: ``(B, *signal_shape)`` manifold points.
        distance: ``(B,)`` distances from the prepared inputs.
        converged: ``(B,)`` false where the iterations ran out first.
        gain: for a complex manifold, ``(B,)`` factors that bring ``render(params)`` nearest to
            the signals as they were given. Otherwise ``None``.
    """

    params: Tensor
    signals: Tensor
    distance: Tensor
    converged: Tensor
    gain: Tensor | None = None


def project(
    manifold: Manifold, signals: Any, *, method: str = "gauss-newton", init: Any = None
) -> Projection:
    """Minimize ``|manifold(params) - manifold.prepare(signal)|`` for each signal.

    A dense grid finds the best few basins, and a local method refines them all at once.
    ``distance`` is differentiable in the signals and in the manifold's own tensors.

    Args:
        manifold: the family to search.
        signals: ``(B, *signal_shape)``, or an iterable of such batches.
        method: ``"gauss-newton"`` (damped) or ``"gradient"`` (autograd gradient descent).
        init: ``(B, d)`` or ``(d,)`` starts, in place of the grid. The search is then local.

    Example:
        >>> import manitorch as mt
        >>> time = torch.linspace(0, 1, 200)
        >>> tones = mt.FunctionManifold(lambda p: (p * time).sin(), mt.Domain({"rate": (10, 40)}))
        >>> project(tones, (23.5 * time).sin()[None]).params.round(decimals=2)
        tensor([[23.5000]])
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold, not {type(manifold).__name__}")
    require_choice(method, "method", ITERATIONS)
    starts = None if init is None else as_tensor(init, "init").detach()
    shared = starts is not None and starts.ndim == 1
    if starts is not None:
        starts = manifold.domain.check_params(starts[None] if shared else starts, "init")

    embedding, parts, count = model_of(manifold), [], 0
    with devices.public_call(manifold.device):
        for chunk in SignalSource(embedding.space, signals).chunks():
            rows = embedding.space.prepared(chunk.signals, chunk.first)
            with devices.no_grad_call(manifold.device):
                targets = rows.detach().clone() if rows.is_inference() else rows.detach()
                if starts is None:
                    found = project_rows(embedding, targets, method=method)
                else:
                    own = (
                        starts.expand(len(rows), -1)
                        if shared
                        else starts[count : count + len(rows)]
                    )
                    if len(own) < len(rows):
                        raise ValueError(f"init has {len(starts)} rows; give one for each signal")
                    found = refine_params(
                        embedding, targets, manifold.domain.wrap(own), method=method
                    )
            count += len(rows)
            parts.append(_measured(embedding, chunk.signals, rows, found))
    if starts is not None and not shared and len(starts) != count:
        raise ValueError(f"init has {len(starts)} rows for {count} signals; give one for each")
    return Projection(*(chunking.concat(list(field)) for field in zip(*parts, strict=True)))


def _measured(
    manifold: ManifoldModel, raw: Tensor, rows: Tensor, found: Refinement
) -> tuple[Tensor, ...]:
    # At a minimum the parameters' own motion adds nothing to the gradient of the distance.
    if torch.is_grad_enabled() and manifold.is_trainable(found.params):
        points = manifold.rendered(found.params)
    else:
        with torch.no_grad():
            points = manifold.points(found.params)
    parts = chunking.row_chunks(rows)
    distance = chunking.concat([manifold.metric.distance(rows[p], points[p]) for p in parts])
    fields = found.params, manifold.space.signals(points), distance, found.converged
    if not manifold.metric.is_complex:
        return fields
    with torch.no_grad():
        return *fields, complex_gains(raw, *manifold.with_norms(found.params))
