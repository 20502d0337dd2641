"""Raw photographs with no flags: correct poses, and a doubtful mark where none can be found."""

import json
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import manitorch as mt
from tests.helpers import assert_close
from tests.photos import LIGHTS, apply_pose, letter, texture, write_frames

ANGLES = [0, 25, 70, 130, -100]
QUICK = ("-n", 4, "--method", "remd")


@pytest.fixture(autouse=True)
def _shown_warnings():
    with warnings.catch_warnings(action="always"):
        yield


def matched(run, *arguments):
    return json.loads(run("match", "bank.safetensors", *arguments, "--format", "json"))


def column(rows, name):
    return [row[name] for row in rows]


def frames_of(kind):
    shapes = [apply_pose(letter(), angle) for angle in ANGLES]
    lit = 0.7 + LIGHTS["spotlight"](*np.mgrid[-1:1:64j, -1:1:64j])
    return {
        "lighter": [690 + 400 * shape for shape in shapes],
        "darker": [60000 * lit * (1 - 0.6 * shape) for shape in shapes],
        "lighter or darker": [3000 + (-1) ** i * 900 * shape for i, shape in enumerate(shapes)],
        "both lighter and darker": [
            3000 + 900 * apply_pose(letter() * np.sign(np.arange(64) - 29.5), a) for a in ANGLES
        ],
    }[kind]


@pytest.mark.parametrize(
    "kind", ["lighter", "darker", "lighter or darker", "both lighter and darker"]
)
def test_objects_on_a_background_need_no_flags(run, tmp_path, kind):
    paths = write_frames(tmp_path / "photos", frames_of(kind), "u2")
    assert f"objects {kind} than it" in run("fit", "photos", *QUICK)
    rows = matched(run, "photos", "--refine")
    assert_close(column(rows, "angle_deg"), ANGLES, 1)
    assert not any(column(rows, "doubtful"))
    assert "-0.000" not in run("match", "bank.safetensors", "photos", "--refine")
    bank = mt.Bank.load("bank.safetensors")
    again = mt.load_images(paths[3], (50, 50), **bank.metadata["preparation"])
    assert_close(bank.match(again, refine=True).distance, rows[3]["distance"])


@pytest.mark.parametrize("blank_corners", [True, False])
@pytest.mark.parametrize("contrast", [255, 60])
def test_a_subject_that_fills_the_frame_needs_no_flags(run, tmp_path, blank_corners, contrast):
    subject = 255 - contrast * texture(3, side=64 if blank_corners else 96)
    middle = slice(None) if blank_corners else slice(16, 80)
    write_frames(
        tmp_path / "photos", [apply_pose(subject, angle)[middle, middle] for angle in ANGLES]
    )
    assert "no background" in run("fit", "photos", *QUICK)
    rows = matched(run, "photos", "--refine")
    assert_close(column(rows, "angle_deg"), ANGLES, 1)
    assert not any(column(rows, "doubtful"))


def test_an_off_centre_subject_keeps_the_full_range_of_shifts(run, tmp_path):
    subject = 255 * texture(3, side=100) * np.linspace(0, 1, 100).clip(0.2, 0.8) ** 2
    shifts = [(0, 0), (4, -2), (1, -4), (-4, -3), (-1, 4)]
    shapes = [apply_pose(subject, *pose)[25:75, 25:75] for pose in zip(ANGLES, shifts, strict=True)]
    write_frames(tmp_path / "photos", shapes)
    assert "no background" in run("fit", "photos", *QUICK)
    rows = matched(run, "photos", "--refine")
    assert_close(column(rows, "angle_deg"), ANGLES, 1)
    assert not any(column(rows, "doubtful"))


def test_a_threshold_that_removes_the_background_keeps_its_meaning(run, tmp_path):
    write_frames(tmp_path / "photos", frames_of("lighter"), "u2")
    for threshold, background in [(900, "dark"), (100, "auto")]:
        run("fit", "photos", *QUICK, "--threshold", threshold)
        saved = mt.Bank.load("bank.safetensors").metadata["preparation"]
        assert (saved["background"], saved["threshold"]) == (background, threshold)
        assert_close(column(matched(run, "photos", "--refine"), "angle_deg"), ANGLES, 2)


def test_a_bank_keeps_its_preparation(run, tmp_path):
    write_frames(tmp_path / "photos", [20 + 200 * letter()])
    image = mt.load_images(tmp_path / "photos")
    bank = mt.Bank.from_params(mt.PatternManifold(image[0]), [[0.0]])
    bank.metadata["preparation"] = {"background": "dark", "threshold": 0}
    bank.save("bank.safetensors")
    assert matched(run, "photos")[0]["distance"] < 1e-5
    assert matched(run, "photos", "--background", "auto")[0]["distance"] > 0.1


