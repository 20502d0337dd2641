import csv
import json
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image

import manitorch as mt
from manitorch.cli import demo
from manitorch.cli.formats import _escape_for_spreadsheet
from manitorch.cli.sources import files_by_class
from tests.helpers import assert_close, blob, toy_mesh

ANGLES = [0, 40, -100, 170, 75, -20]


def write_photos(folder, variant=0, light=False):
    folder.mkdir(parents=True)
    manifold = mt.PatternManifold(blob(40, 40, variant), center="mass", normalize="none")
    for number, image in enumerate(manifold(torch.tensor(ANGLES)[:, None] * math.pi / 180)):
        pixels = (200 * image.numpy()).astype(np.uint8)
        Image.fromarray(240 - pixels if light else pixels).save(folder / f"{number}.png")
    return folder


def test_fit_then_match_gives_degrees_and_remembers_the_preparation(run, tmp_path):
    photos = write_photos(tmp_path / "photos", light=True)
    assert "saved bank.safetensors" in run("fit", photos, "-n", 4, "--background", "light")
    rows = json.loads(run("match", "bank.safetensors", photos, "--refine", "--format", "json"))
    assert_close([row["angle_deg"] for row in rows], ANGLES, 1)
    assert_close([row["shift_x_px"] for row in rows], 0, 0.1)
    table = run("--device", "cpu", "match", "bank.safetensors", photos / "1.png").splitlines()
    assert table[0].split() == list(rows[0])
    assert "angle_deg -180 to 180" in run("info", "bank.safetensors")


def test_class_folders_and_a_csv_that_stays_text(run, tmp_path):
    for variant, name in enumerate(["007", "=é+1"]):
        write_photos(tmp_path / "parts" / name, 2 * variant)
    run("fit", "parts", "-n", 12, "--method", "cmd", "-o", "parts.bank")
    run("match", "parts.bank", "parts", "--refine", "-o", "out.CSV")
    with open("out.CSV", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["class"] for row in rows] == ["'007"] * 6 + ["'=é+1"] * 6
    assert float(rows[2]["angle_deg"]) == pytest.approx(-100, abs=1)


def test_only_names_that_a_spreadsheet_would_change_are_marked():
    for name in (
        "=A1",
        "+x",
        "-x",
        "@x",
        "\tx",
        " =x",
        "1e5",
        "3-4",
        "1/2",
        "MARCH1",
        "true",
        "5%",
    ):
        assert _escape_for_spreadsheet(name) == "'" + name
    for name in ("bolt", "001.png", "m1234", "march", "2024/a.png", "e5"):
        assert _escape_for_spreadsheet(name) == name


def test_meshes_are_a_class_each(run, tmp_path):
    toy_mesh().export(tmp_path / "toy.stl")
    trimesh.creation.icosphere(1).export(tmp_path / "ball.ply")
    run("fit", "toy.stl", "ball.ply", "-n4", "--resize", 16, 16, "--method=random", "--angle=20")
    rows = json.loads(run("match", "bank.safetensors", "toy.stl", "ball.ply", "--format", "json"))
    assert [row["class"] for row in rows] == ["toy", "ball"]
    assert all(abs(row["angle_z_deg"]) <= 20 for row in rows)


def test_a_mesh_is_rendered_with_the_camera_of_a_bank_from_python(run, tmp_path):
    toy_mesh().export(tmp_path / "toy.stl")
    views = mt.ObjectManifold(tmp_path / "toy.stl", (24, 24), align="pca", camera_distance=1.5)
    mt.discretize(views, 27, method="grid").save("bank")
    (row,) = json.loads(run("match", "bank", "toy.stl", "--format", "json"))
    assert (row["template"], row["distance"]) == (13, pytest.approx(0, abs=0.02))


def test_an_unprepared_light_background_warns(run, tmp_path):
    photos = write_photos(tmp_path / "photos", light=True)
    mt.discretize(mt.PatternManifold(blob(40, 40)), 4, method="grid").save("bank")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for command in (("match", "bank"), ("fit", "--method=grid", "--background=dark")):
            assert "--background light" in run(*command, photos, warned=True)


def test_sources_that_are_merged_or_skipped_warn(tmp_path):
    for folder in ("a/img", "b/img", "b/two/deep"):
        write_photos(tmp_path / folder)
    toy_mesh().export(tmp_path / "b/two/deep/toy.stl")
    for folders, message in [
        (["a/img", "b/img"], "form one class"),
        (["b"], "only deeper folders"),
        (["b/two/deep"], "6 images are skipped"),
    ]:
        with pytest.warns(UserWarning, match=message):
            assert len(files_by_class([tmp_path / folder for folder in folders])) == 1


@pytest.mark.parametrize(("top_files", "classes"), [(1, ["a", "b"]), (6, ["parts"])])
def test_a_folder_with_files_and_subfolders_uses_the_larger_set(tmp_path, top_files, classes):
    for name in "ab":
        write_photos(tmp_path / "parts" / name)
    for number in range(top_files):
        (tmp_path / "parts" / f"{number}.png").touch()
    with pytest.warns(UserWarning, match="both files and subfolders"):
        assert list(files_by_class([tmp_path / "parts"])) == classes


