"""Nearest-template search within a traced graph, where the candidates cannot be counted."""

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import devices
from manitorch.core.tracing import is_exported, is_transformed
from manitorch.metrics.complex import make_metric
from manitorch.metrics.metric import Metric
from manitorch.search.nearest import TemplateIndex

_EXTRA_CANDIDATES = 3  # re-ranked beyond those asked for, since a matrix product rounds


def nearest_indices(queries: Tensor, templates: Tensor, metric: Metric, k: int) -> Tensor:
    """The ``(B, k)`` indices of each query's nearest templates, nearest first.

    ``torch.compile`` calls the exact search as an operator. An exported program must run without
    this package, so there and under ``torch.func`` a fixed number of candidates is re-ranked.
    """
    queries, templates = queries.detach(), templates.detach()
    if not (is_transformed() or is_exported()):
        return _exact_search(queries, templates, metric.mode, metric.is_complex, k).view(-1, k)
    offset = metric.removable_offset(templates.mean(0))  # a large one would cancel in the product
    energies = (templates - offset).square().sum(1) + metric.blank_penalty(templates)
    costs = energies - 2 * metric.inner_products(queries - offset, templates - offset, F.linear)
    candidates = costs.topk(min(k + _EXTRA_CANDIDATES, templates.shape[0]), largest=False).indices
    distances = metric.distance(queries[:, None], templates[candidates])
    return candidates.gather(1, distances.topk(k, largest=False).indices)


# Programs that earlier releases exported call this operator, without ``k``, for ``(B,)`` indices.
@torch.library.custom_op("manitorch::nearest_template", mutates_args=())
def _exact_search(
    queries: Tensor, templates: Tensor, mode: str, is_complex: bool, k: int = 1
) -> Tensor:
    with devices.public_call(queries.device):
        index = TemplateIndex(templates, make_metric(mode, is_complex))
        return index.search(queries, k)[1].flatten().contiguous()


@_exact_search.register_fake
def _empty_result(
    queries: Tensor, templates: Tensor, mode: str, is_complex: bool, k: int = 1
) -> Tensor:
    return queries.new_empty(queries.shape[0] * k, dtype=torch.long)
