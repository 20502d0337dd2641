"""Following a stack's motion, a chunk of frames at a time.

Each frame starts from the last one before it that fits. To do that in batches, all frames start
from one pose, and those whose predecessor has since moved start again, until none has.
"""

import math

import torch
from torch import Tensor

from manitorch.scenes.pyramid import Level
from manitorch.stacks.levels import levels_of
from manitorch.stacks.reference import Fits, Reference
from manitorch.stacks.search import search

_MIN_SIGNIFICANCE = 6.0
# Scores are compared by their log-odds, which tell 0.99 from 0.95 as well as 0.3 from 0.1.
_SCORE_NOISE = 0.02  # nearer to 0 or 1 than this, they vary with sampling alone
_MAX_CHANGE = 0.4  # from the last frame that was searched; more may mean a wrong minimum
_TIE = 0.1  # a pose that follows from the frame before is kept unless another is this much better
_SEARCH_ROUNDS = 3


class Tracker:
    """Registers consecutive chunks of frames, going away from the reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._last_pose = reference.identity
        self._searched_odds = _log_odds(1.0)

    def register(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each frame's matrix and score, and whether it fits."""
        reference = self._reference
        levels = levels_of(frames, reference.level_count)
        chunk = _Chunk(reference, levels, self._last_pose)
        searched: set[int] = set()
        for rounds_left in reversed(range(_SEARCH_ROUNDS)):
            doubtful, _ = self._review(chunk, searched)
            if not doubtful:
                break
            # After a jump, one search lets the frames behind it follow.
            chosen = [t for t in doubtful if not rounds_left or t - 1 not in doubtful]
            chunk.search(chosen)
            searched.update(chosen)
        _, self._searched_odds = self._review(chunk, searched)
        is_fit = chunk.is_fit()
        poses, scores = reference.finish(levels, chunk.frames, chunk.fits.poses)
        poses = chunk.last_fitting(poses)
        self._last_pose = poses[-1]
        return reference.matrices(poses[1:]), scores.clamp(-1, 1).where(is_fit, 0), is_fit

    def _review(self, chunk: "_Chunk", searched: set[int]) -> tuple[list[int], float]:
        """The frames that need a search, and the log-odds of the last searched one that fits."""
        doubtful = []
        expected = self._searched_odds
        rows = torch.stack([chunk.fits.scores, chunk.is_fit()], dim=1).tolist()
        for frame, (score, is_fit) in enumerate(rows):
            if frame in searched:
                expected = _log_odds(score) if is_fit else expected
            elif not is_fit or abs(_log_odds(score) - expected) > _MAX_CHANGE:
                doubtful.append(frame)
        return doubtful, expected


class _Chunk:
    """The best pose so far of each frame, on the levels of tracking."""

    def __init__(self, reference: Reference, levels: list[Level], start: Tensor) -> None:
        self._reference = reference
        self._levels = levels
        self._start = start
        self.frames = torch.arange(len(levels[0].planes), device=start.device)
        self._tried = start.repeat(len(self.frames), 1)
        self.fits = reference.track(levels, self.frames, self._tried)
        self._follow()

    def is_fit(self) -> Tensor:
        return self.fits.significances > _MIN_SIGNIFICANCE

    def last_fitting(self, poses: Tensor) -> Tensor:
        """``(1 + T, d)``: the start, then the pose of the last frame up to each that fits."""
        rows = ((self.frames + 1) * self.is_fit()).cummax(0).values
        poses = torch.cat([self._start[None], poses])
        return torch.cat([poses[:1], poses[rows]])

    def search(self, positions: list[int]) -> None:
        """Search these frames globally, and let the others follow."""
        frames = torch.tensor(positions, device=self.frames.device)
        starts = search(self._reference, self._levels[-1], frames)
        count = starts.shape[1]
        repeated = frames[:, None].expand(-1, count).flatten()
        found = self._reference.track(self._levels, repeated, starts.flatten(0, 1))
        best = _merits(found).view(-1, count).argmax(1) + count * self.frames[: len(frames)]
        self._keep_better(frames, Fits(*(field[best] for field in found)), -_TIE)
        self._follow()

    def _follow(self) -> None:
        while True:
            starts = self.last_fitting(self.fits.poses)[:-1]
            are_near = self._reference.are_near
            is_known = are_near(starts, self._tried) | are_near(starts, self.fits.poses)
            frames = (~is_known).nonzero()[:, 0]
            if not len(frames):
                return
            self._tried[frames] = starts = starts[frames]
            self._keep_better(frames, self._reference.track(self._levels, frames, starts), _TIE)

    def _keep_better(self, frames: Tensor, new: Fits, bonus: float) -> None:
        is_better = _merits(new) + bonus > _merits(self.fits)[frames]
        for field, values in zip(self.fits, new, strict=True):
            field[frames] = values.movedim(0, -1).where(is_better, field[frames].movedim(0, -1)).movedim(-1, 0)


def _merits(fits: Fits) -> Tensor:
    scores = fits.scores.clamp(0, 1)
    odds = ((_SCORE_NOISE + scores) / (_SCORE_NOISE + 1 - scores)).log()
    return odds + 100 * (fits.significances > _MIN_SIGNIFICANCE)


def _log_odds(score: float) -> float:
    score = min(max(score, 0), 1)
    return math.log((_SCORE_NOISE + score) / (_SCORE_NOISE + 1 - score))
