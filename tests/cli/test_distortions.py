"""``fit`` and ``match`` with affine and projective poses, and with edges."""

import json

import numpy as np
import pytest
from PIL import Image

import manitorch as mt
from tests.helpers import PROJECTIVE, array, blob
from tests.photos import apply_pose, letter, texture, warped_by_opencv, write_frames

FLAGS = ["--scale", 0.7, 1.4, "--aspect", 0.7, 1.4, "--shear", 0.4, "--perspective", 0.3]


def test_slanted_files_get_their_poses_and_come_back_upright(run, tmp_path):
    upright = np.pad(0.3 + 0.7 * texture(5, 100)[:80], [(60, 60), (50, 50)])
    manifold = mt.PatternManifold(upright, shift_x=(-8, 8), **PROJECTIVE)
    params, _, images = warped_by_opencv(manifold, 3)
    write_frames(tmp_path / "pattern", [250 * upright])
    write_frames(tmp_path / "in", 250 * images)
    run("fit", "pattern", "-n", 4, "--method", "random", "--center", "image", *FLAGS)
    assert "shear -0.4 to 0.4, perspective_x -0.3 to 0.3" in run("info", "bank.safetensors")
    listing = run("match", "bank.safetensors", "in", "--aligned", "out", "--format", "json")
    names = ("scale", "aspect", "shear", "perspective_x", "perspective_y")
    found = [[row[name] for name in names] for row in json.loads(listing)]
    assert np.array(found) == pytest.approx(params[:, 2:], abs=0.02)
    for number in range(3):
        aligned = np.asarray(Image.open(tmp_path / "out" / f"{number}.png")) / 250
        assert np.abs(aligned - upright).mean() < 0.005


def test_a_bank_of_edges_matches_either_polarity(run, tmp_path):
    write_frames(tmp_path / "pattern", [30 + 200 * letter()])
    posed = apply_pose(letter(), 70, (2, -3))
    write_frames(tmp_path / "in", [30 + 200 * posed, 230 - 100 * posed])
    flags = ["--features", "edges", "--method", "random", "--resize", 32, 32]
    assert "features=edges" in run("fit", "pattern", "-n", 4, *flags)
    rows = json.loads(run("match", "bank.safetensors", "in", "--refine", "--format", "json"))
    assert [row["angle_deg"] for row in rows] == pytest.approx([70, 70], abs=1)
    assert not any(row["doubtful"] for row in rows)


def test_the_mask_of_a_full_frame_is_covered_in_every_pose(run, tmp_path):
    write_frames(tmp_path / "in", [255 * texture(6, 50)])
    flags = ["--aspect", 0.8, 1.25, "--shear", 0.2, "--perspective", 0.1, "--shift", 1]
    run("fit", "in", "-n", 1, "--method", "random", "--center", "image", *flags)
    (manifold,) = mt.Bank.load(tmp_path / "bank.safetensors").manifolds
    manifold.pattern.fill_(1)
    images = warped_by_opencv(manifold, 100)[2]
    assert images[:, array(manifold.mask) > 0].min() > 0.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--perspective", 0.6], "horizon"),
        (["--shear", -1], "--shear"),
        (["--aspect", 0, 1], "aspect"),
    ],
)
def test_bad_ranges_are_named(run, tmp_path, flags, message):
    write_frames(tmp_path / "in", [200 * array(blob())])
    assert message in run("fit", "in", *flags, status=1)
