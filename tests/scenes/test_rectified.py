"""Tilted, hidden and relit instances are found where OpenCV drew them."""

import math

import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks import composed, hard_cases
from benchmarks.scenes import frames
from tests.helpers import array, assert_close, placed
from tests.scenes.instances import assert_finds, locator_of, part_of, scene_of

SEARCHES = {
    "tilt": {"tilt": 0.6},
    "edges": {"features": "edges"},
    "tilt and edges": {"tilt": 0.6, "features": "edges"},
}
each_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
POSES = [(70.3, 80.6, 0.4), (230.8, 75.1, -2.9), (150.5, 170.25, 1.9)]
ROUGHLY = (0.4, 0.7, 1.5)  # pixels, degrees and % of scale, when eight parameters are free


def seen_at(pattern, x, y, angle, tilt, direction):
    """The homography of a pinhole camera that is 400 pixels from the pattern."""
    axis = np.array([math.cos(direction), math.sin(direction), 0])
    camera = np.eye(3)
    camera[:, :2] = Rotation.from_rotvec(tilt * axis).as_matrix()[:, :2] / [[1], [1], [400]]
    centred = hard_cases.similarity(pattern.shape, 0, 0, 0)
    return hard_cases.similarity((1, 1), x, y, angle) @ camera @ centred


def drawn(part, homographies, size=(240, 320)):
    """Instances on clutter, drawn three times as finely and then averaged."""
    scene = composed.clutter(np.random.default_rng(1), size)
    cover = np.ones(part.pattern.shape) if part.mask is None else part.mask.astype(float)
    finer = np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]])
    for homography in homographies:
        image, weight = (
            cv2.warpPerspective(layer, finer @ homography, (3 * size[1], 3 * size[0]))
            .reshape(size[0], 3, size[1], 3)
            .mean((1, 3))
            for layer in (part.pattern * cover, cover)
        )
        scene = scene * (1 - weight) + image
    return scene


def corners_of(pattern, homography):
    height, width = pattern.shape
    box = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - 0.5
    return hard_cases.transform(homography, box)


@pytest.mark.parametrize("features", [None, "edges"])
@pytest.mark.parametrize("kind", ["texture", "masked texture", "text", "gear with a keyway"])
def test_tilted_instances_get_their_corners(kind, features):
    part, rng = part_of(kind), np.random.default_rng(0)
    homographies = [
        seen_at(part.pattern, *pose, tilt, rng.uniform(0, math.pi))
        for pose, tilt in zip(POSES, (0, 0.6, 1.0), strict=True)
    ]
    found = locator_of(part, tilt=1.1, features=features).find(drawn(part, homographies))
    assert len(found) == 3
    corners = array(found.corners)[array(found.x).argsort()[[0, 2, 1]]]
    assert_close(corners, [corners_of(part.pattern, own) for own in homographies], 1.0)


def test_the_score_under_tilt_is_the_correlation_at_the_homography(implementation):
    part = part_of("masked texture")
    scene = drawn(part, [seen_at(part.pattern, 80, 70, 1, 0.7, 2)], (140, 160))
    found = locator_of(part, tilt=0.8).find(scene)
    pixels = hard_cases.transform(array(found.homography[0]), np.argwhere(part.mask)[:, ::-1])
    samples = ndimage.map_coordinates(scene, pixels.T[::-1], order=1)
    assert_close(found.score, [np.corrcoef(samples, part.pattern[part.mask])[0, 1]], 1e-4)
    assert_close(torch.cat([found.x, found.y, found.angle, found.scale]), [80, 70, 1, 1], 0.1)


def test_no_instance_is_more_tilted_than_allowed():
    part = part_of()
    scene = drawn(part, [seen_at(part.pattern, 80, 70, 1, 0.6, 2)], (140, 160))
    homography = array(locator_of(part, tilt=0.4).find(scene, min_score=0.3).homography[0])
    centre = (np.array(part.pattern.shape[::-1]) - 1) / 2
    ahead, behind = (hard_cases.transform(homography, centre + s * np.eye(2)) for s in (0.5, -0.5))
    assert_close(np.linalg.svd(ahead - behind)[1], [1, math.cos(0.4)], 1e-3)


