"""Poses against known ones, in pictures that another renderer drew."""

import cv2
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks import lmo, ray_tracing
from manitorch.pose_estimator import contents_of
from tests.helpers import array, assert_close, placed
from tests.objects import scenes
from tests.objects.scenes import INTRINSICS, MESHES, errors, nearby_poses, pair, photograph, place


@pytest.fixture(scope="module")
def estimator():
    return placed(scenes.estimator())


def projected(points, rotation, translation):
    vector = cv2.Rodrigues(array(rotation))[0]
    return cv2.projectPoints(np.array(points), vector, array(translation), INTRINSICS, None)[0][
        :, 0
    ]


def test_conventions_are_opencvs_far_off_the_axis(estimator):
    truth = place("bracket", 3, pixel=(200, 38), distance=3)
    vertices = truth.mesh.vertices
    expected = projected(vertices, truth.rotation, truth.translation)
    image, masks = photograph(truth)
    rows, columns = masks[0].nonzero()
    assert_close([columns.min(), rows.max()], [expected[:, 0].min(), expected[:, 1].max()], 1.5)

    poses = estimator.estimate(image, INTRINSICS, masks=masks, labels=["bracket"])
    found = projected(vertices, poses.rotation[0], poses.translation[0])
    assert_close(found, expected, 1.2)
    assert_close(found.mean(0), expected.mean(0), 0.25)  # less than a half pixel of any convention
    assert errors(poses, [truth])[0] < 0.05
    assert_close(poses.rotation[0] @ poses.rotation[0].T, np.eye(3))


def test_objects_are_named_and_a_wrong_one_scores_low(estimator):
    objects, image, masks = pair()
    poses = estimator(image, INTRINSICS, masks=masks)
    assert poses.label.tolist() == [0, 1]
    assert errors(poses, objects).max() < 0.05
    wrong = estimator.estimate(image, INTRINSICS, masks=masks, labels=[1, 0])
    assert wrong.label.tolist() == [1, 0]
    assert wrong.score.max() < 0.45 < 0.7 < poses.score.min()


@pytest.mark.parametrize("is_marked", [True, False], ids=["marked", "unmarked"])
def test_a_third_of_the_object_may_be_hidden(estimator, is_marked):
    objects = (place("bracket", 1, (100, 70), 2.2), place("carton", 2, (134, 85)))
    image, masks = photograph(*objects)
    assert 0.5 < masks[0].sum() / photograph(objects[0])[1].sum() < 0.72
    count = 1 + is_marked
    poses = estimator.estimate(image, INTRINSICS, masks=masks[:count], labels=[0, 1][:count])
    assert errors(poses, objects[:count]).max() < 0.1


def test_the_edge_of_the_photograph_may_cut_the_object(estimator):
    truth = place("carton", 5, (15, 70))
    image, masks = photograph(truth)
    assert masks[0, :, 0].sum() > 30
    assert errors(estimator.estimate(image, INTRINSICS, masks=masks), [truth])[0] < 0.1


def test_the_type_and_the_gain_of_the_image_do_not_matter(estimator):
    objects, image, masks = pair()
    for pixels, marks in (
        ((255 * image).astype(np.uint8), 255 * masks[:1].astype(np.uint8)),
        ((4095 * image[1]).astype(np.uint16), torch.from_numpy(0.2 + 0.7 * masks[:1, None])),
        (1e60 * image.astype(np.float64), list(masks[:1])),
    ):
        poses = estimator.estimate(pixels, INTRINSICS.tolist(), masks=marks)
        assert errors(poses, objects[:1])[0] < 0.05


def test_colour_tells_equal_shapes_apart():
    meshes = {name: MESHES["bracket"].copy() for name in ("red", "blue")}
    meshes["red"].visual.face_colors = (200, 40, 40)
    meshes["blue"].visual.face_colors = (40, 40, 200)
    truth = pair()[0][0]
    estimator = placed(mt.PoseEstimator(meshes, size=8, poses=truth.rotation[None]))
    for label, mesh in enumerate(meshes.values()):
        image, masks = photograph(truth._replace(mesh=mesh))
        assert estimator.estimate(image, INTRINSICS, masks=masks).label.tolist() == [label]


def test_views_are_placed_near_the_examples_of_their_class_alone():
    examples = Rotation.from_euler("y", [[0], [90]], degrees=True)
    estimator = mt.PoseEstimator(MESHES, size=12, poses={"carton": examples})
    views = Rotation.from_rotvec(array(contents_of(estimator).params[:, :3]))
    angles = np.array([(views * example.inv()).magnitude() for example in examples])
    assert angles.min(0)[12:].max() < 0.8 < 1.5 < angles.min(0)[:12].max()
    assert np.bincount(angles.argmin(0)[12:]).min() >= 4


