"""Learning from a few signals of each class, and choosing how many templates."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning.augmentation import PoseAugmenter
from manitorch.fitting.learning.size import choose_size, first_as_good_as_last
from manitorch.fitting.ranks import Ranks
from tests import helpers
from tests.helpers import array, blob, noisy, placed, randn, seeded

ANGLES = [0, 70, 150, 200, 290]


def augmented_poses(images):
    """The angles and shifts at which the images are shown again."""
    manifold = placed(mt.PatternManifold(blob(32, 32), shift_x=(-6, 6), shift_y=(-6, 6)))
    rows = manifold.prepare(np.stack(images)).flatten(1)
    augmenter = PoseAugmenter(manifold, rows, FitContext(Ranks(), seeded()))
    sources = torch.arange(len(rows), device=rows.device).repeat(40 // len(rows))
    poses = array(mt.project(manifold, augmenter.resample_poses(sources).view(-1, 32, 32)).params)
    assert np.abs(np.exp(1j * poses[:, 0]).mean()) < 0.4  # at all angles
    return poses[:, 0], poses[:, 1] + 1j * poses[:, 2]


@pytest.mark.parametrize(("count", "tolerance"), [(5, 0.3), (1, 2)])
def test_an_offset_that_rotates_with_the_images_keeps_doing_so(count, tolerance):
    off_centre = np.roll(blob(32, 32), 3, axis=1)
    images = [ndimage.rotate(off_centre, angle, reshape=False) for angle in ANGLES[:count]]
    angles, shifts = augmented_poses(images)
    assert np.median(np.abs(shifts - 3 * np.exp(-1j * angles))) < tolerance


def test_an_offset_on_the_canvas_stays_there():
    rotated = (ndimage.rotate(blob(32, 32), angle, reshape=False) for angle in ANGLES)
    _, shifts = augmented_poses([np.roll(image, 3, axis=1) for image in rotated])
    assert np.median(np.abs(shifts - 3)) < 0.3


@pytest.mark.parametrize(("count", "has_trial"), [(5, False), (14, False), (15, True)])
def test_a_few_signals_choose_no_settings(count, has_trial):
    lines = [helpers.line(0), helpers.line(1)]
    signals = torch.cat([noisy(line, count, seed=seed)[1] for seed, line in enumerate(lines)])
    bank = mt.learn(lines, 2, signals=signals, labels=[0] * count + [1] * count)
    assert ("chosen on held-out" in bank.history.reason) == has_trial


def test_the_size_is_what_the_classes_need():
    labels = torch.arange(2, device="cpu").repeat_interleave(100)
    far_apart = [helpers.line(0), helpers.line(1)]
    signals = torch.cat([noisy(line, 100, seed=seed)[1] for seed, line in enumerate(far_apart)])
    assert choose_size(far_apart, signals, labels, [2, 8, 32], 0).size == 2

    def ring(radius):
        def points(angle):
            return radius * torch.cat([angle.cos(), angle.sin()], dim=1)

        return placed(mt.FunctionManifold(points, mt.Domain({"t": (0, 6.28)}), normalize="none"))

    rings = [ring(1), ring(1.2)]  # a straight boundary or two cannot part them
    signals = torch.cat([noisy(each, 100, seed=seed)[1] for seed, each in enumerate(rings)])
    choice = choose_size(rings, signals, labels, [2, 4, 32], 0)
    assert (choice.size, choice.held_out) == (32, 40)
    assert choice.accuracies[2] < 0.8 < 0.95 < choice.accuracies[32]


def test_a_few_right_answers_prove_a_smaller_size_only_by_a_wide_margin():
    spread = randn(2, 10).cpu().abs()
    assert first_as_good_as_last(0.01 + spread) == 1
    assert first_as_good_as_last(5 + spread) == 0
    assert first_as_good_as_last(torch.zeros(2, 10, device="cpu")) == 0
