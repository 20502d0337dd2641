"""Instances at known poses are found there, with the score that SciPy gives."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from benchmarks import composed
from benchmarks.composed import Part
from benchmarks.scenes import frames
from tests.helpers import array, assert_close, placed
from tests.scenes.instances import assert_finds, correlation, locator_of, part_of, scene_of

POSES = [(70.3, 80.6, 0.4), (230.8, 75.1, -2.9), (150.5, 170.25, 1.9)]


@pytest.mark.parametrize("kind", composed.KINDS)
def test_each_kind_of_part_is_found_at_any_scale(kind):
    part, scales = part_of(kind), (0.7, 1.4)
    scene, poses = composed.composed(part, np.random.default_rng(101), (300, 360), 3, scales)
    found = locator_of(part, scale=scales).find(scene, min_score=0.85)
    assert_finds(found, poses, part.symmetry)


@pytest.mark.parametrize("seed", [107, 134])
def test_an_angle_that_hardly_shows_does_not_spoil_the_place(seed, implementation):
    rng = np.random.default_rng([seed, 3])
    ring = composed.KINDS["ring"](rng)
    scene, poses = composed.composed(ring, rng)
    assert_finds(locator_of(ring, scale=(0.7, 1.4)).find(scene, min_score=0.9), poses, symmetry=0)


@pytest.mark.parametrize("kind", ["text", "gear with a keyway", "masked texture"])
def test_the_score_is_the_correlation_at_the_pose(kind, implementation):
    part = part_of(kind)
    poses = [(*pose, scale) for pose, scale in zip(POSES, (0.9, 1.0, 1.08), strict=True)]
    scene = scene_of(part, poses) + np.random.default_rng(0).normal(0, 0.02, (240, 320))
    found = locator_of(part, scale=(0.85, 1.1)).find(scene)
    assert_finds(found, poses)
    scores = [
        correlation(scene[None], part.pattern[None], part.mask, *pose)
        for pose in composed.poses_of(found).astype(float)
    ]
    assert_close(found.score, scores, 1e-4)
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize("shape", [(31, 48), (40, 33), (7, 9), (5, 60)])
def test_a_crop_is_found_where_it_was_cut_at_each_quarter_turn(shape):
    scene = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=(150, 150)), 1.2)
    height, width = shape
    locator = placed(mt.Locator(scene[30 : 30 + height, 70 : 70 + width]))
    x, y = 70 + (width - 1) / 2, 30 + (height - 1) / 2
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) + np.array([69.5, 29.5])
    for turns in range(4):
        found = locator(np.rot90(scene, turns), max_count=1)
        assert_finds(found, [(x, y, turns * math.pi / 2)], within=(0.03, 0.2, 0))
        assert_close(found.score, [1], 1e-3)
        assert_close(found.corners[0], corners, 0.05)
        x, y, corners = y, 149 - x, np.stack([corners[:, 1], 149 - corners[:, 0]], 1)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        (np.uint8, 200, 25),
        (np.uint16, 900, 60000),
        (np.int16, 9000, -20000),
        (np.int64, 1000, 10**6),
        (np.float16, 1, 0),
        (np.float32, 1e-25, 0),
        (np.float32, 1e30, -3e30),
        (np.float32, 1, 1000),
        (np.float64, 1e-3, 1e6),
    ],
)
def test_depth_gain_and_offset_do_not_matter(dtype, gain, offset, implementation):
    part = part_of()
    scene = (scene_of(part, POSES).clip(0, 1) * gain + offset).astype(dtype)
    pattern = (part.pattern * gain + offset).astype(dtype)
    before = scene.copy()
    found = mt.Locator(pattern).find(scene)
    assert_finds(found, POSES)
    assert found.score.min() > 0.97
    assert (scene == before).all()


def test_colour_tells_apart_what_grey_cannot(implementation):
    one, other = (part_of(seed=seed).pattern[:44, :44] for seed in (100, 101))
    patterns = {"red": [one, other, other], "blue": [other, other, one]}
    scene = np.stack([scene_of(None, [], seed=seed) for seed in range(3)])
    for name, pose in zip(("red", "blue", "red"), POSES, strict=True):
        for plane, own in zip(scene, patterns[name], strict=True):
            composed.paste(plane, Part(own), *pose)
    locator = placed(mt.Locator({name: np.stack(own) for name, own in patterns.items()}))
    found = locator.find(scene)
    assert_finds(found, POSES)
    names = [locator.class_names[label] for label in found.label[found.x.argsort()].tolist()]
    assert names == ["red", "red", "blue"]
    best = np.stack(patterns[locator.class_names[int(found.label[0])]])
    score = correlation(scene, best, None, *composed.poses_of(found)[0].astype(float))
    assert_close(found.score[0], score, 1e-4)


def test_patterns_of_other_sizes_and_masks_share_a_scene(implementation):
    parts = [part_of(kind) for kind in ("text", "masked texture", "thin outline")]
    scene = scene_of(parts[0], POSES[:1])
    for part, pose in zip(parts[1:], POSES[1:], strict=True):
        composed.paste(scene, part, *pose)
    found = placed(mt.Locator([p.pattern for p in parts], mask=[p.mask for p in parts]))(scene)
    assert_finds(found, POSES)
    order = found.label.argsort()
    assert_close(found.x[order], [pose[0] for pose in POSES], 0.2)
    assert_close(found.width[order], [part.pattern.shape[1] for part in parts])


def test_what_lies_outside_the_mask_does_not_matter():
    part = part_of("masked texture")
    scene = scene_of(part, POSES)
    spoiled = Part(np.where(part.mask, part.pattern, 50), part.mask)
    plain, other = (locator_of(own).find(scene) for own in (part, spoiled))
    assert_finds(other, POSES)
    assert_close(other.score, plain.score)


@pytest.mark.parametrize(
    ("angle", "kept"),
    [((0, 0.5), [0]), ((1.5, 3.6), [1, 2]), ((-3, 0.41), [0, 1]), ((0, math.tau), [0, 1, 2])],
)
def test_only_angles_in_the_range_are_found(angle, kept, implementation):
    part = part_of()
    found = locator_of(part, angle=angle).find(scene_of(part, POSES))
    assert_finds(found, [POSES[row] for row in kept])
    assert angle[0] <= found.angle.min() <= found.angle.max() <= angle[1]


def test_without_a_range_angle_and_scale_stay_fixed(implementation):
    part, upright = part_of(), [(70.3, 80.6, 0), (230.8, 75.1, 0.01)]
    found = locator_of(part, angle=None).find(scene_of(part, [*upright, POSES[2]]))
    assert_finds(found, upright, within=(0.2, 0.6, 0))
    assert found.angle.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("angle", "scale"), [((0.5, 0.5), (2, 2)), ((-1, 1), (0.7, 0.7)), ((0.5, 0.5), (1, 1.5))]
)
def test_equal_bounds_fix_the_angle_or_the_scale(angle, scale, implementation):
    part, pose = part_of(), (110.3, 130.6, 0.5, sum(scale) / 2)
    scene = scene_of(part, [pose, (330.8, 125.1, 2.5, pose[3])], (260, 440))
    found = locator_of(part, angle=angle, scale=scale).find(scene)
    assert_finds(found, [pose], within=(0.2, 0.2 * (angle[0] < angle[1]) + 1e-5, 1))
    assert scale[0] - 1e-6 <= found.scale <= scale[1] + 1e-6


def test_scales_may_span_octaves():
    part = Part(part_of("gear with a keyway", 103).pattern)
    poses = [(40.2, 50.7, 1, 0.4), (330.5, 90.1, 2, 1), (160.9, 210.3, -1, 2.2)]
    found = locator_of(part, scale=(0.35, 2.5)).find(
        scene_of(part, poses, (380, 420)), min_score=0.85
    )
    assert_finds(found, poses, within=(0.2, 0.4, 1))


def test_shading_and_a_hidden_corner_do_not_hide_an_instance():
    part = part_of()
    scene = scene_of(part, POSES)
    for x, y, _ in POSES:
        scene[int(y) + 5 : int(y) + 40, int(x) + 5 : int(x) + 40] = 0.5
    found = locator_of(part).find(scene * np.linspace(0.3, 1, 320))
    assert_finds(found, POSES, within=(0.2, 0.4, 0))


@pytest.mark.parametrize("surroundings", [0.4, 0.6, 1.0, 0.0, None])
def test_a_silhouette_with_a_close_mask_is_found_in_any_surroundings(surroundings):
    shape = np.pad(composed.plain_parts(np.random.default_rng(3), 80)["silhouette"].pattern, 4)
    distances = ndimage.distance_transform_edt(shape < 0.5)
    pattern = 0.4 + 0.2 * shape
    scene = scene_of(None, []) if surroundings is None else np.full((240, 320), surroundings)
    for pose in POSES:
        composed.paste(scene, Part(pattern, distances <= 3.5), *pose)
    locator = locator_of(Part(pattern, distances <= 2))
    assert_finds(locator.find(scene, min_score=0.9), POSES, within=(0.3, 0.5, 0))
    # Within its own mask, the outline would survive only half of this blur.
    assert locator._current_plans().pattern_set.plans[0].stages[0].spacing > 4


def test_a_long_thin_pattern_is_found():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(10, 260)), 2)
    part, poses = Part(0.5 + noise), [(160.3, 120.6, 0.5)]
    assert_finds(locator_of(part).find(scene_of(part, poses)), poses)


def test_an_instance_that_the_edge_cuts_counts_if_its_centre_is_inside(implementation):
    part = part_of()
    poses = [(14.0, 100.5, 0.3), (200.2, 227.0, 2.0), (326.0, 60.0, 0.0)]
    scene = scene_of(part, [(x + 60, y + 60, a) for x, y, a in poses], (360, 440))[60:-60, 60:-60]
    found = locator_of(part).find(scene, min_score=0.55)
    assert_finds(found, poses[:2], within=(0.3, 0.6, 0))
    pose = composed.poses_of(found)[0].astype(float)
    assert_close(found.score[0], correlation(scene[None], part.pattern[None], None, *pose), 1e-4)


def test_a_scene_may_be_the_pattern_itself(implementation):
    pattern = part_of().pattern
    centre = [(side - 1) / 2 for side in pattern.shape[::-1]]
    assert_finds(locator_of(Part(pattern)).find(pattern), [(*centre, 0)])


def test_instances_may_touch(implementation):
    tile = part_of().pattern[:30, :40]
    found = placed(mt.Locator(tile)).find(np.tile(tile, (4, 5)), max_overlap=0.1)
    assert_finds(found, [(19.5 + 40 * i, 14.5 + 30 * j, 0) for i in range(5) for j in range(4)])


def test_max_overlap_decides_between_instances_that_cross(implementation):
    bar = part_of().pattern[:12, :44].repeat(2, 1)
    poses = [(100.0, 90.0, 0.2), (100.0, 90.0, 0.2 + math.pi / 2)]
    scene = np.full((180, 200), 0.5)
    for pose in poses:
        composed.paste(scene, Part(bar), *pose)
    locator = placed(mt.Locator(bar))  # they share 12 of 88 columns, or 0.136
    assert_close(locator.find(scene, max_overlap=0.16).angle, [poses[1][2], poses[0][2]], 0.01)
    assert_finds(locator.find(scene, max_overlap=0.11), poses[1:])


@pytest.mark.parametrize("min_score", [0.3, 0.7])
def test_max_count_gives_the_best(min_score):
    part = part_of()
    scene = scene_of(part, POSES)
    scene += np.random.default_rng(0).normal(size=scene.shape) * np.linspace(0, 0.16, 320)
    locator = locator_of(part)
    everything = locator.find(scene, min_score=min_score)
    assert len(everything) >= 3
    for count in (1, 3, 1000):
        found = locator.find(scene, min_score=min_score, max_count=count)
        assert_close(found.x, everything.x[:count], 0.02)


@pytest.mark.parametrize("level", [0, 0.3, 255])
def test_a_flat_scene_gives_an_empty_result(level, implementation):
    found = locator_of(part_of()).find(np.full((150, 160), level, np.float32), min_score=0)
    assert {len(field) for field in vars(found).values()} == {0}
    assert (len(found), found.corners.shape, found.label.dtype) == (0, (0, 4, 2), torch.long)


def test_a_saturated_region_is_never_a_match(implementation):
    part = part_of()
    scene = (scene_of(part, POSES[:1]).clip(0, 1) * 255).astype(np.uint8)
    scene[:, 140:] = 255
    found = locator_of(part).find(scene, min_score=0.1)
    assert_close(found.x[0], POSES[0][0], 0.2)
    assert (array(found.corners)[..., 0].min(1) < 141).all()


@pytest.mark.parametrize(
    "name", ["leds", "bearing", "leadframe", "clips_touching", "clips_overlapping", "gears"]
)
def test_every_instance_in_a_real_frame_is_found(name, data, implementation):
    frame = frames(data)[name]
    found = placed(mt.Locator(frame.pattern)).find(frame.scene, min_score=frame.min_score)
    assert len(found) == len(frame.instances)
    assert (frame.errors(composed.poses_of(found)) <= (1, 1.5)).all()
