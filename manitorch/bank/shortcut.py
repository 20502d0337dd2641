"""Matching ordinary signals without first preparing them with all care."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from manitorch.kernels.dispatch import has_kernels
from manitorch.metrics.space import SignalSpace
from manitorch.search.nearest import TemplateIndex


def by_shortcut(
    space: SignalSpace, search: TemplateIndex, raw: Tensor, k: int
) -> tuple[Tensor, Tensor] | None:
    """The search of ordinary raw signals, or ``None`` if they must be prepared with all care."""
    if space.narrows(raw) or space.metric.is_complex:
        return None
    metric = space.metric
    if has_kernels(space.device):
        margin = 2 * metric.resolution(space.dtype) * (metric.mode == "l2" and metric.mask is None)
        return search.search_raw(raw.flatten(1), k, margin) if margin and raw.is_cpu else None
    found = search.search_hopeful(metric.normalize_unchecked(raw.to(space.device, space.dtype)), k)
    if found is None:
        return None
    # A template, normalized once more, is still at distance 0 from itself.
    return F.threshold(found[0], metric.resolution(space.dtype) ** 2, 0.0), found[1]
