import csv
import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

import manitorch as mt
from tests.helpers import toy_mesh

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

CAMERA = np.array([[300.0, 0, 121], [0, 310, 78], [0, 0, 1]])
INTRINSICS = ("--intrinsics", 300, 310, 121, 78)
ROTATIONS = [cv2.Rodrigues(np.array(vector))[0] for vector in ([0.5, -0.4, 0.3], [-0.4, 0.3, 1.9])]
TRANSLATIONS = np.array([[-2.5, 0.3, 14], [2.8, -0.2, 15]])
MASKS = ("masks/a_0.png", "masks/a_1.png")


def draw(mesh, rotation, translation):
    """The mesh, lit from the camera and painted from back to front by OpenCV."""
    picture = np.zeros((160, 240), np.uint8)
    points = cv2.projectPoints(mesh.vertices, rotation, translation, CAMERA, None)[0][:, 0]
    centres = mesh.triangles_center @ rotation.T + translation
    facing = -(mesh.face_normals @ rotation.T * centres).sum(1) / np.linalg.norm(centres, axis=1)
    for face in np.argsort(-centres[:, 2]):
        if facing[face] > 0:
            corners = np.rint(16 * points[mesh.faces[face]]).astype(np.int32)
            cv2.fillConvexPoly(picture, corners, int(60 + 190 * facing[face]), shift=4)
    return picture


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """An estimator, and a photograph of two instances with their masks."""
    root = tmp_path_factory.mktemp("pose")
    mt.PoseEstimator({"obj_000007": toy_mesh()}, size=256).save(root / "toy.safetensors")
    mesh = toy_mesh().subdivide().subdivide()  # small faces sort well by depth
    pictures = [draw(mesh, *pose) for pose in zip(ROTATIONS, TRANSLATIONS, strict=True)]
    for folder in ("photos", "masks"):
        (root / folder).mkdir()
    Image.fromarray(np.maximum(*pictures)).save(root / "photos/a.png")
    for name, picture in zip(MASKS, pictures, strict=True):
        Image.fromarray(picture > 0).save(root / name)
    return root


