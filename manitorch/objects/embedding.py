"""Short templates from the views' descriptors, for a bank's exact search."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core.matmul import products
from manitorch.objects.descriptors import describe


class Embedding(nn.Module):
    """Takes views to short templates, whose nearest to an embedded query has its lowest cost.

    A template is a descriptor's principal coordinates, and one more that gives all templates the
    same norm. Distances then order as inner products do.
    """

    mean: Tensor  # (D,)
    directions: Tensor  # (rank, D), scaled so that the coordinates have a norm below 1

    def __init__(self, mean: Tensor, directions: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("directions", directions)

    def forward(self, planes: Tensor) -> Tensor:
        coordinates = products(describe(planes) - self.mean, self.directions)
        remainder = (1 - coordinates.square().sum(1, keepdim=True)).clamp_min_(0).sqrt_()
        return torch.cat([coordinates, remainder], dim=1)

    def embed_queries(self, queries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Unit rows, with the cost at a distance of zero and its growth by the squared distance."""
        coordinates = products(queries, self.directions) / self.directions[0].square().sum()
        norms = coordinates.norm(dim=1).clamp_min_(1e-12)
        rows = F.pad(coordinates / -norms[:, None], (0, 1))
        return rows, 1 + (queries * self.mean).sum(1) - norms, norms / 2
