"""``features="edges"`` on manifolds."""

import math

import numpy as np
import pytest
import torch

import manitorch as mt
from benchmarks.poses import corner_errors
from tests.helpers import (
    AFFINE,
    SHIFTS,
    array,
    assert_close,
    blob,
    chirp,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
)
from tests.photos import letter, texture, warped_by_opencv


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_a_ramp_gives_its_direction_at_doubled_angle(degrees):
    y, x = np.mgrid[:24, :24]
    angle = math.radians(degrees)
    ramp = x * math.cos(angle) + y * math.sin(angle)
    vector = array(pattern_manifold(features="edges").prepare(ramp[None]))[0, :, 12, 12]
    assert_close(vector / np.hypot(*vector), [math.cos(2 * angle), math.sin(2 * angle)], 1e-4)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 1), (1e-25, 0), (1e25, 0), (0.1, 5)])
def test_gain_offset_and_polarity_do_not_matter(gain, offset):
    manifold, image = pattern_manifold(features="edges"), texture(1, 24)[None]
    assert_close(manifold.prepare(gain * image + offset), manifold.prepare(image), 1e-4)


def test_a_mask_hides_its_pixels_and_is_no_edge_itself():
    mask = np.hypot(*np.mgrid[-12:12, -12:12]) < 9
    manifold, image = pattern_manifold(features="edges", mask=mask), texture(1, 24)[None]
    assert_close(manifold.prepare(np.where(mask, image + 3, -9)), manifold.prepare(image), 1e-4)
    assert not manifold.prepare(np.ones((1, 24, 24))).any()


def test_an_edge_between_colours_of_equal_brightness_counts():
    shape = letter(side=24)
    pattern = np.stack([shape, 0 * shape, 0 * shape])
    manifold = placed(mt.PatternManifold(pattern, features="edges"))
    red_on_green = np.stack([shape, 1 - shape, 0 * shape])
    found = mt.project(manifold, np.rot90(red_on_green, axes=(1, 2))[None].copy())
    assert_close(found.params, math.pi / 2, 1e-3)


@pytest.mark.parametrize("ranges", [{}, AFFINE], ids=["rigid", "affine"])
def test_project_sees_through_reversal_a_shadow_and_clutter(ranges):
    pattern = texture(1.5, 28)
    manifold = placed(mt.PatternManifold(pattern, (44, 44), features="edges", **SHIFTS, **ranges))
    _, truth, queries = warped_by_opencv(manifold, 3)
    queries[0] = 1 - queries[0]
    queries[1, :, :22] /= 4
    queries[2] += (queries[2] == 0) * texture(3, 44, seed=1) / 4
    found = array(manifold.matrices(mt.project(manifold, queries).params))
    assert corner_errors(found, truth, pattern.shape, 28).max() < 0.5


def test_a_view_of_a_mesh_is_found_in_negative():
    manifold = object_manifold(features="edges", angle_x=None, angle_z=None)
    assert_close(mt.project(manifold, 1 - manifold([[0.3]])).params, 0.3, 0.02)


def test_poses_off_the_canvas_and_blank_queries_stay_finite():
    manifold = pattern_manifold(features="edges", angle=None, shift_x=(-60, 60))
    queries = torch.cat([manifold([[3.0, 1.0]]), manifold([[60.0, 0.0]])]).requires_grad_()
    found = mt.project(manifold, queries)
    assert_close(found.params[0], [3, 1], 1e-2)
    assert torch.autograd.grad(found.distance.sum(), queries)[0].isfinite().all()


def test_learn_takes_images_of_either_polarity():
    manifold = pattern_manifold(features="edges", angle=(-1, 1))
    params, images = noisy(manifold, 12, noise=0.002)
    images[::2] *= -1
    found = mt.learn(manifold, 4, signals=images).match(images, refine=True)
    assert_close(found.params, params, 0.05)


def test_unsuitable_signals_masks_and_names_are_refused():
    with pytest.raises(ValueError, match="needs real images"):
        chirp(features="edges").prepare(randn(1, 256))
    with pytest.raises(ValueError, match="too thin"):
        mt.PatternManifold(blob(), features="edges", mask=torch.eye(24))
    with pytest.raises(TypeError, match="'edges'"):
        mt.PatternManifold(blob(), features="edge")
