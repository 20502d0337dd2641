"""The locator as a module, and what it refuses."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from benchmarks import hard_cases
from manitorch.core import memory
from tests.helpers import PLACE, assert_close, placed
from tests.scenes.instances import assert_finds, locator_of, part_of, scene_of, tensor

POSES = [(70.3, 80.6, 0.4)]
PART = part_of()
PATTERN, SCENE = PART.pattern, scene_of(PART, POSES, (150, 160))


def with_value(image, value):
    changed = image.copy()
    changed[3, 4] = value
    return changed


@pytest.mark.parametrize(
    ("patterns", "options", "message"),
    [
        (np.full((20, 20), 7), {}, "pattern is flat"),
        (np.ones((3, 20, 20)) * [[[1]], [[2]], [[3]]], {}, "pattern is flat"),
        ({"a": PATTERN, "b": PATTERN * 0}, {}, "pattern 'b' is flat"),
        (np.eye(20), {"mask": np.eye(20) == 0}, "flat.*widen its mask"),
        (with_value(PATTERN, np.nan), {}, "NaN"),
        (PATTERN[:2], {}, "too small"),
        (PATTERN[0], {}, r"must be \(H, W\) or \(C, H, W\)"),
        (np.stack([PATTERN] * 3, -1), {}, "colours last"),
        ([PATTERN, np.stack([PATTERN] * 3)], {}, "same channels"),
        ([], {}, "at least one image"),
        (PATTERN, {"mask": np.ones((5, 5))}, "mask has shape"),
        (PATTERN, {"mask": PATTERN}, "binary"),
        (PATTERN, {"mask": PATTERN * 0}, "keeps nothing"),
        ([PATTERN] * 2, {"mask": [None]}, "1 items for 2 patterns"),
        ({"a": PATTERN}, {"mask": {"b": PATTERN > 0}}, "not among"),
        (PATTERN, {"angle": (-30, 30)}, "radians"),
        (PATTERN, {"scale": (0, 2)}, "above 0"),
        (PATTERN, {"scale": (2, 1)}, "scale"),
        (PATTERN, {"tilt": 60}, "tilt is in radians"),
        (PATTERN, {"tilt": -0.1}, "between 0 and 1.45"),
        (PATTERN, {"tilt": float("nan")}, "between 0 and 1.45"),
        (PATTERN, {"features": "sift"}, "features.*edges"),
    ],
)
def test_a_bad_pattern_is_refused(patterns, options, message):
    with pytest.raises(ValueError, match=message):
        mt.Locator(patterns, **options)


@pytest.mark.parametrize(
    ("scene", "options", "message"),
    [
        (with_value(SCENE, np.nan), {}, "NaN"),
        (with_value(SCENE, -np.inf).astype(np.float32), {}, "infinite"),
        (np.nan_to_num(with_value(SCENE, -np.inf)), {}, "1.8e.308, which drown its others"),
        (with_value(SCENE, 9.97e36).astype(np.float32), {}, "mark missing data"),
        (SCENE[:30], {}, "larger than the scene"),
        (np.stack([SCENE] * 3), {}, "3 channels, but the pattern has 1"),
        (np.stack([SCENE] * 3, -1), {}, "colours last"),
        (SCENE[None, None], {}, r"must be \(H, W\)"),
        (torch.zeros(1).expand(13000, 13000), {}, "over the limit"),
        (torch.zeros(1).expand(100, 70000), {}, "over the limit"),
        (SCENE, {"min_score": 70}, "min_score must lie between 0 and 1"),
        (SCENE, {"max_overlap": float("nan")}, "max_overlap must lie"),
        (SCENE, {"max_count": 0}, "max_count"),
        (SCENE, {"region": (0, 0, 50)}, r"region must be \(left, top, right, bottom\)"),
        (SCENE, {"region": (60, 60, 20, 20)}, "right must exceed left"),
        (SCENE, {"region": (0, 0, float("nan"), 9)}, "region"),
        (SCENE, {"region": (200, 0, 300, 50)}, "outside the scene of 160 x 150"),
    ],
)
def test_a_bad_scene_is_refused(scene, options, message):
    with pytest.raises(ValueError, match=message):
        locator_of(PART).find(scene, **options)


def test_a_pattern_that_fits_only_rotated_or_smaller_is_not_too_large():
    tall = PATTERN[:44, :20]
    assert_finds(mt.Locator(tall).find(np.rot90(tall)), [(21.5, 9.5, np.pi / 2)])
    with pytest.raises(ValueError, match="larger than the scene"):
        mt.Locator(tall, angle=None).find(np.rot90(tall))
    assert len(mt.Locator(tall, scale=(0.5, 1)).find(np.zeros((24, 24)))) == 0


def test_a_long_thin_pattern_is_found_unless_its_templates_outgrow_memory(monkeypatch):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(130, 130)), 2)
    found = mt.Locator(scene[60:66, 10:120]).find(np.rot90(scene), min_score=0.95)
    assert_finds(found, [(62.5, 64.5, np.pi / 2)])
    monkeypatch.setattr(memory, "free_bytes", lambda device: 1e8)
    with pytest.raises(ValueError, match=r"templates of \d+ x \d+ pixels needs .* long thin"):
        mt.Locator(np.tile(scene[:3], 2))


def test_results_follow_the_module_and_carry_no_gradient():
    found = locator_of(PART)(tensor(SCENE).requires_grad_())
    assert_finds(found, POSES)
    assert (found.x.dtype, found.x.device) == (PLACE["dtype"], PLACE["device"])
    assert not found.score.requires_grad
    assert mt.Locator(PATTERN).double()(SCENE).x.dtype == torch.float64
    assert_finds(mt.Locator(PATTERN).half()(SCENE), POSES)


def test_a_locator_owns_its_pattern_and_follows_a_loaded_state():
    given = np.flipud(PATTERN).copy()
    locator = placed(mt.Locator(given))
    given[:] = PATTERN
    assert len(locator(SCENE)) == 0
    locator.load_state_dict(mt.Locator(PATTERN).state_dict())
    assert_finds(locator(SCENE), POSES)


def test_a_locator_can_be_copied_and_pickled():
    locator = mt.Locator({"part": PATTERN})
    for other in (copy.deepcopy(locator), pickle.loads(pickle.dumps(locator))):
        assert other.class_names == ("part",)
        assert_finds(other(SCENE), POSES)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("options", [{}, {"tilt": 0.3}, {"features": "edges"}], ids=str)
def test_torchs_modes_change_nothing(mode, options, implementation):
    expected, state = mt.Locator(PATTERN, **options)(SCENE), torch.get_rng_state()
    with mode():
        locator = mt.Locator(PATTERN, **options)
        inside = locator(SCENE)
    for found in (inside, locator(SCENE)):
        assert_close(torch.cat([found.x, found.score]), torch.cat([expected.x, expected.score]))
    assert torch.equal(state, torch.get_rng_state())


def pickled(module):
    return pickle.loads(pickle.dumps(module))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_copy_searches_for_the_pattern_that_was_loaded_last(duplicate):
    locator = mt.Locator(np.fliplr(PATTERN))
    locator.load_state_dict(mt.Locator(np.flipud(PATTERN)).state_dict())
    assert len(locator(SCENE)) == 0
    locator.load_state_dict(mt.Locator(PATTERN).state_dict())
    assert_finds(duplicate(locator)(SCENE), POSES)


@pytest.mark.parametrize("change", [copy.deepcopy, pickled, torch.nn.Module.double])
def test_a_locator_can_be_copied_cast_and_loaded_in_inference_mode(change):
    locator = mt.Locator(np.flipud(PATTERN).astype(np.float32))
    with torch.inference_mode():
        locator = change(locator)
        assert len(locator(SCENE)) == 0
        locator.load_state_dict(mt.Locator(PATTERN).state_dict())
        assert_finds(locator(SCENE), POSES)
    assert_finds(locator(SCENE), POSES)


def test_the_masked_values_of_a_pattern_are_not_compared():
    is_masked = np.tri(*PATTERN.shape, -10, dtype=bool)
    pattern = np.ma.array(np.where(is_masked, np.nan, PATTERN), mask=is_masked)
    expected = mt.Locator(PATTERN, mask=~is_masked)(SCENE)
    assert_finds(expected, POSES)
    for given in (pattern, [pattern], {"part": pattern}):
        assert_close(mt.Locator(given)(SCENE).score, expected.score)
    left_half = np.indices(PATTERN.shape)[1] < PATTERN.shape[1] // 2
    both = mt.Locator(pattern, mask=left_half).state_dict()["mask_0"]
    assert np.array_equal(both, left_half & ~is_masked)


def test_an_oversize_file_is_refused_before_it_is_read():
    scene = np.broadcast_to(np.float64(0), (2**20, 2**20))  # read-only, and 9 TB if it were copied
    with pytest.raises(ValueError, match="over the limit"):
        mt.Locator(PATTERN).find(scene)


def test_a_scale_that_would_outgrow_memory_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"scale=\(1e-06, 1.0\) shrinks the pattern"):
        mt.Locator(PATTERN, scale=(1e-6, 1))
    locator = mt.Locator(PATTERN, scale=(0.05, 1))
    monkeypatch.setattr(memory, "free_bytes", lambda device: 1e8)
    with pytest.raises(ValueError, match="raise the lowest scale"):
        locator.find(np.zeros((2000, 2000), np.uint8))


@pytest.mark.parametrize(
    ("dtype", "offset"), [(np.int32, -(2**31)), (np.int64, 2**60), (np.uint32, 2**31)]
)
def test_wide_integers_keep_their_detail_under_any_offset(dtype, offset):
    scene = np.rint(SCENE.clip(0, 1) * 200).astype(dtype) + dtype(offset)
    assert_finds(locator_of(PART).find(scene), POSES)


def test_the_homography_maps_the_patterns_pixels_to_the_scenes():
    part, pose = part_of("masked texture"), (90.3, 80.6, 2.0, 1.1)  # its pivot is off centre
    found = locator_of(part, scale=(0.9, 1.2)).find(scene_of(part, [pose], (170, 190)))
    expected = hard_cases.similarity(part.pattern.shape, *pose)
    assert_close(found.homography[0, :, :2], expected[:, :2], 3e-3)
    assert_close(found.homography[0, :, 2], expected[:, 2], 0.2)
    assert found.homography[0, 2, 2] == 1
    released = mt.Detections(*list(vars(found).values())[:8])
    assert released.homography is None
    assert_close(released.corners, found.corners, 1e-3)
