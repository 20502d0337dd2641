"""A copy is found whatever surrounds it."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from benchmarks import composed
from manitorch.scenes.copies import _passing_positions, make_copy_templates
from manitorch.scenes.pattern import MaskedPattern
from manitorch.scenes.poses import PoseSpace
from tests.helpers import array, assert_close, placed
from tests.scenes import screens
from tests.scenes.instances import assert_finds

BACKGROUNDS = (0, 60, 128, 200, 255, "clutter", "noise")


def distances_to(found, centres):
    """From each true centre to the nearest detection."""
    return composed.errors(composed.poses_of(found), np.c_[centres, np.ones((len(centres), 2))])[
        :, 0
    ]


def test_a_button_with_a_wide_margin_is_found_on_a_dark_page():
    button = screens.paint(screens.button(), 250, 0)
    page = np.full((300, 500), 20, np.uint8)
    corners = [(3, 5), (200, 31), (330, 120), (41, 150), (187, 243)]
    poses = [(*screens.paste_copy(page, button, *corner), 0) for corner in corners]
    assert_finds(placed(mt.Locator(button)).find(page), poses, within=(1e-3, 1e-3, 0))


@pytest.mark.parametrize("kind", screens.KINDS)
def test_every_exact_copy_is_found_on_every_background(kind):
    rng = np.random.default_rng([100, *kind.encode()])
    for contrast in (255, 40, 3):
        pattern = screens.pattern_of(kind, rng, contrast)
        side = max(pattern.shape) + 12
        tiles = [screens.page_of(background, rng, (side, side)) for background in BACKGROUNDS]
        centres = []
        for number, tile in enumerate(tiles):
            copy = np.rot90(pattern, rng.integers(4))
            x, y = screens.paste_copy(tile, copy, *rng.integers(13, size=2))
            centres.append((x + number * side, y))
        found = placed(mt.Locator(pattern)).find(np.hstack(tiles), min_score=0.9)
        assert distances_to(found, centres).max() < 1e-2
        assert array(found.score)[len(centres) - 1] > 1 - 1e-5


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
def test_exact_crops_reach_a_min_score_of_one(dtype, implementation):
    rng = np.random.default_rng(100)
    scene = screens.page_of("clutter", rng, (120, 150)).astype(dtype)
    for _ in range(4):
        (height, width), (top, left) = rng.integers(16, 50, 2), rng.integers(70, size=2)
        locator = placed(mt.Locator(scene[top : top + height, left : left + width]))
        pose = (left + (width - 1) / 2, top + (height - 1) / 2, 0)
        assert_finds(locator.find(scene, min_score=1.0), [pose], within=(1e-2, 1e-2, 0))


def test_a_copy_may_have_a_mask_colours_another_gain_and_the_scenes_corner(implementation):
    rng = np.random.default_rng(100)
    pattern = rng.uniform(0.5, 0.51, (3, 14, 19))
    mask = np.tri(14, 19, 6, dtype=bool)
    scene = rng.uniform(0, 255, (3, 60, 70))
    scene[:, -14:, -19:][:, mask] = 300 * pattern[:, mask] - 20
    scene[:, :19, :14] = np.rot90(pattern, axes=(1, 2))
    found = placed(mt.Locator(pattern, mask=mask, scale=(0.95, 1.1))).find(scene, min_score=0.99)
    assert_finds(found, [(60, 52.5, 0), (6.5, 9, math.pi / 2)], within=(1e-3, 1e-3, 1e-3))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_copy_is_found_once_at_every_column_of_any_width(dtype, implementation):
    rng = np.random.default_rng(0)
    pattern = rng.integers(0, 256, (5, 7)).astype(dtype)
    templates = make_copy_templates(
        MaskedPattern(torch.tensor(pattern).float()[None], torch.ones(5, 7).bool()).original,
        torch.zeros(2),
        PoseSpace.of(None, None),
    )
    for width in (7, 8, 21, 22, 23, 37, 38, 39, 71, 90):  # about the multiples of a SIMD vector
        columns = range(width - 6)
        scene = rng.integers(0, 256, (5 * len(columns), width)).astype(dtype)
        for column in columns:
            scene[5 * column : 5 * column + 5, column : column + 7] = pattern
        found = _passing_positions(torch.from_numpy(scene), templates, 0.05)
        assert found.tolist() == [[0, 5 * column, column] for column in columns]


def test_copies_keep_to_the_ranges_of_angle_and_scale():
    pattern = np.random.default_rng(100).random((12, 15))
    scene = np.zeros((40, 90))
    for turns in range(4):
        screens.paste_copy(scene, np.rot90(pattern, turns), 2 + 22 * turns, 10)
    found = mt.Locator(pattern, angle=(2, 5)).find(scene, min_score=0.9)
    assert_close(found.angle.sort().values, [math.pi, 1.5 * math.pi], 1e-3)
    assert_close(mt.Locator(pattern, angle=None).find(scene, min_score=0.9).x, [9], 1e-3)
    assert len(mt.Locator(pattern, angle=(0.4, 1)).find(scene, min_score=0.9)) == 0
    assert len(mt.Locator(pattern, scale=(1.4, 1.6)).find(scene, min_score=0.9)) == 0


@pytest.mark.parametrize(
    ("kind", "contrast"), [("button", 230), ("corner mark", 60), ("texture", 12)]
)
def test_a_strong_edge_outside_does_not_hide_a_rotated_noisy_instance(kind, contrast):
    rng = np.random.default_rng(100)
    pattern = screens.pattern_of(kind, rng, contrast).astype(float)
    scene = np.hstack([screens.page_of(bg, rng, (190, 190)) for bg in (0, 255, "clutter")]) * 1.0
    poses = [(94.3 + 190 * number, 95.6, rng.uniform(-3, 3)) for number in range(3)]
    for pose in poses:
        composed.paste(scene, composed.Part(np.pad(pattern, 2, "edge")), *pose)
    scene += ndimage.gaussian_filter(rng.normal(0, 0.2 * pattern.std(), scene.shape), 0.5)
    assert_finds(placed(mt.Locator(pattern)).find(scene, min_score=0.8), poses, within=(0.3, 1, 0))