def hidden(scene, left):
    return np.where(left, composed.clutter(np.random.default_rng(7), scene.shape), scene)


CONDITIONS = {
    "hidden": hidden,
    "in shadow": lambda scene, left: np.where(left, scene / 5, scene),
    "reversed": lambda scene, _: 1 - scene,
    "half reversed": lambda scene, left: np.where(left, 1 - scene, scene),
}


@pytest.mark.parametrize("condition", CONDITIONS.values(), ids=CONDITIONS)
@pytest.mark.parametrize("kind", ["texture", "masked texture", "gear"])
def test_edges_find_a_part_with_two_fifths_changed(kind, condition):
    part, poses = part_of(kind), [(100.3, 80.6, 0.4)]
    locator, left = locator_of(part, features="edges"), np.arange(200) < 93
    found = locator.find(condition(scene_of(part, poses, (160, 200)), left))
    assert_finds(found, poses, part.symmetry, within=(0.5, 1, 1))
    assert len(locator.find(condition(scene_of(part, [], (160, 200)), left))) == 0


def test_a_hidden_part_costs_about_its_share_of_the_score():
    part = part_of()
    scene, locator = scene_of(part, [(100, 80, 0)], (160, 200)), locator_of(part, features="edges")
    whole = locator.find(scene).score
    scene[:, :100] = scene.mean()
    assert_close(locator.find(scene).score / whole, [0.5], 0.12)


def test_edges_between_colours_of_equal_brightness_count(implementation):
    part = part_of("gear with a keyway")
    pattern, scene = (
        np.stack([grey, 1 - grey, 0 * grey])
        for grey in (part.pattern, scene_of(part, POSES[:1], (150, 160)))
    )
    found = placed(mt.Locator(pattern, mask=part.mask, features="edges")).find(scene)
    assert_finds(found, POSES[:1])


def test_a_smooth_and_noisy_part_in_plain_view_gets_an_exact_pose(implementation):
    rng = np.random.default_rng(0)
    image = ndimage.gaussian_filter(rng.normal(size=(200, 220)), 9)
    scene, noisy = (image / image.std() + rng.normal(0, 0.1, image.shape) for _ in range(2))
    found = placed(mt.Locator(noisy[50:150, 70:170], features="edges")).find(scene, max_count=1)
    assert_finds(found, [(119.5, 99.5, 0)], within=(0.1, 0.1, 1))


@each_search
def test_patterns_of_other_sizes_share_a_scene(search, implementation):
    parts = {kind: part_of(kind) for kind in ("text", "masked texture")}
    scene = scene_of(parts["text"], POSES[:1], (160, 300))
    composed.paste(scene, parts["masked texture"], *POSES[1])
    patterns, masks = ({k: getattr(p, f) for k, p in parts.items()} for f in ("pattern", "mask"))
    found = placed(mt.Locator(patterns, mask=masks, **search)).find(scene)
    assert_finds(found, POSES[:2], within=ROUGHLY)
    assert found.label[found.x.argsort()].tolist() == [0, 1]


@each_search
def test_every_instance_of_a_full_tray_is_found(search):
    part, rng = part_of("gear with a keyway"), np.random.default_rng(0)
    pitch = 1.22 * len(part.pattern)  # no corner of a box covers the next gear
    places = (np.indices((5, 4)).reshape(2, -1).T + 0.6) * pitch
    poses = np.c_[places, rng.uniform(-3, 3, len(places))]
    scene = scene_of(part, poses, (int(4.2 * pitch), int(5.2 * pitch)))
    assert_finds(locator_of(part, **search).find(scene), poses, within=ROUGHLY)


@each_search
@pytest.mark.parametrize("scale", [0.6, 1.7])
def test_an_instance_may_lie_at_the_bounds_of_its_ranges(search, scale):
    part, poses = part_of(), [(100.2, 95.7, 0.5, scale)]
    locator = locator_of(part, angle=(-0.3, 0.5), scale=(0.6, 1.7), **search)
    assert_finds(locator.find(scene_of(part, poses, (190, 200))), poses, within=ROUGHLY)