def test_a_range_of_one_value_is_fixed(run, tmp_path):
    photos = write_photos(tmp_path / "photos")
    run("fit", photos, "-n", 4, "--scale", 1, 1)
    rows = json.loads(run("match", "bank.safetensors", photos, "--refine", "--format", "json"))
    assert_close([row["angle_deg"] for row in rows], ANGLES, 1)
    assert {(row["scale"], row["doubtful"]) for row in rows} == {(1, False)}
    toy_mesh().export("toy.stl")
    assert "angle_deg 0 to 0" in run("fit", photos, "-n", 1, "--angle", 0, "--shift", 0)
    assert "angle_x_deg 0 to 0" in run("fit", "toy.stl", "-n", 1, "--angle", 0, "--resize", 16, 16)


def test_flags_reach_the_manifold_and_a_grid_is_calibrated(run, tmp_path):
    flags = "--scale 0.5 2 --angle 90 --shift 3 --center image --normalize zncc --method grid"
    run("fit", write_photos(tmp_path / "photos"), "-n", 2, *flags.split())
    bank = mt.Bank.load("bank.safetensors")
    (manifold,) = bank.manifolds
    bounds = [(-math.pi / 2, math.pi / 2), (-3, 3), (-3, 3), (0.5, 2)]
    assert_close(list(manifold.domain.bounds.values()), bounds)
    assert manifold.normalize == "zncc"
    # With the default --center, pose zero would move the centre of mass to the image's centre.
    first = mt.load_images(tmp_path / "photos/0.png", **bank.metadata["preparation"])
    assert_close(manifold.render(torch.tensor([[0.0, 0, 0, 1]])), first)
    assert bank.calibration is not None


def test_fit_to_a_tolerance(run, tmp_path):
    photo = write_photos(tmp_path / "photos") / "0.png"
    output = run("fit", photo, "--tolerance", 0.5, "--shift", 0, "--resize", 12, 12)
    assert "held-out signals within 0.5" in output


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "nowhere"], 1, "nowhere does not exist"),
        (["fit", "photos", "-n", "0"], 1, "size must be at least 1"),
        (["fit", "photos", "-n", "5000000"], 1, "size 5,000,000 with 1,600 values a template"),
        (["fit", "photos", "-o", "photos/0.png"], 1, "also an input"),
        (["fit", "photos/1.png", "--pattern=photos/0.png", "-o", "photos/0.png"], 1, "an input"),
        (["fit", "photos", "--coverage", "0.5"], 1, "go with tolerance"),
        (["fit", "photos", "-o", "no/bank"], 1, "folder that exists"),
        (["fit", "photos", "--angle", "181"], 1, "--angle is at most 180"),
        (["fit", "photos", "--shift=-1"], 1, "cannot be negative"),
        (["fit", "photos", "--align", "pca"], 1, "does not apply"),
        (["fit", "photos", "--threshold", "0.99"], 1, "0.png is blank"),
        (["fit", "photos", "--method", "best"], 2, "invalid choice"),
        (["fit", "photos", "--device", "abacus"], 2, "not available"),
        (["info", "photos/0.png"], 1, "not a bank file"),
        ([], 2, "COMMAND"),
    ],
)
def test_errors_are_one_line(run, tmp_path, arguments, status, message):
    write_photos(tmp_path / "photos")
    error = run(*arguments, status=status)
    assert message in error
    assert error.count("\n") == 1


def test_the_demo_prints_the_methods_and_writes_a_figure(run, monkeypatch):
    monkeypatch.setattr(demo, "_SIZES", (16,))
    _, header, row, _ = run("demo").splitlines()
    errors = dict(zip(header.split(), map(float, row.split()), strict=True))
    assert max(errors["auto"], errors["remd"]) < min(errors["grid"], errors["random"])
    with Image.open("manitorch-demo.png") as figure:
        assert np.asarray(figure).std() > 10


def test_version_and_a_light_import():
    heavy = {"kornia", "matplotlib", "numba", "trimesh", "safetensors", "torch._dynamo"}
    heavy |= {"PIL", "tifffile", "imagecodecs"}
    script = (
        f"import sys; from manitorch.cli.main import *; print({heavy} & set(sys.modules)); main()"
    )
    output = subprocess.check_output([sys.executable, "-c", script, "--version"], text=True)
    assert output == f"set()\nmanitorch {mt.__version__}\n"


def test_fit_learns_unless_it_is_told_otherwise_or_has_nothing_to_learn_from(run, tmp_path):
    photos = write_photos(tmp_path / "photos")
    assert "method learn" in run("fit", photos, "-n", 2, "--pattern", photos / "1.png")
    rows = json.loads(run("match", "bank.safetensors", photos, "--refine", "--format", "json"))
    assert_close([row["angle_deg"] for row in rows], np.subtract(ANGLES, 40), 1)
    assert "method auto" in run("fit", photos, "-n", 2, "--method", "auto")
    assert "method auto" in run("fit", photos / "0.png", "-n", 2)