@pytest.fixture(autouse=True)
def files(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def pose(run):
    return lambda *arguments, **options: run("pose", "toy.safetensors", *arguments, **options)


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of estimate, which here makes up its poses at once."""
    calls = []

    def estimate(self, image, intrinsics, **options):
        calls.append(options | {"image": image, "intrinsics": intrinsics})
        count = len(options.get("masks", options.get("boxes")))
        translation = torch.tensor([0.0, 0, 9]).expand(count, 3)
        label = torch.zeros(count, dtype=torch.long)
        return mt.Poses(torch.eye(3).expand(count, 3, 3), translation, torch.ones(count), label)

    monkeypatch.setattr(mt.PoseEstimator, "estimate", estimate)
    return calls


@pytest.fixture
def bop_scene(tmp_path):
    """Both instances, between which stand a wholly hidden one and an object with no mesh."""
    scene = tmp_path / "bop/test/000002"
    for folder in (scene / "rgb", scene / "mask_visib", tmp_path / "bop/models"):
        folder.mkdir(parents=True)
    toy_mesh().export(tmp_path / "bop/models/obj_000007.ply")
    shutil.copy(tmp_path / "photos/a.png", scene / "rgb/000003.png")
    shutil.copy(tmp_path / MASKS[0], scene / "mask_visib/000003_000000.png")
    Image.new("L", (240, 160)).save(scene / "mask_visib/000003_000001.png")
    shutil.copy(tmp_path / MASKS[1], scene / "mask_visib/000003_000003.png")
    boxes = [[10, 20, 30, 40], [-1] * 4, [5, 5, 9, 9], [150, 40, 60, 70]]
    annotations = {
        "camera": {"cam_K": CAMERA.ravel().tolist()},
        "gt": [{"obj_id": number} for number in (7, 7, 9, 7)],
        "gt_info": [{"bbox_visib": box} for box in boxes],
    }
    for name, content in annotations.items():
        (scene / f"scene_{name}.json").write_text(json.dumps({"3": content}))
    return scene


def assert_true_pose(instance, rotation, translation):
    residual = np.array(rotation, float).reshape(3, 3) @ ROTATIONS[instance].T
    assert np.degrees(np.linalg.norm(cv2.Rodrigues(residual)[0])) < 8
    np.testing.assert_allclose(np.array(translation, float), TRANSLATIONS[instance], 0.06, 0.05)


def assert_true_row(instance, row):
    rotation = [row[f"r{i}{j}"] for i in "123" for j in "123"]
    assert_true_pose(instance, rotation, [row["tx"], row["ty"], row["tz"]])


def test_masks_give_the_true_poses_and_a_drawing(pose):
    pose("photos", *INTRINSICS, "--masks", "masks", "-o", "poses.json", "--draw", "drawn")
    rows = json.loads(Path("poses.json").read_text())
    assert [list(row.values())[:3] for row in rows] == [
        ["photos/a.png", f"a_{number}.png", "obj_000007"] for number in (0, 1)
    ]
    drawing = np.array(Image.open("drawn/a.png"), int)
    for instance, row in enumerate(rows):
        assert_true_row(instance, row)
        mask = np.array(Image.open(MASKS[instance]), np.uint8)
        edge = mask > cv2.erode(mask, None)
        is_coloured = cv2.dilate((np.ptp(drawing, axis=2) > 30).astype(np.uint8), None)
        assert is_coloured[edge].mean() > 0.8


def test_a_box_is_segmented(pose, monkeypatch):
    def segment(image, boxes):
        assert boxes.tolist() == [[150, 30, 220, 120]]
        return torch.tensor(np.array(Image.open(MASKS[1])))[None]

    monkeypatch.setattr("manitorch.pose_estimator.masks_from_boxes", segment)
    text = pose("photos", *INTRINSICS, "--boxes", 150, 30, 220, 120, "--format", "csv")
    (row,) = csv.DictReader(text.splitlines())
    assert_true_row(1, row)


def test_a_missing_segmenter_is_one_error(pose, monkeypatch):
    def segment(image, boxes):
        raise ImportError("no transformers")

    monkeypatch.setattr("manitorch.pose_estimator.masks_from_boxes", segment)
    shutil.copy("photos/a.png", "photos/b.png")
    error = pose("photos", *INTRINSICS, "--boxes", 1, 2, 30, 40, status=1)
    assert error == "manitorch: error: no transformers\n"


def test_a_bop_folder_gives_the_benchmarks_results(pose, bop_scene):
    notes = pose("bop", "--bop-results", "results.csv", warned=True)
    assert "skipping the objects [9]" in notes
    assert "empty, such as bop/test/000002/mask_visib/000003_000001.png" in notes
    first, second = csv.DictReader(Path("results.csv").read_text().splitlines())
    assert float(first["time"]) == float(second["time"]) > 0
    for instance, row in enumerate([first, second]):
        assert (row["scene_id"], row["im_id"], row["obj_id"]) == ("2", "3", "7")
        assert_true_pose(instance, row["R"].split(), row["t"].split())


def test_a_bop_folder_has_boxes_and_other_masks(pose, bop_scene, calls):
    (bop_scene / "mask_visib").rename(bop_scene / "mine")
    assert "mask_visib does not exist; name another" in pose("bop", status=1)
    pose("bop", "--masks", "mine")
    pose("bop", "--boxes")
    assert len(calls[0]["masks"]) == 2
    assert calls[1]["boxes"] == [(10, 20, 40, 60), (150, 40, 210, 110)]
    assert "leave out --intrinsics" in pose("bop", *INTRINSICS, status=2)
    assert "also an input" in pose("bop", "--boxes", "-o", bop_scene / "scene_gt.json", status=1)


def test_meshes_are_named_by_their_files_and_saved(run, bop_scene):
    toy_mesh().export("toy.obj")
    run("pose", "toy.obj", "bop/models/obj_000007.ply", "--size", 64, "--save", "two.safetensors")
    assert mt.PoseEstimator.load("two.safetensors").class_names == ("toy", "obj_000007")
    rows = json.loads(run("pose", "bop", "--size", 64, "--format", "json"))
    assert [row["class"] for row in rows] == ["7", "7"]


def test_info_describes_an_estimator(run):
    assert "  obj_000007: 256 views; bounding radius" in run("info", "toy.safetensors")


@pytest.mark.parametrize(
    "text",
    [
        "# K\n300 0 121\n0 310 78\n0 0 1\n",
        json.dumps(CAMERA.tolist()),
        '"300","310","121","78"',
        json.dumps({"fx": 300, "fy": 310, "cx": 121, "cy": 78, "width": 240}),
        json.dumps({"camera_matrix": {"rows": 3, "data": CAMERA.ravel().tolist()}}),
    ],
)
def test_intrinsics_are_read_from_a_file(pose, calls, text):
    Path("camera").write_text(text)
    pose("photos/a.png", "--intrinsics", "camera", "--masks", *MASKS)
    assert calls[0]["intrinsics"].tolist() == CAMERA.tolist()


def test_boxes_are_read_from_a_file(pose, calls):
    shutil.copy("photos/a.png", "photos/b.png")
    Path("boxes.csv").write_text(
        "file,class,left,top,right,bottom\nb.png,obj_000007,1,2,30,40\nc.png,,1,1,9,9\n"
    )
    Path("boxes.json").write_text("[[1, 2, 30, 40], [5, 6, 70, 80]]")
    note = pose("photos", *INTRINSICS, "--boxes", "boxes.csv", warned=True)
    assert "1 of 2 photographs, such as photos/a.png, have no mask or box" in note
    assert (calls[1]["boxes"], calls[1]["labels"]) == ([(1, 2, 30, 40)], ["obj_000007"])
    pose("photos/a.png", *INTRINSICS, "--boxes", "boxes.json", "--labels", "obj_000007")
    assert calls[2]["boxes"] == [(1, 2, 30, 40), (5, 6, 70, 80)]
    assert calls[2]["labels"] == ["obj_000007"] * 2


@pytest.mark.parametrize("delimiter", ",;\t")
def test_boxes_are_read_as_a_spreadsheet_saves_them(pose, calls, delimiter):
    text = "File ,Class,Left,Top,Right,Bottom\n,,,,,\na,obj_000007 ,1,2,30,40\n \nb,,1,1,9,9\n"
    Path("boxes.csv").write_text(text.replace(",", delimiter))
    pose("photos/a.png", *INTRINSICS, "--boxes", "boxes.csv")
    assert (calls[0]["boxes"], calls[0]["labels"]) == ([(1, 2, 30, 40)], ["obj_000007"])


def test_a_decimal_comma_does_not_shift_a_box(pose):
    Path("boxes.csv").write_text("left,top,right,bottom\n1,5,20,30,40\n")
    assert "more values than" in pose("photos", *INTRINSICS, "--boxes", "boxes.csv", status=1)


def test_a_photograph_is_upright_and_a_bad_mask_spoils_only_its_own(pose, calls):
    exif = Image.Exif()
    exif[274] = 6
    stored = Image.open("photos/a.png").rotate(90, expand=True)
    stored.save("photos/a_1.png", exif=exif)  # its longer name takes the mask a_1.png
    stored.save("masks/a_0.png")
    error = pose("photos", *INTRINSICS, "--masks", "masks", "-o", "poses.csv", status=1)
    assert "mask masks/a_0.png is 160 x 240 pixels, but photos/a.png is 240 x 160" in error
    (call,) = calls
    np.testing.assert_allclose(255 * call["image"][0], Image.open("photos/a.png"), atol=1e-3)
    assert "photos/a_1.png,a_1.png" in Path("poses.csv").read_text()


def test_intrinsics_of_another_orientation_are_noted(pose, calls):
    note = pose("photos", "--intrinsics", 310, 300, 78, 121, "--masks", "masks", warned=True)
    assert "far from the centre of a photograph of 240 x 160" in note


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("", 2, "--masks --boxes is required"),
        ("--boxes 1 2 3", 2, "LEFT TOP RIGHT BOTTOM"),
        ("--boxes photos/a.png", 1, "cannot be read as boxes"),
        ("--masks masks --intrinsics 1 2 3", 2, "FX FY CX CY"),
        ("--masks masks --intrinsics masks/a_0.png", 1, "cannot be read as a camera matrix"),
        ("--masks masks --size 64", 2, "leave out --size"),
        ("--masks masks --bop-results a.csv", 2, "not a BOP folder"),
        ("--masks masks --labels cup", 1, "'cup' is not one of the classes"),
        ("--masks masks --labels a b c", 1, "3 --labels for the 2 objects"),
        ("--masks photos", 1, "both a photograph and a mask"),
        ("--masks masks -o masks/a_0.png", 1, "also an input"),
        ("--masks masks --save toy.safetensors", 1, "also an input"),
        ("--masks masks --save a -o a", 1, "--output and --save are both"),
        ("--masks masks --draw masks", 1, "would write among the images"),
    ],
)
def test_wrong_flags_are_refused_before_any_work(pose, calls, flags, status, message):
    assert message in pose("photos", *INTRINSICS, *flags.split(), status=status)
    assert not calls
