"""The mean of the signals in each Voronoi cell: the update of every k-means iteration here."""

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.metrics.metric import EUCLIDEAN, Metric


class CellMeans:
    """Accumulates the weighted ``sums`` and the total ``weights`` of the rows in each cell.

    The ``metric`` first aligns each row with the centre of its cell.
    """

    def __init__(self, centres: Tensor, metric: Metric = EUCLIDEAN) -> None:
        self._centres = centres
        self._metric = metric
        self.sums = torch.zeros_like(centres)
        self.weights = centres.new_zeros(len(centres))

    def add(self, rows: Tensor, nearest: Tensor, weights: Tensor | None = None) -> "CellMeans":
        """Add ``(B, n)`` rows to the cells ``nearest``."""
        counts = rows.new_ones(len(rows)) if weights is None else weights
        # Added one by one to a total of 2 ** 24, float32 would stop counting.
        self.weights += torch.zeros_like(self.weights).index_add_(0, nearest, counts)
        for part in chunking.row_chunks(rows):
            values = self._metric.align_to_templates(rows[part], self._centres, nearest[part])
            if weights is not None:
                values = values * weights[part, None]
            self.sums.index_add_(0, nearest[part], values)
        return self

    def means(self) -> Tensor:
        """The mean of each cell. An empty cell keeps its centre."""
        weights = self.weights[:, None]
        return torch.where(weights > 0, self.sums / weights, self._centres)
