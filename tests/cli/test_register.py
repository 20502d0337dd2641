"""``manitorch register``, on files that tifffile and Pillow write and read."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from manitorch.io import stacks
from tests.stacks.movies import clouds

SHIFTS = [(0, 0), (3, -2), (5, 1), (-4, 6), (2, 2)]  # x and y
INNER = np.s_[..., 10:-10, 10:-10]


def shifted(channels=1, peak=60000, dtype=np.uint16):
    """``(T, C, 48, 56)`` crops at whole pixels, so that registering restores the values."""
    picture = np.stack([clouds(80, seed) for seed in range(channels)]) * peak
    crops = [picture[:, 16 - y : 64 - y, 12 - x : 68 - x] for x, y in SHIFTS]
    return np.stack(crops).astype(dtype)


def table(path="registered-matrices.csv"):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def assert_registered(found, frames, reference=0):
    assert (found.shape, found.dtype) == (frames.shape, frames.dtype)
    assert found[reference].tobytes() == frames[reference].tobytes()
    differences = found[INNER].astype(float) - frames[reference][INNER]
    assert np.abs(differences).max() <= 0.01 * np.ptp(frames.astype(float))


@pytest.mark.parametrize(
    ("dtype", "peak"),
    [("u1", 255), ("u2", 4095), ("i2", -30000), ("u4", 4e9), ("f4", 1e-3), ("f8", 7), (">u2", 6e4)],
)
def test_the_output_has_the_inputs_type_and_values(run, dtype, peak):
    tifffile.imwrite("in.tif", shifted(peak=peak, dtype=dtype)[:, 0], compression="zlib")
    assert "5 frames" in run("register", "in.tif", "--reference", "-3")
    assert_registered(tifffile.imread("registered.tif"), tifffile.imread("in.tif"), reference=2)
    found = [(float(row["m02"]), float(row["m12"])) for row in table()]
    np.testing.assert_allclose(found, np.subtract(SHIFTS, SHIFTS[2]), atol=0.02)


@pytest.mark.parametrize("imagej", [True, False])
def test_a_lookup_table_is_kept_and_any_other_palette_becomes_rgb(run, imagej):
    frames = shifted(peak=255, dtype=np.uint8)[:, 0]
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    options = {"imagej": imagej, "photometric": "palette", "metadata": {"axes": "TYX"}}
    tifffile.imwrite("in.tif", frames, colormap=green, **options)
    run("register", "in.tif")
    with tifffile.TiffFile("registered.tif") as file:
        assert_registered(file.asarray(), frames)
        assert (file.pages[0].colormap == green).all()
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    tifffile.imwrite("in.tif", order[frames], colormap=green[:, order.argsort()], **options)
    run("register", "in.tif")
    assert_registered(tifffile.imread("registered.tif")[..., 1], green[1][frames])


def test_a_folder_is_read_in_natural_order_and_keeps_its_colours(run):
    frames = shifted(3, 255, np.uint8)
    Path("in").mkdir()
    for time, frame in enumerate(frames):
        Image.fromarray(frame.transpose(1, 2, 0)).save(f"in/t{time + 8}.png")
    run("register", "in", "-o", "out.tiff", "--matrices", "m.json", "--reference", "in/t8.png")
    with tifffile.TiffFile("out.tiff") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.RGB
        assert_registered(file.asarray().transpose(0, 3, 1, 2), frames)
    rows = json.loads(Path("m.json").read_text())
    assert [Path(row["file"]).stem for row in rows] == ["t8", "t9", "t10", "t11", "t12"]
    assert [(round(row["m02"]), round(row["m12"])) for row in rows] == SHIFTS


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (2, {"imagej": True, "metadata": {"axes": "TCYX"}}),
        (3, {"ome": True, "photometric": "minisblack", "metadata": {"axes": "TCYX"}}),
        (2, {"ome": True, "metadata": {"axes": "CTYX"}}),
        (2, {}),
        (3, {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_channels_are_not_taken_for_time_points(run, channels, options):
    frames = shifted(channels)
    is_swapped = options.get("metadata") == {"axes": "CTYX"}
    tifffile.imwrite("in.tif", frames.swapaxes(0, 1) if is_swapped else frames, **options)
    run("register", "in.tif")
    assert_registered(tifffile.imread("registered.tif"), frames)
    assert len(table()) == 5


def test_one_channel_can_move_all_and_the_calibration_is_kept(run):
    frames = shifted(2)
    frames[:, 1] //= 50
    frames[:, 0] = frames[0, 0]  # bright, and fixed to the camera
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 2.5}
    tifffile.imwrite("in.tif", frames, imagej=True, resolution=(4, 4), metadata=metadata)
    run("register", "in.tif", "--channel", 1, "--interpolation", "nearest")
    with tifffile.TiffFile("registered.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TCYX", (4, 4))
        assert (file.imagej_metadata["unit"], file.imagej_metadata["finterval"]) == ("um", 2.5)
        found = file.asarray()
    assert (found[:, 1][INNER] == frames[0, 1][INNER]).all()
    assert (found[1, 0, 2:, :-3] == frames[1, 0, :-2, 3:]).all()


def test_a_large_output_is_a_bigtiff(run, monkeypatch):
    monkeypatch.setattr(stacks, "_MAX_CLASSIC_BYTES", 10_000)
    tifffile.imwrite("in.tif", shifted(2), imagej=True, metadata={"axes": "TCYX"})
    run("register", "in.tif")
    with tifffile.TiffFile("registered.tif") as file:
        assert file.is_bigtiff
        assert_registered(file.asarray(), shifted(2))


@pytest.mark.filterwarnings("default::UserWarning")
def test_frames_that_do_not_fit_are_named(run):
    frames = shifted()[:, 0]
    frames[2] = 7
    tifffile.imwrite("in.tif", frames, imagej=True)
    warnings = run("register", "in.tif", warned=True)
    assert "marked as 5 channels of one image; reading them as time points" in warnings
    assert (
        "1 of 5 frames do not fit the reference, and move as their neighbour does: 2;" in warnings
    )
    assert [row["converged"] for row in table()] == ["True", "True", "False", "True", "True"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif -o in.tif", "--output in.tif is also an input"),
        ("in.tif --matrices in.tif", "--matrices in.tif is also an input"),
        ("in.tif --reference one.tif -o one.tif", "--output one.tif is also an input"),
        ("in.tif --matrices registered.tif", "are both"),
        ("in.tif -o out.png", "must end in .tif"),
        ("in.tif --reference 5", "only 5 frames"),
        ("in.tif --reference first", "first does not exist"),
        ("in.tif --reference volume.tif", "axes TZYX"),
        ("one.tif --reference in.tif", "has 5 frames; give one image"),
        ("in.tif --channel 1", "must be from 0 to 0"),
        ("in.tif one.tif", "frame 5, in one.tif, is 56 x 48 in 1 channel of uint8"),
        ("volume.tif", "axes TZYX, with 5 x 2 planes"),
        ("positions.tif", "several series"),
        ("nan.tif", "nan.tif cannot be read as an image: it holds NaN"),
    ],
)
def test_bad_input_is_named_and_changes_no_file(run, arguments, message):
    frames = shifted()[:, 0]
    tifffile.imwrite("in.tif", frames)
    tifffile.imwrite("one.tif", frames[0].astype(np.uint8))
    tifffile.imwrite("nan.tif", np.concatenate([frames, np.nan * frames[:1]]))
    tifffile.imwrite("volume.tif", shifted(2), imagej=True, metadata={"axes": "TZYX"})
    with tifffile.TiffWriter("positions.tif", ome=True) as writer:
        for _ in range(2):
            writer.write(frames, metadata={"axes": "TYX"})
    Path("registered.tif").write_text("an earlier result")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run("register", *arguments.split(), status=1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
