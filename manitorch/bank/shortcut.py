"""Matching ordinary signals without first preparing them with all care."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from manitorch.core import devices
from manitorch.metrics.space import SignalSpace
from manitorch.search.nearest import TemplateIndex


def by_shortcut(
    space: SignalSpace, search: TemplateIndex, raw: Tensor, k: int
) -> tuple[Tensor, Tensor] | None:
    """The search of ordinary raw signals, or ``None`` if they must be prepared with all care."""
    if space.narrows(raw) or space.metric.is_complex:
        return None
    metric = space.metric
    if devices.has_kernels(space.device):
        margin = metric.plain_margin(space.dtype)
        return search.search_raw(raw.flatten(1), k, margin) if margin and raw.is_cpu else None
    found = search.search_hopeful(metric.hopeful(raw.to(space.device, space.dtype)), k)
    if found is None:
        return None
    # A template, normalized once more, is still at distance 0 from itself.
    return F.threshold(found[0], metric.resolution(space.dtype) ** 2, 0.0), found[1]
