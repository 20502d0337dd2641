"""Bad input to a pose estimator gets an error that names the cause."""

import dataclasses
import sys

import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.objects import segmenter
from manitorch.objects.meshes import named_meshes
from tests.objects.scenes import INTRINSICS, MESHES, SIZE, nearby_poses, pair

BRACKET = MESHES["bracket"]
MASKS = np.zeros((2, *SIZE))
MASKS[:, 40:100, 60:150] = 1
IMAGE = np.zeros((3, *SIZE))


@pytest.fixture(scope="module")
def estimator():
    return mt.PoseEstimator({"1": BRACKET, "0": BRACKET}, size=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"masks": MASKS * [[[1]], [[0]]]}, r"masks\[1\] is empty"),
        ({"masks": MASKS[:, 1:]}, r"must be \(N, 150, 240\), as large as the image"),
        ({"masks": MASKS[0]}, r"mask\[None\]"),
        ({"masks": MASKS * np.nan}, "masks holds NaN"),
        ({"masks": None}, "either masks or boxes"),
        ({"boxes": [[0, 0, 9, 9]]}, "either masks or boxes"),
        ({"masks": None, "boxes": [0, 0, 9, 9]}, r"boxes must be \(N, 4\)"),
        ({"masks": None, "boxes": [[50, 60, 20, 20]]}, "not a width and a height"),
        ({"masks": None, "boxes": [[300, 0, 400, 50]]}, "covers nothing"),
        ({"intrinsics": np.eye(4)}, r"got shape \(4, 4\)"),
        ({"intrinsics": INTRINSICS.T}, "transpose it"),
        ({"intrinsics": 2 * INTRINSICS}, "must be a camera matrix"),
        ({"intrinsics": np.eye(3)}, "too short"),
        ({"intrinsics": INTRINSICS * [-1, 1, 1]}, "fx and fy are positive"),
        ({"intrinsics": INTRINSICS * np.nan}, "NaN"),
        ({"image": IMAGE.transpose(1, 2, 0)}, "colours last"),
        ({"image": IMAGE[:2]}, "grey or RGB"),
        ({"image": IMAGE + np.inf}, "NaN or infinite"),
        ({"labels": ["1"]}, "1 labels for 2 objects"),
        ({"labels": ["1", "nut"]}, "'nut', which is neither"),
    ],
)
def test_estimating(estimator, change, message):
    with pytest.raises(ValueError, match=message):
        estimator.estimate(**{"image": IMAGE, "intrinsics": INTRINSICS, "masks": MASKS} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rotation": -np.eye(3)[None]}, r"rotation\[0\] is not a rotation: it mirrors"),
        ({"rotation": 2 * np.eye(3)[None]}, "not orthogonal"),
        ({"translation": [0, 0, 1]}, r"translation must be \(1, 3\)"),
        ({"translation": [[0, 0, -5]]}, "behind the camera"),
        ({"label": torch.tensor([2])}, "position 2"),
    ],
)
def test_refining(estimator, change, message):
    poses = dataclasses.replace(nearby_poses(pair()[0][:1], ["1"]), **change)
    with pytest.raises(ValueError, match=message):
        estimator.refine(IMAGE, INTRINSICS, poses)


@pytest.mark.parametrize(("label", "position"), [("0", 1), ("1", 0)])
def test_one_label_stands_for_all_objects(estimator, label, position):
    poses = estimator.estimate(IMAGE, INTRINSICS, masks=MASKS, labels=label)
    assert poses.label.tolist() == [position] * 2


def test_refining_takes_poses_and_a_mask_for_each(estimator):
    with pytest.raises(TypeError, match="must be a Poses"):
        estimator.refine(IMAGE, INTRINSICS, np.eye(4))
    poses = nearby_poses(pair()[0][:1], torch.tensor([1]))
    with pytest.raises(ValueError, match="2 masks for 1 poses"):
        estimator.refine(IMAGE, INTRINSICS, poses, masks=MASKS)
    assert estimator.refine(IMAGE, INTRINSICS, poses, masks=MASKS[:1]).label.tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"meshes": []}, "at least one mesh"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": 10**9}, "over the limit"),
        ({"poses": np.eye(3)}, r"must be \(N, 3, 3\)"),
        ({"poses": np.empty((0, 3, 3))}, "poses is empty"),
        ({"poses": {"nut": np.eye(3)[None]}}, r"names \['nut'\]"),
    ],
)
def test_making(options, message):
    with pytest.raises(ValueError, match=message):
        mt.PoseEstimator(**{"meshes": BRACKET} | options)


def test_a_pair_of_arrays_is_one_mesh_and_a_pair_of_meshes_is_two():
    arrays = (BRACKET.vertices, BRACKET.faces)
    lists = [part.tolist() for part in arrays]
    given = (arrays, lists, [arrays, arrays], [lists, lists], ("a.ply", "b.ply"), [BRACKET] * 2)
    assert [len(named_meshes(meshes)) for meshes in given] == [1, 1, 2, 2, 2, 2]


def test_boxes_name_the_extra_that_they_need(estimator, monkeypatch):
    segmenter._load_model.cache_clear()
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"manitorch\[sam\]"):
        estimator.estimate(IMAGE, INTRINSICS, boxes=[[0, 0, 9, 9]])
