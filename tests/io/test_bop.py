import json

import pytest
import torch

from manitorch.io import bop

CAMERA = [500, 0, 80, 0, 510, 60, 0, 0, 1]
ROTATION = [0, -1, 0, 1, 0, 0, 0, 0, 1]


@pytest.fixture
def scene(tmp_path):
    """Image 10 shows object 5 twice and wholly hides object 12. Image 3 shows object 12."""
    scene = tmp_path / "test" / "000002"
    for folder in (scene / "gray", tmp_path / "models"):
        folder.mkdir(parents=True)
    for name in ("000003.tif", "000010.tif", "000011.tif"):
        (scene / "gray" / name).touch()
    for name in ("obj_000005.ply", "obj_000012.ply", "table.ply"):
        (tmp_path / "models" / name).touch()
    pose = {"cam_R_m2c": ROTATION, "cam_t_m2c": [1, 2, 300]}
    seen = [
        {"bbox_visib": [10, 20, 30, 40], "visib_fract": 0.05},
        {"bbox_visib": [-1, -1, -1, -1], "visib_fract": 0.0},
        {"bbox_visib": [1, 2, 3, 4], "visib_fract": 0.9},
    ]
    files = {
        "camera": {"10": {"cam_K": CAMERA}, "3": {"cam_K": CAMERA}},
        "gt": {"10": [pose | {"obj_id": number} for number in (5, 12, 5)], "3": [{"obj_id": 12}]},
        "gt_info": {"10": seen, "3": seen[:1]},
    }
    for name, content in files.items():
        (scene / f"scene_{name}.json").write_text(json.dumps(content))
    return scene


def test_a_folder_gives_its_meshes_cameras_and_annotations(scene, tmp_path):
    assert bop.is_data_set(tmp_path)
    assert not bop.is_data_set(scene)
    assert bop.model_files(tmp_path) == {n: tmp_path / f"models/obj_{n:06}.ply" for n in (5, 12)}
    first, second = bop.read_photographs(tmp_path)
    assert first[:3] == (2, 3, scene / "gray/000003.tif")
    assert first.instances[0].rotation is first.instances[0].translation is None
    assert second.intrinsics.tolist() == [[500, 0, 80], [0, 510, 60], [0, 0, 1]]
    covered, hidden, _ = second.instances
    assert covered.rotation.tolist() == [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    assert covered.translation.tolist() == [1, 2, 300]
    assert (covered.box, covered.visible_fraction) == ((10, 20, 40, 60), 0.05)
    assert hidden[:3] == (12, scene / "mask_visib/000010_000001.png", None)


def test_visibility_is_optional(scene, tmp_path):
    (scene / "scene_gt_info.json").unlink()
    (instance,) = bop.read_photographs(tmp_path)[0].instances
    assert instance.box is instance.visible_fraction is None


def test_targets_keep_the_most_visible_instances_of_a_test_split(scene, tmp_path):
    target = {"scene_id": 2, "im_id": 10, "obj_id": 5, "inst_count": 1}
    (tmp_path / "test_targets_bop19.json").write_text(json.dumps([target]))
    (photograph,) = bop.read_photographs(tmp_path, masks="mine")
    assert [each.mask for each in photograph.instances] == [scene / "mine/000010_000002.png"]
    scene.parent.rename(tmp_path / "val")
    assert len(bop.read_photographs(tmp_path, "val")) == 2
    with pytest.raises(ValueError, match=r"its splits are \['val'\]"):
        bop.read_photographs(tmp_path)


@pytest.mark.parametrize("text", ["{", "{}", '{"3": {"cam_K": [1, 2]}}'])
def test_a_damaged_file_is_named(scene, tmp_path, text):
    (scene / "scene_camera.json").write_text(text)
    with pytest.raises(ValueError, match=r"000002.* is not in the BOP format"):
        bop.read_photographs(tmp_path)


def test_results_have_the_benchmarks_columns():
    rotation, translation = torch.tensor(ROTATION).view(3, 3), torch.tensor([1.5, 2, 300])
    assert bop.format_results([bop.Result(2, 3, 5, 0.75, rotation, translation, 0.25)]) == (
        "scene_id,im_id,obj_id,score,R,t,time\n2,3,5,0.75,0 -1 0 1 0 0 0 0 1,1.5 2 300,0.25\n"
    )
