"""The pyramid, the sweep, the templates and the overlaps, each against plain arithmetic."""

import itertools
import math

import cv2
import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, spatial

import manitorch as mt
from manitorch.core import chunking, devices
from manitorch.geometry.warps import Similarity
from manitorch.scenes import sweep
from manitorch.scenes.compass_search import polish_poses
from manitorch.scenes.plan import make_plan
from manitorch.scenes.poses import PoseSpace, make_poses
from manitorch.scenes.pyramid import Pyramid, downsample
from manitorch.scenes.suppression import Shapes, SuppressionRule, suppress_non_maxima
from manitorch.scenes.templates import CoarseTemplates
from tests.helpers import array, assert_close, randn, seeded
from tests.scenes.instances import assert_finds, correlation, locator_of, part_of, scene_of


@pytest.mark.parametrize("size", [(3, 3), (20, 31), (37, 64)])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_downsampling_is_scipys_filter(size, dtype, implementation):
    planes = (128 + 30 * randn(2, *size)).to(dtype)
    expected = array(planes)
    for axis in (1, 2):
        expected = ndimage.correlate1d(expected, [1, 3, 3, 1], axis, mode="nearest", origin=-1) / 8
    assert_close(downsample(planes), expected[:, ::2, ::2], 1e-4)


@pytest.mark.parametrize("spacing", [1, 1.7, 2.8, 6.7])
def test_resampling_keeps_a_ramp_in_its_place(spacing, implementation):
    rows, columns = torch.arange(200.0)[:, None], torch.arange(220.0)
    view = Pyramid((columns + 3 * rows)[None]).resample(40.3, 50.6, spacing, (9, 12), 0.7 * spacing)
    expected = 40.3 + spacing * columns[:12] + 3 * (50.6 + spacing * rows[:9])
    assert_close(view.planes[0], expected, 1e-3)


@pytest.mark.parametrize(("spacing", "sigma"), [(1.0, 0.0), (1.2, 0.8), (2.4, 2.0)])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_resampling_is_scipys_blur_of_a_replicated_border(spacing, sigma, dtype, implementation):
    planes = (128 + 30 * randn(2, 31, 40)).to(dtype)
    view = Pyramid(planes).resample(-9.3, -7.6, spacing, (44, 52), sigma)
    padded = np.pad(array(planes), ((0, 0), (20, 20), (20, 20)), mode="edge")
    blur = math.sqrt(max(sigma**2 - 1 / 6, 0))  # interpolation adds the rest
    blurred = ndimage.gaussian_filter(padded, (0, blur, blur), radius=math.ceil(2.5 * blur))
    positions = np.mgrid[:44, :52] * spacing + np.array([12.4, 10.7])[:, None, None]
    expected = [ndimage.map_coordinates(p, positions, order=1, mode="nearest") for p in blurred]
    assert_close(view.planes, np.array(expected), 1e-2)


def correlations(planes, values, masks):
    """``(T, h, w)``, in float64."""
    windows = sliding_window_view(array(planes), masks.shape[1:], (1, 2))
    scores = []
    for template, mask in zip(values, masks, strict=True):
        seen = windows[..., mask.numpy()]
        seen = seen - seen.mean(3, keepdims=True)
        products = np.einsum("chwn,cn->hw", seen, array(template[:, mask]))
        scores.append(products / np.sqrt((seen**2).sum((0, 3))))
    return np.array(scores)


@pytest.mark.parametrize(("channels", "count"), [(1, 1), (3, 3), (1, 37)])
def test_the_sweep_gives_every_local_maximum(channels, count, implementation, monkeypatch):
    monkeypatch.setattr(sweep, "_STRIP_SCORES", 1500 * count)
    monkeypatch.setattr(chunking, "CACHE_VALUES", 20_000)
    monkeypatch.setattr(chunking, "BATCH_VALUES", 20_000)
    planes, masks = 5 + randn(channels, 61, 75), randn(count, 7, 7, seed=1) > -0.8
    values = randn(count, channels, 7, 7, seed=2) * masks[:, None]
    values -= values.sum((2, 3), keepdim=True) * (masks / masks.sum((1, 2), keepdim=True))[:, None]
    values /= values.square().sum((1, 2, 3), keepdim=True).sqrt()
    own = torch.arange(count)
    neighbours = torch.stack([own.roll(1), own.roll(-1)], 1)
    neighbours[0, 1], neighbours[1 % count, 0] = 0, 1 % count  # a gap in the circle

    scores = correlations(planes, values, masks)
    highest = ndimage.maximum_filter(scores, (1, 3, 3))
    is_peak = scores >= np.maximum(highest, scores[neighbours.numpy()].max(1)).clip(0.2)
    expected = []
    for t, y, x in np.argwhere(is_peak[:, 1:-1, 1:-1]) + np.array([0, 1, 1]):
        before, after = neighbours[t].tolist()
        lines = scores[[before, t, after], y, x], scores[t, y, x - 1 : x + 2]
        a, b, _ = np.polyfit([-1, 0, 1], np.c_[*lines, scores[t, y - 1 : y + 2, x]], 2)
        offsets = -b / np.minimum(2 * a, -1e-9)
        expected.append(
            [*(offsets + np.array([t, x + 3, y + 3])), scores[t, y, x] + b @ offsets / 2]
        )

    templates = CoarseTemplates(own.float(), 1.0, neighbours, values, masks, [1.0], 1.0)
    strips = list(sweep.find_peaks(planes, templates, 0.2))
    found = array(torch.cat([torch.stack(strip, 1) for strip in strips]))
    assert len(strips) > 1
    assert len(found) == len(expected) > 50
    assert spatial.KDTree(found).query(expected)[0].max() < 0.01