@pytest.mark.parametrize("with_masks", [True, False], ids=["masks", "colours"])
def test_refining_reaches_the_true_pose(estimator, with_masks):
    objects, image, masks = pair()
    start = nearby_poses(objects, ["bracket", "carton"])
    assert errors(start, objects).min() > 0.1
    poses = estimator.refine(image, INTRINSICS, start, masks=masks if with_masks else None)
    assert errors(poses, objects).max() < (0.05 if with_masks else 0.07)
    assert poses.label.tolist() == [0, 1]


def test_a_pose_outside_the_photograph_stays_and_scores_zero(estimator):
    outside = [place("carton", 0, (-400, 70))]
    poses = estimator.refine(pair()[1], INTRINSICS, nearby_poses(outside, [1], 0, 0))
    assert errors(poses, outside)[0] < 1e-4
    assert poses.score.tolist() == [0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_object_that_has_left_a_plain_background_scores_low(estimator, noise):
    start = nearby_poses(pair()[0], ["bracket", "carton"], 0, 0)
    empty = np.random.default_rng(0).normal(0.5, noise, (3, *scenes.SIZE))
    assert estimator.refine(pair()[1], INTRINSICS, start).score.min() > 0.6
    assert estimator.refine(empty, INTRINSICS, start).score.max() < 0.2


@pytest.mark.filterwarnings("ignore:.*covers most of the image's border")
def test_odd_masks_and_blank_images_give_finite_poses(estimator):
    masks = np.zeros((4, *scenes.SIZE), bool)
    masks[0] = masks[1, 0, 0] = masks[2, 70] = masks[3, ::149, ::239] = True
    for image in (pair()[1], np.zeros(scenes.SIZE)):
        poses = estimator.estimate(image, INTRINSICS, masks=masks)
        assert all(field.isfinite().all() for field in vars(poses).values())


def test_no_objects_give_no_poses(estimator):
    for marks in ({"masks": []}, {"boxes": torch.empty(0, 4), "labels": []}):
        poses = estimator.estimate(pair()[1], INTRINSICS, **marks)
        assert (poses.rotation.shape, poses.translation.shape) == ((0, 3, 3), (0, 3))
    assert len(estimator.refine(pair()[1], INTRINSICS, poses)) == 0


@pytest.mark.slow
def test_clean_views_at_any_rotation_are_within_a_tenth_of_the_diameter():
    estimator, found = placed(mt.PoseEstimator(MESHES)), []
    for seed in range(20):
        objects = (place("bracket", seed, (55, 65)), place("carton", 50 + seed, (180, 85)))
        image, masks = photograph(*objects)
        found += list(errors(estimator.estimate(image, INTRINSICS, masks=masks), objects) < 0.1)
    assert np.mean(found) >= 0.95


@pytest.mark.slow
def test_a_real_photograph(data):
    folder = data / "lmo"
    model, real = lmo.models(folder)[5], lmo.photographs(folder)[0]
    image, masks = lmo.pixels(real)
    estimator = placed(mt.PoseEstimator(folder / "models" / "obj_000005.ply"))
    poses = estimator.estimate(image, real.intrinsics, masks=masks)
    pose = (array(poses.rotation[1]), array(poses.translation[1]))
    assert model.mspd(pose, lmo.truth(real.instances[1]), array(real.intrinsics)) < 5
    assert poses.score.argmax() == 1  # the other masks show other objects


@pytest.mark.slow
def test_tracking_in_clutter_keeps_the_true_distance(data):
    folder, drifts = data / "lmo", []
    diameter = lmo.models(folder)[8].diameter
    estimator = placed(mt.PoseEstimator(folder / "models" / "obj_000008.ply", size=8))
    for real in lmo.photographs(folder)[:20:2]:
        for rotation, translation in (
            lmo.truth(one) for one in real.instances if one.object_id == 8
        ):
            start = mt.Poses(rotation[None], translation[None], None, [0])
            poses = estimator.refine(lmo.pixels(real)[0], real.intrinsics, start)
            drifts.append(abs(float(poses.translation[0, 2]) - translation[2]) / diameter)
    assert np.median(drifts) < 0.04


@pytest.mark.slow
def test_boxes_give_the_poses_that_masks_do(estimator):
    pytest.importorskip("transformers", reason="needs the sam extra")
    objects, image, masks = pair()
    boxes = [ray_tracing.box_of(mask) for mask in masks]
    assert errors(estimator.estimate(image, INTRINSICS, boxes=boxes), objects).max() < 0.15