def test_shifts_come_in_the_files_pixels_too(run, tmp_path):
    shapes = [apply_pose(letter(side=200), 0, shift) for shift in [(0, 0), (14, -9)]]
    write_frames(tmp_path / "photos", [200 * shape[20:180] for shape in shapes])
    run("fit", "photos", *QUICK)
    for row, shape in zip(matched(run, "photos", "--refine"), shapes, strict=True):
        y, x = np.array(ndimage.center_of_mass(shape)) - 99.5
        assert_close([row["shift_x_file_px"], row["shift_y_file_px"]], [x, y], 0.3)
        assert list(row)[4:] == [
            *("angle_deg", "shift_x_px", "shift_y_px", "shift_x_file_px", "shift_y_file_px"),
            "doubtful",
        ]


def test_the_shifts_default_to_a_range_that_reaches_the_objects(run, tmp_path):
    shifts = [(0, 0), (15, -3), (-16, 12), (2, 17), (-14, -14)]
    shapes = [apply_pose(letter(0.6), *pose) for pose in zip(ANGLES, shifts, strict=True)]
    write_frames(tmp_path / "photos", [220 - 150 * shape for shape in shapes])
    assert "try --shift" in run("fit", "photos", *QUICK, "--shift", 6, warned=True)
    run("fit", "photos", *QUICK)
    assert_close(column(matched(run, "photos", "--refine"), "angle_deg"), ANGLES, 2)


@pytest.mark.parametrize("refine", [["--refine"], []])
@pytest.mark.parametrize("fitted_to", ["photos", "photos/0.png"])
def test_doubtful_rows_are_marked_with_one_warning(run, tmp_path, refine, fitted_to):
    shape = letter(0.8, side=50)
    write_frames(tmp_path / "photos", [30 + 200 * apply_pose(shape, angle) for angle in ANGLES])
    run("fit", fitted_to, *QUICK)
    fine = [apply_pose(shape, 47, (3, -2)), apply_pose(shape, -160)]
    others = [
        apply_pose(shape, 0, (9, 0)),
        apply_pose(shape, 40, (0, -14)),
        0 * shape,
        -0.14 * shape,
    ]
    write_frames(tmp_path / "new", [30 + 200 * s for s in [*fine, *others, shape + shape.T > 0]])
    assert column(matched(run, "new", *refine), "doubtful") == [False] * 2 + [True] * 5
    warning = run("match", "bank.safetensors", "new", *refine, warned=True)
    assert warning.count("\n") == 1
    assert "5 of 7 rows are doubtful" in warning
    assert "larger --shift" in warning
    assert run("match", "bank.safetensors", "photos", *refine, warned=True) == ""


def test_a_fit_that_explains_nothing_warns(run, tmp_path):
    write_frames(tmp_path / "photos", [255 * texture(1.5, seed=seed) for seed in range(5)])
    assert "hardly resemble" in run("fit", "photos", *QUICK, warned=True)


def test_a_stack_has_a_row_for_each_frame(run, tmp_path):
    stack = np.array(frames_of("lighter"), "u2")
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True)
    assert "on 5 training signals" in run("fit", "stack.tif", "--frames", "all", *QUICK)
    rows = matched(run, "stack.tif", "--frames", "all", "--refine")
    assert column(rows, "frame") == [0, 1, 2, 3, 4]
    assert_close(column(rows, "angle_deg"), ANGLES, 1)
    assert run("fit", "stack.tif", *QUICK, warned=True).count("--frames all") == 1


def test_a_training_error_is_labelled_as_such(run, tmp_path):
    for name, shape in {"left": letter(), "right": letter()[::-1]}.items():
        write_frames(
            tmp_path / "parts" / name, [200 * apply_pose(shape, angle) for angle in ANGLES]
        )
    output = run("fit", "parts", "-n", 4, "--method", "cmd")
    assert "share misclassified on 10 training signals" in output
    assert "expect more errors on new signals" in output


def test_raw_screws_give_the_angles_of_the_papers_preparation(run, data):
    paths, angles = mt.list_images(data / "mvtec_screw" / "good")[:40], []
    for flags in ([], ["--background", "light", "--threshold", 0.12]):
        run("fit", *paths, *QUICK, *flags)
        angles.append(np.array(column(matched(run, *paths, "--refine"), "angle_deg")))
    assert_close((angles[0] - angles[1] + 180) % 360, 180, 3)
