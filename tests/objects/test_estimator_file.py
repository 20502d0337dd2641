import json

import pytest
import torch

import manitorch as mt
from manitorch.io.tensor_file import read_tensor_file, write_tensor_file
from tests.helpers import PLACE, ROOT
from tests.objects import scenes
from tests.objects.scenes import INTRINSICS, errors, pair

# Six views of the bracket, near its rotation in ``pair``.
VERSION_1 = ROOT / "tests" / "fixtures" / "pose-estimator-v1.safetensors"


def test_version_1_opens_and_finds_its_object():
    estimator = mt.PoseEstimator.load(VERSION_1, device=PLACE["device"])
    objects, image, masks = pair()
    assert repr(estimator) == "PoseEstimator(views={'bracket': 6})"
    assert errors(estimator.estimate(image, INTRINSICS, masks=masks[:1]), objects[:1])[0] < 0.05


def test_the_templates_of_version_1_are_those_that_this_release_would_render():
    bank = mt.PoseEstimator.load(VERSION_1)._bank
    rendered = mt.Bank.from_params(list(bank.manifolds), [bank.params]).templates
    assert (rendered - bank.templates).abs().max() < 0.02 < bank.templates.std(0).max()


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_a_loaded_estimator_gives_the_same_poses(dtype, tmp_path):
    estimator, (_, image, masks) = scenes.estimator().to(dtype), pair()
    estimator.save(tmp_path / "file")
    loaded = mt.PoseEstimator.load(tmp_path / "file")
    assert loaded.class_names == ("bracket", "carton")
    before, after = (
        one.estimate(image, INTRINSICS, masks=masks[1:]) for one in (estimator, loaded)
    )
    assert after.rotation.dtype == dtype
    assert all(map(torch.equal, vars(before).values(), vars(after).values()))


def test_other_kinds_of_file_name_their_loaders():
    with pytest.raises(ValueError, match=r"open it with PoseEstimator\.load"):
        mt.Bank.load(VERSION_1)
    with pytest.raises(ValueError, match=r"open it with Locator\.load"):
        mt.PoseEstimator.load(VERSION_1.with_name("locator-v1.safetensors"))


@pytest.mark.parametrize(
    ("header", "tensors", "message"),
    [
        ({"version": 2}, {}, "upgrade manitorch"),
        ({"levels": 2}, {}, "inconsistent"),
        ({"class_names": ["a", "b"]}, {}, "inconsistent"),
        ({}, {"radii": torch.ones(2)}, "inconsistent"),
        ({}, {"faces.0.0": torch.full((36, 3), 999)}, "inconsistent"),
    ],
)
def test_a_bad_file_is_refused(header, tensors, message, tmp_path):
    text, saved = read_tensor_file(VERSION_1, "pose estimator", lambda *_: None)
    write_tensor_file(json.dumps(json.loads(text) | header), saved | tensors, tmp_path / "file")
    with pytest.raises(ValueError, match=message):
        mt.PoseEstimator.load(tmp_path / "file")


def test_half_precision_is_refused_and_spares_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    estimator = mt.PoseEstimator.load(VERSION_1).half()
    with pytest.raises(ValueError, match="too coarse"):
        estimator.save(tmp_path / "file")
    with pytest.raises(TypeError, match="too coarse"):
        estimator.estimate(pair()[1], INTRINSICS, masks=pair()[2])
    assert (tmp_path / "file").read_text() == "old"