def test_a_symmetric_part_needs_fewer_templates():
    def count(kind):
        plan = mt.Locator(part_of(kind).pattern)._current_plans().pattern_set.plans[0]
        return len(plan.cascades[0].templates.angles)

    assert max(count("ring"), count("gear")) <= count("solid") / 2


def test_fine_detail_is_swept_at_a_finer_resolution():
    noise = np.random.default_rng(0).normal(size=(90, 90))
    fine, smooth = (
        mt.Locator(ndimage.gaussian_filter(noise, blur))
        ._current_plans()
        .pattern_set.plans[0]
        .stages[0]
        .spacing
        for blur in (0.6, 6)
    )
    assert fine < smooth / 1.5


def test_strips_of_a_scene_lose_no_instance(monkeypatch, implementation):
    monkeypatch.setattr(sweep, "_STRIP_SCORES", 1)
    part, poses = part_of(), [(70.0 + 90 * n, 60.0 + 55 * n, n) for n in range(3)]
    assert_finds(locator_of(part).find(scene_of(part, poses)), poses)


def test_the_compass_search_climbs_to_the_peak_with_and_without_its_kernel(monkeypatch):
    scene = ndimage.gaussian_filter(array(randn(1, 90, 90)), (0, 3, 3))
    pattern = scene[:, 25:66, 25:66]
    space = PoseSpace.of((-math.pi, math.pi), (0.9, 1.1))
    mask = torch.ones(41, 41, dtype=torch.bool)
    plan = make_plan(torch.tensor(pattern).float(), mask, space)
    offsets = randn(2, 30, seed=1)
    offsets[:, 0] = 0  # at the peak
    offsets[:, 1] = 12  # far below min_score
    x, y = 45 + plan.pivot[:, None] + offsets
    starts = make_poses(space.warp, shift_x=x, shift_y=y)
    arguments = Pyramid(torch.tensor(scene).float()).level(0), plan, starts, space, 0.7

    poses, scores = polish_poses(*arguments)
    assert torch.equal(poses[:2], starts[:2])
    distances = offsets.norm(dim=0)
    is_off_peak = (distances > 1.2) & (distances < 3)
    assert is_off_peak.sum() > 8
    assert (scores[is_off_peak] > 0.99).all()
    centres = space.warp.transform(space.matrices(poses), -plan.pivot[:, None])[..., 0]
    rows = torch.column_stack([centres, *space.angles_and_scales(poses)]).tolist()
    assert_close(scores, [correlation(scene, pattern, None, *row) for row in rows], 1e-4)

    monkeypatch.setattr(devices, "_HOSTS", ())
    reference_poses, reference_scores = polish_poses(*arguments)
    assert_close(poses, reference_poses, 1e-4)
    assert_close(scores, reference_scores)


def test_suppression_is_a_greedy_pass_over_opencvs_overlaps(implementation):
    sides = [(40, 16), (22, 30)]
    shapes = Shapes.of([torch.ones(h, w, dtype=torch.bool) for w, h in sides], [torch.zeros(2)] * 2)
    decided = 0
    for seed in range(40):
        spans, lows = torch.tensor([6.3, 50, 50, 0.6]), torch.tensor([0, -10, -10, 0.7])
        poses = torch.rand(7, 4, generator=seeded(seed)) * spans + lows
        labels, scores = torch.arange(7) % 2, torch.rand(7, generator=seeded(seed + 100))
        boxes = [
            ((x, y), tuple(scale * side for side in sides[row % 2]), -math.degrees(angle))
            for row, (angle, x, y, scale) in enumerate(poses.tolist())
        ]
        shares = np.zeros((7, 7))
        for a, b in itertools.permutations(range(7), 2):
            shared = cv2.intersectConvexConvex(cv2.boxPoints(boxes[a]), cv2.boxPoints(boxes[b]))[0]
            shares[a, b] = shared / min(math.prod(boxes[a][1]), math.prod(boxes[b][1]))
        if (abs(shares - 0.3) < 0.015).any():
            continue
        kept = []
        matrices = Similarity(["angle", "shift_x", "shift_y", "scale"]).matrices(poses)
        for row in scores.argsort(descending=True).tolist():
            kept += [row] * bool((shares[row, kept] <= 0.3).all())
        rule = SuppressionRule(radius=60, duplicate_distance=0.01, max_overlap=0.3)
        assert suppress_non_maxima(shapes, rule, matrices, scores, labels).tolist() == kept
        decided += 7 - len(kept)
    assert decided > 40
