"""The windows, peaks, tiles, views and ranges of the rectified search, against plain arithmetic."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, ndimage, signal

from benchmarks import hard_cases
from manitorch.scenes.mipmap import Mipmap
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.rectified import correlation
from manitorch.scenes.rectified.ranges import PoseRanges
from manitorch.scenes.rectified.tiling import tile_views
from manitorch.scenes.rectified.views import place_views
from manitorch.scenes.rectified.windows import Window, window_features
from manitorch.scenes.region import Region
from tests.helpers import array, assert_close, randn

HOMOGRAPHY = np.array([[0.9, 0.4, 70.3], [-0.3, 0.6, 61.8], [0.001, -0.002, 1]])


@pytest.mark.parametrize("spacing", [1, 3, 6])
def test_each_level_of_a_mipmap_keeps_a_ramp_in_its_place(spacing):
    ramp = torch.arange(140.0) + 3 * torch.arange(130.0)[:, None]
    points = 8 * randn(2, 20).float()
    mipmap = Mipmap.of(Pyramid(ramp[None].float()), spacing)
    values = mipmap.sample(torch.tensor(HOMOGRAPHY).float()[None], points, spacing)
    assert_close(values[0, 0], hard_cases.transform(HOMOGRAPHY, array(points).T) @ [1, 3], 1e-3)


@pytest.mark.parametrize("edges", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("spacing", [2.0, 9.0])
def test_the_kernel_of_windows_agrees_with_torch(edges, channels, spacing):
    mipmap = Mipmap.of(Pyramid(randn(channels, 130, 140).float()), spacing)
    window = Window.of(spacing, randn(36, 42).float().clamp(0, 1), edges)
    poses = torch.tensor(np.stack([HOMOGRAPHY, np.eye(3), HOMOGRAPHY * [3, 3, 1]])).float()
    expected = window_features.__wrapped__(mipmap, window, poses)
    assert expected.std() > 0.01
    assert_close(window_features(mipmap, window, poses), expected, 2e-4)


@pytest.mark.parametrize("templates", [1, 2, 7])
def test_a_tile_gives_its_highest_local_maxima(templates, implementation):
    scores = randn(3, 16, 16, 8).float()
    scores[..., templates:] = 0
    pairs = scores.unflatten(3, (4, 2)).movedim(3, 1)[:, : (templates + 1) // 2]
    heights, indices, variances = correlation.tile_peaks(pairs, templates, 11, 20)
    scores = scores[:, :13, :13, :templates]
    assert_close(variances, (array(scores)[:, 1:-1:3, 1:-1:3] ** 2).mean((1, 2, 3)))
    footprint = np.zeros((3, 3, 3), bool)
    footprint[:, :, 1] = footprint[1, 1] = True
    for tile, own_heights, own_indices in zip(array(scores), heights, indices, strict=True):
        highest = ndimage.maximum_filter(tile, footprint=footprint, mode="wrap")
        peaks = np.where(tile == highest, tile, 0).clip(0)[1:-1, 1:-1]
        assert_close(own_heights, np.sort(np.sort(peaks)[..., -2:], axis=None)[::-1][:20])
        assert_close(peaks.ravel()[own_indices] * array(own_heights > 0), own_heights)


def test_the_correlation_is_scipys():
    tiles, templates = randn(2, 2, 16, 16).float(), randn(3, 2, 5, 5, seed=1).float()
    expected = [
        [signal.correlate(a, b, "valid")[0] for b in array(templates)] for a in array(tiles)
    ]
    pairs = correlation.correlate(tiles, correlation.paired_spectra(templates, 16))
    scores = pairs.movedim(4, 2).flatten(1, 2)
    assert_close(scores[:, :3, :12, :12], np.array(expected), 1e-4)
    assert scores[:, 3].abs().max() < 1e-4


@pytest.mark.parametrize("side", [11, 45])
def test_the_tiles_of_each_view_cover_the_region(side):
    region, views = Region(20, 35, 700, 410), place_views((0.5, 1.5), 1.2, 0.5)
    tiling = tile_views(region, views, 3.0, (12, 2, side, side))
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (500, 2)).clip(0, 1) * [680, 375] + [
        20,
        35,
    ]
    for view in range(len(views)):
        local = hard_cases.transform(np.linalg.inv(tiling.poses[tiling.views == view]), points)
        assert abs(local).max(2).min(0).max() <= 3.0 * tiling.stride / 2 + 1e-9


def stretch(scale, tilt, direction):
    axes = hard_cases.similarity((1, 1), 0, 0, direction)[:2, :2]
    return axes @ np.diag([scale, scale * math.cos(tilt)]) @ axes.T


@pytest.mark.parametrize(("scale", "tilt"), [((0.5, 2), 0), ((1, 1), 1.3), ((0.8, 1.25), 0.9)])
def test_every_scale_and_tilt_is_near_a_view(scale, tilt):
    views = place_views(scale, tilt, 0.2)
    fractions = np.random.default_rng(0).uniform(-0.2, 1.2, (300, 3)).clip(0, 1)
    poses = np.array(
        [stretch(np.interp(a, [0, 1], scale), b * tilt, 4 * c) for a, b, c in fractions]
    )
    strains = np.log(np.linalg.svd(np.linalg.inv(views) @ poses[:, None])[1])
    assert 0.12 < np.sqrt((strains**2).mean(2)).min(1).max() < 0.25


def test_angle_and_scale_are_those_of_the_polar_decomposition():
    linear = hard_cases.similarity((1, 1), 0, 0, 2.5)[:2, :2] @ stretch(1.4, 1.1, 0.3)
    pose = torch.tensor(linalg.block_diag(linear, 1))[None]
    wide, narrow = PoseRanges((0, 6), (1, 2), 1.2), PoseRanges((0, 2), (1, 1.2), 0.5)
    assert_close(torch.cat(wide.angles_and_scales(pose)), [2.5, 1.4])
    assert_close(wide.clamp(pose, 50), pose)
    rotation, stretched = linalg.polar(array(narrow.clamp(pose, 50)[0, :2, :2]))
    assert_close(rotation, hard_cases.similarity((1, 1), 0, 0, 2)[:2, :2])
    assert_close(stretched, stretch(1.2, 0.5, 0.3))