@each_search
@pytest.mark.parametrize("shape", [(4, 5), (9, 40), (24, 24), (120, 130)])
def test_a_crop_of_any_size_is_found_where_it_was_cut(search, shape):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(130, 140)), 1)
    locator = placed(mt.Locator(scene[6 : 6 + shape[0], 8 : 8 + shape[1]], angle=None, **search))
    found = locator.find(scene, min_score=0.3, max_count=1)
    assert_finds(found, [(7.5 + shape[1] / 2, 5.5 + shape[0] / 2, 0)], within=ROUGHLY)


@each_search
def test_a_thin_mask_is_enough(search):
    part = part_of()
    y, x = np.indices(part.pattern.shape) - np.array(part.pattern.shape)[:, None, None] / 2
    locator = placed(mt.Locator(part.pattern, mask=abs(np.hypot(x, y) - 26) < 3, **search))
    found = locator.find(scene_of(part, POSES[:1], (150, 160)), min_score=0.3, max_count=1)
    assert_finds(found, POSES[:1], within=(0.5, 1, 2))


@each_search
@pytest.mark.parametrize("level", [0, 1e6])
def test_a_flat_scene_gives_an_empty_result(search, level, implementation):
    found = locator_of(part_of(), **search).find(np.full((90, 100), level), min_score=0)
    assert found.corners.shape == (0, 4, 2)
    assert found.covariance.shape == (0, 4, 4)


@each_search
@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (1e12, 0), (1, 3000)])
def test_gain_and_offset_do_not_matter(search, gain, offset):
    part = part_of()
    scene = (gain * scene_of(part, POSES[:1], (150, 160)) + offset).astype(np.float32)
    assert_finds(locator_of(part, **search).find(scene), POSES[:1], within=ROUGHLY)


@pytest.mark.parametrize("search", [{}, *SEARCHES.values()], ids=["plain", *SEARCHES])
def test_a_region_keeps_the_instances_whose_centres_it_holds(search):
    part = part_of()
    scene, locator = scene_of(part, POSES), locator_of(part, **search)
    found = locator.find(scene, region=(149, 74, 1000, 172))
    assert_finds(found, POSES[1:], within=ROUGHLY)
    assert_close(found.corners.mean(1), torch.stack([found.x, found.y], dim=1), 0.3)
    assert_finds(locator.find(scene, region=(230, 75, 231, 76)), POSES[1:2], within=ROUGHLY)
    assert len(locator.find(scene, region=(72, 0, 149, 240))) == 0


def test_a_search_of_minutes_is_refused_and_a_region_allows_it():
    part = part_of()
    scene = np.zeros((5000, 5000), np.float32)
    scene[:150, :160] = scene_of(part, POSES[:1], (150, 160))
    locator = locator_of(part, scale=(0.2, 1.1), tilt=1.3)
    with pytest.raises(ValueError, match=r"take minutes.*lowest scale.*give a region"):
        locator.find(scene)
    found = locator.find(scene, region=(60, 70, 80, 90), max_count=1)
    assert_finds(found, POSES[:1], within=ROUGHLY)


def test_real_photographs_at_a_slant(data):
    cases = [case for case in hard_cases.tilt_cases(data) if case.name == "graf-303-200"]
    locator = placed(mt.Locator(cases[0].pattern, **cases[0].ranges))
    errors = [case.corner_error(array(locator.find(case.scene).homography[0])) for case in cases]
    assert len(errors) == 5
    assert max(errors) < 3


@pytest.mark.parametrize("name", ["leds", "clips_overlapping"])
def test_edges_find_every_instance_in_a_real_frame(name, data):
    frame = frames(data)[name]
    found = placed(mt.Locator(frame.pattern, features="edges")).find(frame.scene, min_score=0.25)
    assert frame.distances(composed.poses_of(found)).min(1).max() < 1.5
    assert len(found) == len(frame.instances)
