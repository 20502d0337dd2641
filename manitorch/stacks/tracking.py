"""Following a stack's motion, a chunk of frames at a time.

Each frame starts from the last one before it that fits. To do that in batches, all frames start
from one pose, and those whose predecessor has since moved start again, until none has.

A score alone cannot tell noise from a wrong minimum, so a global search says what to expect. It
runs on each frame that does not fit, or scores unlike the last one that was searched.

A frame fits if it meets two of these criteria: its correlation is significant, it scores as
expected, it lies beside its predecessor, and its pose beats a search's others. A clear lead counts
as two.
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
_TIE = 0.2  # the pose that follows from the frame before is kept unless another is this much better
_FAIR_LEAD = 0.6  # over a search's second-best pose; an unrelated picture seldom has it
_CLEAR_LEAD = 1.2  # and has hardly ever this one

# Distances between poses, in pixels of the coarsest level.
_SAME = 0.75  # alignment from either would end at the same minimum
_DRIFT = 2.0  # a frame this near to its predecessor is seldom there by chance

_SEARCH_ROUNDS = 5  # in a chunk; the last takes all frames that are left, to bound the syncs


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
        uncertain, expected = chunk.review(self._expected_odds)
        for rounds_left in reversed(range(_SEARCH_ROUNDS)):
            if not uncertain:
                break
            if rounds_left:  # after a jump, one search lets the frames behind it follow
                uncertain = {t: odds for t, odds in uncertain.items() if t - 1 not in uncertain}
            chunk.search(uncertain)
            uncertain, expected = chunk.review(self._expected_odds)
        poses, scores = reference.finish(levels, chunk.frames, chunk.fits.poses)
        poses = chunk.last_fitting(poses)[1:]
        self._last_pose, self._expected_odds = poses[-1], expected
        return reference.matrices(poses), scores.clamp(-1, 1).where(chunk.is_fit, 0), chunk.is_fit


class _Chunk:
    """The best pose so far of each frame, on the levels of tracking."""

    def __init__(self, reference: Reference, levels: list[Level], start: Tensor) -> None:
        self._reference = reference
        self._levels = levels
        self._start = start
        self.frames = torch.arange(len(levels[0].planes), device=start.device)
        self._tried = start.repeat(len(self.frames), 1)
        self.fits, self.is_fit = self._track(self.frames, self._tried)
        self._is_searched = torch.zeros_like(self.is_fit)
        self._follow()

    def last_fitting(self, poses: Tensor) -> Tensor:
        """``(1 + T, d)``: the start, and for each frame the pose of the last up to it that fits."""
        poses = torch.cat([self._start[None], poses])
        return torch.cat([poses[:1], poses[_last_marked(self.is_fit)]])

    def review(self, expected: float) -> tuple[dict[int, float], float]:
        """The frames that need a search, each with its expected log-odds; and the next chunk's."""
        uncertain = {}
        columns = (self.fits.odds, self.is_fit, self._is_searched)
        rows = torch.stack([column.float() for column in columns], dim=1).tolist()
        for frame, (odds, is_fit, is_searched) in enumerate(rows):
            if is_searched:
                expected = odds if is_fit else expected
            elif not is_fit or abs(odds - expected) > _MAX_CHANGE:
                uncertain[frame] = expected
        return uncertain, expected

    def search(self, expected_odds: dict[int, float]) -> None:
        """Search these frames globally, and let the others follow."""
        positions, expected = self._start.new_tensor(list(expected_odds.items())).unbind(1)
        frames = positions.long()
        last_known = self.last_fitting(self.fits.poses)[min(expected_odds)]
        starts = search(self._reference, self._levels[-1], frames, last_known)
        count = starts.shape[1]
        repeated = frames[:, None].expand(-1, count).flatten()
        candidates = self._reference.track(self._levels, repeated, starts.flatten(0, 1))
        first_rows = count * self.frames[: len(frames)]
        best = candidates.select(first_rows + candidates.merits.view(-1, count).argmax(1))
        self._keep_better(frames, best, best.significances > SIGNIFICANT, margin=_TIE)
        self.is_fit[frames] = self._meets_two_criteria(frames, candidates, expected)
        self._is_searched.index_fill_(0, frames, True)
        self._follow()

    def _meets_two_criteria(self, frames: Tensor, candidates: Fits, expected: Tensor) -> Tensor:
        """Whether searched frames fit, given all the ``candidates`` of each in turn."""
        are_near = self._reference.are_near
        kept = self.fits.select(frames)
        poses, *_, merits = (field.unflatten(0, (len(frames), -1)) for field in candidates)
        is_kept = are_near(poses, kept.poses[:, None], _SAME)
        leads = kept.merits - merits.masked_fill(is_kept, -torch.inf).amax(1)
        criteria = [
            kept.significances > SIGNIFICANT,
            kept.odds > expected - _MAX_CHANGE,
            are_near(kept.poses, self.last_fitting(self.fits.poses)[frames], _DRIFT),
            leads > _FAIR_LEAD,
            leads > _CLEAR_LEAD,
        ]
        return (torch.stack(criteria).sum(0) >= 2) & (kept.significances > PLAUSIBLE)

    def _follow(self) -> None:
        """Restart frames from their predecessors. Each round settles at least one more."""
        for _ in range(len(self.frames)):
            starts = self.last_fitting(self.fits.poses)[:-1]
            is_pending = self._is_new(starts)
            # The frames behind one that moves will mostly move with it, so they start with it.
            leaders = _last_marked(is_pending)
            starts = starts[(leaders - 1).clamp_min(0)]
            frames = (self._is_new(starts) & (leaders > 0)).nonzero()[:, 0]
            if not len(frames):
                return
            self._tried[frames] = starts = starts[frames]
            was_fit = self.is_fit.clone()
            self._keep_better(frames, *self._track(frames, starts), margin=-_TIE)
            self._is_searched &= self.is_fit == was_fit  # a frame that changed is checked again

    def _is_new(self, starts: Tensor) -> Tensor:
        """Whether aligning each frame from these poses could change anything."""
        are_near = self._reference.are_near
        is_there = self.is_fit & are_near(starts, self.fits.poses, _SAME)
        return ~is_there & ~are_near(starts, self._tried, _SAME)

    def _track(self, frames: Tensor, starts: Tensor) -> tuple[Fits, Tensor]:
        fits = self._reference.track(self._levels, frames, starts)
        has_followed = self._reference.are_near(fits.poses, starts, _DRIFT)
        return fits, fits.significances > torch.where(has_followed, PLAUSIBLE, SIGNIFICANT)

    def _keep_better(self, frames: Tensor, new: Fits, is_fit: Tensor, margin: float) -> None:
        """Take the new poses that win by the margin. The same pose twice fits if either does."""
        old = self.fits.select(frames)
        is_better = new.merits > old.merits + margin
        is_same = self._reference.are_near(new.poses, old.poses, _SAME)
        was_fit = self.is_fit[frames]
        self.is_fit[frames] = (is_fit | was_fit).where(is_same, is_fit.where(is_better, was_fit))
        self.fits.poses[frames] = new.poses.where(is_better[:, None], old.poses)
        for field, values, old_values in zip(self.fits[1:], new[1:], old[1:], strict=True):
            field[frames] = values.where(is_better, old_values)


def _last_marked(marks: Tensor) -> Tensor:
    """For each position, the last one up to it that is marked, counted from 1; or else 0."""
    numbers = torch.arange(1, len(marks) + 1, device=marks.device)
    return (numbers * marks).cummax(0).values
