import math

import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from tests.helpers import (
    PROJECTIVE,
    SHIFTS,
    array,
    assert_close,
    blob,
    pattern_manifold,
    placed,
    randn,
    seeded,
)


def test_a_turn_and_a_shift_of_whole_pixels_are_undone_exactly():
    image = np.pad(array(randn(2, 5, 5)), ((0, 0), (3, 3), (3, 3)))
    posed = np.roll(np.rot90(image, axes=(1, 2)), (-1, 2), (1, 2))
    manifold = placed(mt.PatternManifold(image, shift_x=(-3, 3), shift_y=(-3, 3)))
    assert_close(manifold.align(posed[None], [[math.pi / 2, 2, -1]])[0], image)


def test_it_agrees_with_scipy():
    image = array(blob(30, 40))
    manifold = placed(mt.PatternManifold(image))
    expected = ndimage.rotate(image, -25, reshape=False, order=1)
    assert_close(manifold.align(image[None], [[math.radians(25)]])[0], expected)


@pytest.mark.parametrize(
    "options",
    [{"center": "mass"}, {"scale": (0.8, 1.1)}, {"angle": None, "shift_x": None}],
    ids=["mass", "scale", "one shift"],
)
def test_aligned_signals_lie_on_the_pattern_at_pose_zero(options):
    options = {"shift_x": (-4, 4), "shift_y": (-4, 4), **options}
    manifold = placed(mt.PatternManifold(blob(60, 70), **options))
    params = manifold.domain.sample(20, seeded())
    zero = params.new_tensor([[name == "scale" for name in manifold.domain.names]])
    upright = manifold.align(manifold.render(params), params)
    assert_close(upright, manifold.render(zero).expand_as(upright), atol=0.05)


@pytest.mark.parametrize("zoom", [(4, 4), (3, 5)])
def test_a_pose_from_a_small_grey_copy_rectifies_the_colour_picture(zoom):
    size = (30 * zoom[0], 40 * zoom[1])
    picture = np.stack([array(blob(*size, variant)) for variant in range(3)])
    manifold = placed(mt.PatternManifold(blob(30, 40), **SHIFTS, **PROJECTIVE))
    params = manifold.domain.sample(3, seeded())
    # From the small picture's pixels to the large one's, as OpenCV's resize has them.
    enlarge = np.array(
        [[zoom[1], 0, (zoom[1] - 1) / 2], [0, zoom[0], (zoom[0] - 1) / 2], [0, 0, 1]]
    )
    matrices = enlarge @ array(manifold.matrices(params)) @ np.linalg.inv(enlarge)
    posed = [[cv2.warpPerspective(plane, m, size[::-1]) for plane in picture] for m in matrices]
    assert_close(manifold.align(posed, params), np.stack([picture] * 3), 0.02)
    assert_close(manifold.align(np.array(posed)[:, 0], params)[2], picture[0], 0.02)


def test_gradients_reach_signals_and_poses():
    manifold = mt.PatternManifold(blob(8, 8).double(), shift_x=(-1, 1), scale=(0.5, 2))
    params = torch.tensor([[0.3, 0.4, 1.2], [-1, -0.2, 0.9]], device="cpu").double()
    inputs = [part.requires_grad_() for part in (randn(2, 8, 8).double(), params)]
    assert torch.autograd.gradcheck(manifold.cpu().align, inputs)


def test_bad_input_is_refused():
    manifold, signals = pattern_manifold(shift_y=None, scale=(0.5, 2)), randn(2, 24, 24)
    assert manifold.align(signals[:0], torch.zeros(0, 3)).shape == (0, 24, 24)
    for own, params, message in [
        (signals, torch.ones(1, 3), "1 rows for 2 signals"),
        (signals, torch.zeros(2, 3), "scale that is not above 0"),
        (signals[0], torch.ones(1, 3), "signals must have shape"),
        (randn(2, 48, 48, 3), torch.ones(2, 3), "colours last"),
        (signals / 0, torch.ones(2, 3), "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            manifold.align(own, params)
