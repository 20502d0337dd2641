"""A pattern that fills its frame is reported if, and only if, the signals fill theirs too."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from tests.helpers import array, assert_close, noisy, placed, randn

SCENE = 1 + 2 * ndimage.gaussian_filter(array(randn(48, 48)), 2)
RANGES = {"angle": (-0.3, 0.3), "shift_x": (-4, 4), "shift_y": (-4, 4)}
SHIFTS = [(3, -2), (-1, 3), (0, 2)]
FRAMES = np.stack([SCENE[8 - y : 40 - y, 8 - x : 40 - x] for x, y in SHIFTS])


def manifold_of(pattern=SCENE[8:40, 8:40], **options):
    return placed(mt.PatternManifold(pattern, **RANGES, **options))


@pytest.mark.parametrize("options", [{}, {"normalize": "zncc"}, {"features": "edges"}], ids=str)
@pytest.mark.filterwarnings("ignore:the pattern seems to have a light background")
def test_frames_of_a_stack_are_reported_and_its_own_renders_are_not(options):
    manifold = manifold_of(**options)
    with pytest.warns(UserWarning, match="use register") as caught:
        mt.project(manifold, FRAMES)
    assert caught[0].filename == __file__
    bank = mt.discretize(manifold, 4, method="random")
    with pytest.warns(UserWarning, match="use register"):
        bank.match(FRAMES[:1], refine=True)
    params, signals = noisy(manifold, 6, noise=0.002)
    assert_close(mt.project(manifold, signals).params, params, 0.2)


@pytest.mark.filterwarnings("ignore:the pattern seems to have a light background")
def test_a_mask_or_a_larger_pattern_makes_the_poses_right():
    mask = torch.zeros(32, 32)
    mask[9:-9, 9:-9] = 1
    for manifold in (manifold_of(mask=mask), manifold_of(SCENE, size=(32, 32))):
        assert_close(mt.project(manifold, FRAMES).params[:, 1:], SHIFTS, 0.01)


@pytest.mark.filterwarnings("ignore:the pattern seems to have a light background")
def test_a_tight_crop_of_a_blurred_object_is_not_reported():
    manifold = manifold_of(np.ones((10, 16)), size=(32, 32))
    params, signals = noisy(manifold, 4, noise=0)
    blurred = ndimage.gaussian_filter(array(signals), (0, 1.5, 1.5))
    assert_close(mt.project(manifold, blurred).params, params, 0.3)
