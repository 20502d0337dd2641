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
# Among significant poses the overlap counts little, or a repeat of the texture could win by it.
_SIGNIFICANT_OVERLAP_WEIGHT = 0.25


class Fits(NamedTuple):
    """``(N, d)`` poses, and how well each fits.

    Attributes:
        odds: the ``log_odds`` of the score.
        significances: the correlation's t-statistic, with a sample for each tile. Its variance
            comes from the tiles' own terms, so one bright feature counts only once.
        merits: what ranks poses. A significant one beats all others. Those are ranked by their
            signal-to-noise ratio times their overlap, since a small one scores high by chance.
    """

    poses: Tensor
    odds: Tensor
    significances: Tensor
    merits: Tensor

    @classmethod
    def of(cls, poses: Tensor, tile_scores: Tensor, overlaps: Tensor) -> "Fits":
        scores = tile_scores.sum(1)
        variances = tile_scores.square().sum(1) * (1 - scores.square())
        significances = scores / variances.clamp_min(1e-12).sqrt()
        odds, log_overlaps = log_odds(scores), overlaps.clamp_min(1e-3).log()
        if_significant = _SIGNIFICANT_MERIT + _SIGNIFICANT_OVERLAP_WEIGHT * log_overlaps
        merits = odds + if_significant.where(significances > SIGNIFICANT, log_overlaps)
        return cls(poses, odds, significances, merits)

    def select(self, rows: Tensor) -> "Fits":
        return Fits(*(field[rows] for field in self))


def log_odds(scores: Tensor) -> Tensor:
    """The log of a signal-to-noise ratio. It tells 0.95 from 0.9 as well as 0.2 from 0.1."""
    return torch.logit((scores.clamp(0, 1) + _SCORE_NOISE) / (1 + 2 * _SCORE_NOISE))
