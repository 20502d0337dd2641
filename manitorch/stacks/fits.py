"""Judging poses: whether one fits its frame, and which of several is the best."""

from typing import NamedTuple

import torch
from torch import Tensor

# The best of a global search in an unrelated picture reaches a significance of about 6.
SIGNIFICANT = 7.0
# A faint frame, or one with a few features, reaches less. Its pose then needs other evidence.
PLAUSIBLE = 2.0
_SCORE_NOISE = 0.02  # nearer to 0 or 1 than this, scores differ by sampling alone
_SIGNIFICANT_MERIT = 10.0  # above the range of the log-odds


class Fits(NamedTuple):
    """``(N, d)`` poses, with the ``log_odds`` of their scores and how far those are from chance."""

    poses: Tensor
    odds: Tensor
    significances: Tensor

    @classmethod
    def of(cls, poses: Tensor, tile_scores: Tensor) -> "Fits":
        """The significance is the correlation's t-statistic, with a sample for each tile.

        Its variance comes from the tiles' own terms, so one bright feature counts only once.
        """
        scores = tile_scores.sum(1)
        variances = tile_scores.square().sum(1) * (1 - scores.square())
        return cls(poses, log_odds(scores), scores / variances.clamp_min(1e-12).sqrt())

    @property
    def merits(self) -> Tensor:
        """Higher is better. A significant pose beats any that scores more on a small overlap."""
        return self.odds + _SIGNIFICANT_MERIT * (self.significances > SIGNIFICANT)

    def select(self, rows: Tensor) -> "Fits":
        return Fits(*(field[rows] for field in self))


def log_odds(scores: Tensor) -> Tensor:
    """The log of a signal-to-noise ratio. It tells 0.95 from 0.9 as well as 0.2 from 0.1."""
    return torch.logit((scores.clamp(0, 1) + _SCORE_NOISE) / (1 + 2 * _SCORE_NOISE))
