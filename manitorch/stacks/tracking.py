"""Following a stack's motion, a chunk of frames at a time.

Each frame starts from the last one before it that fits. To do that in batches, all frames start
from one pose, and those whose predecessor has since moved start again, until none has.

A score alone cannot tell noise from a wrong minimum, so a global search says what to expect. It
runs on each frame that does not fit, or scores unlike the last one that was searched.
"""

import torch
from torch import Tensor

from manitorch.scenes.pyramid import Level
from manitorch.stacks.fits import PLAUSIBLE, SIGNIFICANT, Fits, log_odds
from manitorch.stacks.levels import levels_of
from manitorch.stacks.reference import Reference
from manitorch.stacks.search import search

# These four are differences of log-odds.
_MAX_CHANGE = 0.4  # from the expected score; a wrong minimum of a brick wall differs by more
_TIE = 0.1  # the pose that follows from the frame before is kept unless another is this much better
_CLEAR_LEAD = 1.2  # over a search's second-best pose; in unrelated pictures the lead stays below it
_FAIR_LEAD = 0.6  # they seldom reach this one, which is enough for a pose that scores as expected

_SEARCH_ROUNDS = 3  # in a chunk; the last takes all frames that are left, to bound the syncs


class Tracker:
    """Registers consecutive chunks of frames, going away from the reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._last_pose = reference.identity
        self._expected_odds = float(log_odds(torch.ones((), device="cpu")))

    def register(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each frame's matrix and score, and whether it fits."""
        reference = self._reference
        levels = levels_of(frames, reference.level_count)
        chunk = _Chunk(reference, levels, self._last_pose)
        searched: set[int] = set()
        doubtful, expected = self._review(chunk, searched)
        for rounds_left in reversed(range(_SEARCH_ROUNDS)):
            if not doubtful:
                break
            # After a jump, one search lets the frames behind it follow.
            chosen = {t: odds for t, odds in doubtful.items() if not rounds_left or t - 1 not in doubtful}
            chunk.search(chosen)
            searched.update(chosen)
            doubtful, expected = self._review(chunk, searched)
        poses, scores = reference.finish(levels, chunk.frames, chunk.fits.poses)
        poses = chunk.last_fitting(poses)[1:]
        self._last_pose, self._expected_odds = poses[-1], expected
        return reference.matrices(poses), scores.clamp(-1, 1).where(chunk.is_fit, 0), chunk.is_fit

    def _review(self, chunk: "_Chunk", searched: set[int]) -> tuple[dict[int, float], float]:
        """The frames that need a search, with their expected log-odds; and those after the last."""
        doubtful = {}
        expected = self._expected_odds
        rows = torch.stack([chunk.fits.odds, chunk.is_fit.to(chunk.fits.odds)], dim=1).tolist()
        for frame, (odds, is_fit) in enumerate(rows):
            if frame in searched:
                expected = odds if is_fit else expected
            elif not is_fit or abs(odds - expected) > _MAX_CHANGE:
                doubtful[frame] = expected
        return doubtful, expected


class _Chunk:
    """The best pose so far of each frame, on the levels of tracking."""

    def __init__(self, reference: Reference, levels: list[Level], start: Tensor) -> None:
        self._reference = reference
        self._levels = levels
        self._start = start
        self.frames = torch.arange(len(levels[0].planes), device=start.device)
        self._tried = start.repeat(len(self.frames), 1)
        self.fits, self.is_fit = self._track(self.frames, self._tried)
        self._follow()

    def last_fitting(self, poses: Tensor) -> Tensor:
        """``(1 + T, d)``: the start, and for each frame the pose of the last up to it that fits."""
        rows = ((self.frames + 1) * self.is_fit * (self.frames <= self.frames[:, None])).amax(1)
        poses = torch.cat([self._start[None], poses])
        return torch.cat([poses[:1], poses[rows]])

    def search(self, expected_odds: dict[int, float]) -> None:
        """Search these frames globally, and let the others follow."""
        frames, expected = self._start.new_tensor(list(expected_odds.items())).unbind(1)
        frames = frames.long()
        starts = search(self._reference, self._levels[-1], frames)
        count = starts.shape[1]
        repeated = frames[:, None].expand(-1, count).flatten()
        found = self._reference.track(self._levels, repeated, starts.flatten(0, 1))
        first_rows = count * self.frames[: len(frames)]
        best = found.select(first_rows + found.merits.view(-1, count).argmax(1))
        is_same = self._reference.are_near(found.poses.view_as(starts), best.poses[:, None])
        leads = best.odds - found.odds.view(-1, count).masked_fill(is_same, -torch.inf).amax(1)
        is_expected = best.odds > expected - _MAX_CHANGE
        stands_out = (leads > _CLEAR_LEAD) | ((leads > _FAIR_LEAD) & is_expected)
        self._keep_better(frames, best, _is_fit(best, stands_out), margin=_TIE)
        self._follow()

    def _follow(self) -> None:
        """Restart frames from their predecessors. Each round settles at least one more."""
        are_near = self._reference.are_near
        while True:
            starts = self.last_fitting(self.fits.poses)[:-1]
            is_settled = self.is_fit & are_near(starts, self.fits.poses)
            frames = (~is_settled & ~are_near(starts, self._tried)).nonzero()[:, 0]
            if not len(frames):
                return
            self._tried[frames] = starts = starts[frames]
            self._keep_better(frames, *self._track(frames, starts), margin=-_TIE)

    def _track(self, frames: Tensor, starts: Tensor) -> tuple[Fits, Tensor]:
        fits = self._reference.track(self._levels, frames, starts)
        return fits, _is_fit(fits, self._reference.are_near(fits.poses, starts))

    def _keep_better(self, frames: Tensor, new: Fits, is_fit: Tensor, margin: float) -> None:
        old = self.fits.select(frames)
        is_better = new.merits > old.merits + margin
        is_same = self._reference.are_near(new.poses, old.poses)
        was_fit = self.is_fit[frames]
        self.is_fit[frames] = (is_fit | was_fit).where(is_same, is_fit.where(is_better, was_fit))
        self.fits.poses[frames] = new.poses.where(is_better[:, None], old.poses)
        self.fits.odds[frames] = new.odds.where(is_better, old.odds)
        self.fits.significances[frames] = new.significances.where(is_better, old.significances)


def _is_fit(fits: Fits, has_other_evidence: Tensor) -> Tensor:
    is_plausible = fits.significances > PLAUSIBLE
    return (fits.significances > SIGNIFICANT) | (is_plausible & has_other_evidence)
