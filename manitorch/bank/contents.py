"""All that a bank holds, and making it from parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.bank.history import History
from manitorch.bank.outliers import Calibration
from manitorch.core import devices
from manitorch.core.limits import require_bank_fits
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, in_class_order, named_manifolds
from manitorch.manifolds.model import ManifoldModel

TENSORS = ("templates", "params", "labels", "offsets", "norms")  # each has a row for each template


class Contents(NamedTuple):
    """The attributes of a ``Bank``, which documents them, with its manifolds by class name."""

    manifolds: dict[str, Manifold]
    templates: Tensor
    params: Tensor
    labels: Tensor
    history: History
    metadata: dict[str, Any]
    calibration: Calibration | None = None
    offsets: Tensor | None = None
    overrule: float = 1.0
    norms: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        """Those of the ``TENSORS`` that this bank has."""
        return {name: getattr(self, name) for name in TENSORS if getattr(self, name) is not None}


def contents_from_params(manifolds: Manifolds, params: Any) -> Contents:
    """Check a user's parameters, and render a template for each."""
    named = named_manifolds(manifolds)
    if isinstance(params, Mapping):
        params = in_class_order(params, named, "params")
    elif isinstance(manifolds, Manifold) or getattr(params, "ndim", None) == 2:
        params = [params] * len(named)
    if len(params) != len(named):
        raise ValueError(f"params has {len(params)} entries for {len(named)} manifolds")
    with devices.no_grad_call(next(iter(named.values())).device):
        models = [model_of(manifold) for manifold in named.values()]
        params = [
            model.domain.check_inside(model.domain.check_params(rows).detach())
            for model, rows in zip(models, params, strict=True)
        ]
        if not all(map(len, params)):
            raise ValueError("params leaves a class without templates; give each at least one")
        require_bank_fits(sum(map(len, params)), models[0].length, params[0])
        templates, norms = _render_templates(models, params)
        width = max(rows.shape[1] for rows in params)
        labels = [rows.new_full((len(rows),), i, dtype=torch.long) for i, rows in enumerate(params)]
        return Contents(
            manifolds=named,
            templates=models[0].space.from_rows(templates),
            params=torch.cat([F.pad(rows, (0, width - rows.shape[1])) for rows in params]),
            labels=torch.cat(labels),
            history=History("from_params"),
            metadata={},
            norms=norms,
        )


def _render_templates(
    models: list[ManifoldModel], params: list[Tensor]
) -> tuple[Tensor, Tensor | None]:
    """All the classes' templates as rows, with their norms if they are complex."""
    counts = [len(rows) for rows in params]
    norms = []
    # Filled in place, since concatenating would take twice the bank's memory.
    templates = params[0].new_empty(sum(counts), models[0].length)
    for model, rows, out in zip(models, params, templates.split(counts), strict=True):
        for part in model.chunks(len(rows)):
            if model.metric.is_complex:
                out[part], norm = model.points_and_norms(rows[part])
                norms.append(norm)
            else:
                out[part] = model.differentiable_points(rows[part])
    return templates, torch.cat(norms) if norms else None
