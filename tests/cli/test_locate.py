"""``manitorch locate``, on files with instances at known poses."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw

import manitorch as mt
from benchmarks import composed
from tests.helpers import ROOT, assert_close
from tests.scenes.instances import part_of, scene_of

POSES = [(70.3, 80.6, math.radians(25)), (230.8, 145.1, math.radians(-120))]
PART = part_of()
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


def save(path, image, white=255):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.rint(image.clip(0, 1) * white).astype(np.min_scalar_type(white))).save(path)


@pytest.fixture
def rows_of(run):
    save("part.png", PART.pattern)
    save("scene.png", scene_of(PART, POSES))

    def rows_of(*arguments):
        rows = json.loads(run("locate", *arguments, "--format", "json"))
        return sorted(rows, key=lambda row: (row["file"], row.get("frame"), row["x_px"]))

    return rows_of


def assert_poses(rows, poses):
    expected = [(x, y, math.degrees(angle)) for x, y, angle, *_ in poses]
    assert_close([[row["x_px"], row["y_px"], row["angle_deg"]] for row in rows], expected, 0.2)


def test_rows_are_in_the_scenes_pixels_and_in_degrees(rows_of, run):
    rows = rows_of("part.png", "scene.png")
    assert_poses(rows, POSES)
    assert {(row["file"], row["class"], row["scale"]) for row in rows} == {("scene.png", "part", 1)}
    assert run("locate", "part.png", "scene.png", "-o", "found.csv") == ""
    with open("found.csv", encoding="utf-8-sig") as file:
        saved = sorted(float(row["x_px"]) for row in csv.DictReader(file))
    assert_close(saved, [row["x_px"] for row in rows], 1e-4)


def test_flags_limit_the_search(rows_of):
    assert_poses(rows_of("part.png", "scene.png", "--angle", 30), POSES[:1])
    assert len(rows_of("part.png", "scene.png", "--max-count", 1)) == 1
    save("pair.png", scene_of(PART, [(100, 100, 0), (100, 100 + 0.8 * len(PART.pattern), 0)]))
    assert [len(rows_of("part.png", "pair.png", "--max-overlap", o)) for o in (0.1, 0.3)] == [1, 2]
    save("deep.png", scene_of(PART, [(*POSES[0], 1.2)]) / 16, 65535)
    (row,) = rows_of("part.png", "deep.png", "--scale", 0.9, 1.3)
    assert row["scale"] == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("table", "file  class  score  x_px  y_px  angle_deg  scale\n"),
        ("csv", "file,class,score,x_px,y_px,angle_deg,scale\r\n"),
        ("json", "[]\n"),
    ],
)
def test_no_detection_is_an_empty_result(kind, text, rows_of, run):
    upright = ("locate", "part.png", "scene.png", "--angle", 0, "--format", kind, "--draw", "out")
    assert run(*upright) == text
    assert "1 of 1 scenes, such as scene.png, have no detection" in run(*upright, warned=True)
    assert (np.array(Image.open("out/scene.png"))[..., 1] == Image.open("scene.png")).all()


def test_a_folder_of_patterns_gives_classes_and_a_stack_gives_frames(rows_of):
    word = part_of("text")
    save("parts/word.png", word.pattern)
    save("parts/cloth.png", PART.pattern)
    stack = np.stack([scene_of(word, POSES[:1]), scene_of(PART, POSES[1:])])
    tifffile.imwrite("stack.tif", stack.astype(np.float32), photometric="minisblack")
    rows = rows_of("parts", "stack.tif", "--frames", "all", "--draw", "out")
    assert_poses(rows, POSES)
    assert [(row["frame"], row["class"]) for row in rows] == [(0, "word"), (1, "cloth")]
    assert sorted(path.name for path in Path("out").iterdir()) == [
        f"stack-000{n}.png" for n in "01"
    ]


def test_a_mask_comes_from_a_file_or_from_opacity(rows_of):
    part = part_of("masked texture")
    save("scene.png", scene_of(part, POSES))
    save("plain.png", part.pattern * part.mask)
    save("mask.jpg", part.mask * 1.0)
    save("cut-out.png", np.dstack([part.pattern, part.mask]))
    for given in (["cut-out.png"], ["plain.png", "--mask", "mask.jpg"]):
        assert_poses(rows_of(*given, "scene.png", "--min-score", 0.95), POSES)
    assert rows_of("plain.png", "scene.png", "--min-score", 0.95) == []


@pytest.mark.parametrize("ink", [0, 1])
def test_a_transparent_pattern_of_one_colour_is_found_by_its_outline(ink, rows_of):
    letters = 1 - part_of("text").pattern
    save("logo.png", np.dstack([*[np.full_like(letters, ink)] * 3, letters]))
    save("scene.png", scene_of(composed.Part(letters if ink else 1 - letters), POSES))
    assert_poses(rows_of("logo.png", "scene.png"), POSES)


def icon_of(shape, colour):
    """Drawn large and reduced, as icons are."""
    icon = Image.new("RGBA", (160, 160))
    draw = ImageDraw.Draw(icon)
    if shape == "arrow":
        draw.polygon([(80, 20), (140, 80), (100, 80), (100, 140), (50, 140), (50, 80)], colour)
    else:  # an L that fills two sides of its box
        draw.line([(0, 0), (0, 160), (160, 160)], colour, 70)
    return icon.resize((40, 40), Image.Resampling.LANCZOS)


@pytest.mark.parametrize(
    ("shape", "colour", "pages", "flags"),
    [
        ("arrow", "orange", ("white", "black"), []),
        ("corner", "navy", ("#eee", "black"), []),
        ("arrow", "orange", ("white", "#222", "#999"), ["--color"]),
    ],
)
def test_a_one_colour_icon_is_found_on_light_and_dark_pages(shape, colour, pages, flags, rows_of):
    icon = icon_of(shape, colour)
    icon.save("icon.png")
    for page in pages:
        scene = Image.new("RGBA", (200, 120), page)
        scene.alpha_composite(icon, (20, 30))
        scene.alpha_composite(icon.rotate(90), (131, 57))
        scene.convert("RGB").save("page.png")
        rows = rows_of("icon.png", "page.png", "--min-score", 0.85, *flags)
        assert_poses(rows, [(39.5, 49.5, 0), (150.5, 76.5, math.pi / 2)])
        assert {row["class"] for row in rows} == {"icon"}


def test_what_shows_through_an_icons_wide_margin_is_not_compared(rows_of):
    icon = Image.new("RGBA", (120, 120))
    icon.paste(icon_of("arrow", "white"), (40, 40))
    icon.save("icon.png")
    page = np.random.default_rng(0).integers(0, 256, (140, 140), np.uint8)
    page[45:95, 45:95] = 30
    scene = Image.fromarray(page).convert("RGBA")
    scene.alpha_composite(icon, (10, 10))
    scene.save("page.png")
    assert_poses(rows_of("icon.png", "page.png", "--min-score", 0.95), [(69.5, 69.5, 0)])


def test_colour_is_compared_only_when_asked(rows_of):
    def tinted(grey, channel):
        return np.dstack([grey if index == channel else grey * 0 for index in range(3)])

    save("red.png", tinted(PART.pattern, 0))
    save(
        "scene.png",
        tinted(scene_of(PART, POSES[:1]), 0)
        + tinted(scene_of(PART, POSES[1:]), 1) * (np.arange(320) > 150)[:, None],
    )
    assert len(rows_of("red.png", "scene.png")) == 2
    assert_poses(rows_of("red.png", "scene.png", "--color"), POSES[:1])


def test_a_drawing_is_the_scene_with_boxes_on_the_instances(rows_of):
    height, width = PART.pattern.shape
    save("frames/left/a.png", scene_of(PART, [(100, 90, 0)], (203, 317)))
    save("frames/right/a.png", scene_of(PART, POSES))
    rows_of("part.png", "frames", "--draw", "out")
    assert Path("out/right/a.png").exists()
    drawing, scene = (np.array(Image.open(f"{folder}/left/a.png")) for folder in ("out", "frames"))
    rows, columns = np.nonzero((drawing != scene[..., None]).any(2))
    assert_close([columns.max(), rows.max()], [100 + width / 2, 90 + height / 2], 1.5)
    assert_close([columns.min(), rows.min()], [100 - width / 2, 90 - height / 2], 6)  # the marks


def test_a_flag_may_stand_between_the_pattern_and_the_scenes(rows_of):
    assert_poses(rows_of("part.png", "--angle", 30, "scene.png"), POSES[:1])


def test_a_region_keeps_the_scenes_coordinates(rows_of):
    assert_poses(rows_of("part.png", "scene.png", "--region", 220, 130, 250, 160), POSES[1:])
    assert rows_of("part.png", "scene.png", "--region", 75, 0, 225, 239) == []


def test_a_tilted_instance_has_corners_and_is_rectified(rows_of):
    height, width = PART.pattern.shape
    # Pillow's pixel centres lie at halves. Its map is from the scene to the pattern.
    to_scene = np.array([[0.95, 0.2, 60], [-0.1, 0.7, 50], [0, 0.0006, 1]])
    to_pattern = np.linalg.inv(to_scene)
    scene = Image.open("part.png").transform(
        (200, 170),
        Image.Transform.PERSPECTIVE,
        (to_pattern / to_pattern[2, 2]).flatten()[:8].tolist(),
        Image.Resampling.BICUBIC,
        fillcolor=128,
    )
    scene.save("tilted.png")
    flags = ("--tilt", 55, "--scale", 0.8, 1.1, "--angle", 30)
    (row,) = rows_of("part.png", "tilted.png", *flags, "--rectify", "out", "--save", "saved")
    corners = np.array([[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]]) @ to_scene.T
    names = ("top_left", "top_right", "bottom_right", "bottom_left")
    found = [[row[f"{name}_x_px"], row[f"{name}_y_px"]] for name in names]
    assert_close(found, corners[:, :2] / corners[:, 2:] - 0.5, 0.3)
    errors = np.array(Image.open("out/tilted-instance-000.png")) / 255 - PART.pattern
    assert np.abs(errors[3:-3, 3:-3]).mean() < 0.02
    assert rows_of("saved", "tilted.png") == [row]


def test_edges_find_a_reversed_and_half_hidden_instance_by_their_own_default(rows_of):
    scene = 1 - scene_of(PART, POSES[:1], (160, 160))
    scene[:, 72:] = composed.clutter(np.random.default_rng(0), scene.shape)[:, 72:]
    save("hidden.png", scene)
    assert rows_of("part.png", "hidden.png") == []
    (row,) = rows_of("part.png", "hidden.png", "--features", "edges", "--save", "saved")
    assert_close([row["x_px"], row["y_px"]], POSES[0][:2], 0.5)
    assert row["score"] < 0.7
    assert rows_of("saved", "hidden.png") == [row]
    assert rows_of("saved", "hidden.png", "--min-score", 0.7) == []


def test_rectified_instances_are_the_pattern_in_the_scenes_colours_and_depth(rows_of):
    tint = np.array([1, 0.5, 0.25])
    scene = scene_of(PART, [(*pose, 1.2) for pose in POSES]).clip(0, 1)[..., None] * tint
    tifffile.imwrite("deep.tif", np.rint(65535 * scene).astype(np.uint16), photometric="rgb")
    rows_of("part.png", "deep.tif", "--scale", 1.1, 1.3, "--rectify", "out")
    paths = sorted(Path("out").iterdir())
    assert [path.name for path in paths] == ["deep-instance-000.tif", "deep-instance-001.tif"]
    for instance in map(tifffile.imread, paths):
        assert (instance.shape, instance.dtype) == ((*PART.pattern.shape, 3), np.uint16)
        errors = instance / 65535 - PART.pattern[..., None] * tint
        assert np.abs(errors[2:-2, 2:-2]).max() < 0.02


def test_a_rectified_instance_that_the_edge_cuts_repeats_the_border(rows_of):
    scene = np.pad(PART.pattern, 30)[:, 33:]
    save("cut.png", np.dstack([scene, np.ones_like(scene)]))
    rows_of("part.png", "cut.png", "--frames", "all", "--rectify", "out")
    expected = np.pad(PART.pattern[:, 3:], ((0, 0), (3, 0)), mode="edge")
    instance = np.array(Image.open("out/cut-0000-instance-000.png")) / 255
    assert_close(instance[1:-1, :-1, 0], expected[1:-1, :-1], 0.02)
    assert (instance[..., 1] == 1).all()


def test_a_saved_locator_stands_in_for_the_pattern_and_its_flags(rows_of, run):
    flags = ("--angle", 30, "--color")
    assert run("locate", "part.png", *flags, "--save", "saved") == ""
    rows = rows_of("saved", "scene.png")
    assert_poses(rows, POSES[:1])
    assert rows == rows_of("part.png", "scene.png", *flags, "--save", "again")
    assert mt.Locator.load("again").class_names == ("part",)
    assert "leave out --angle" in run("locate", "saved", "scene.png", "--angle", 0, status=2)
    Path("cut.safetensors").write_bytes(Path("saved").read_bytes()[:-9])
    assert "truncated" in run("locate", "cut.safetensors", "scene.png", status=1)
    bank = ROOT / "tests" / "fixtures" / "bank-v1.safetensors"
    assert "holds a bank, not a locator" in run("locate", bank, "scene.png", status=1)


def test_info_describes_a_locator(run):
    assert run("info", ROOT / "tests" / "fixtures" / "locator-v1.safetensors").splitlines() == [
        "a locator that compares edges",
        "  spot: 1 x 20 x 24 values, 92% within its mask",
        "  spot: 1 x 16 x 16 values",
        "angle_deg -14.32 to 28.65, scale 1 to 1.25, tilt_deg up to 28.65",
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("flat.png scene.png", 1, "pattern 'flat' is flat"),
        ("scene.png part.png", 1, "cannot search part.png: the pattern of 320 x 240"),
        ("part.png missing.png", 1, "missing.png does not exist"),
        ("part.png scene.png --mask flat.png", 1, "mask has shape"),
        ("part.png scene.png --draw .", 1, "--draw . would write among the images"),
        ("kept/scene.png scene.png --draw kept", 1, "would write among the images"),
        ("part.png scene.png -o part.png", 1, "is also an input"),
        ("part.png scene.png --rectify .", 1, "--rectify . would write among the images"),
        ("part.png scene.png --save scene.png", 1, "--save scene.png is also an input"),
        ("part.png --save part.png", 1, "--save part.png is also an input"),
        ("part.png scene.png --save a -o a", 1, "--save and --output are both a"),
        ("part.png", 2, "required: scenes"),
        ("part.png scene.png --tilt 90", 2, "'90' is not at least 0 and below 90 degrees"),
        ("part.png scene.png --region 90 0 10 50", 1, "region"),
        ("part.png scene.png --angle 200", 1, "--angle"),
        ("part.png scene.png --min-score 70", 2, "'70' is not a number from 0 to 1"),
        ("part.png scene.png --max-count 0", 2, "'0' is not a whole number above 0"),
    ],
)
def test_bad_input_is_one_line_and_nothing_is_replaced(arguments, status, message, rows_of, run):
    save("flat.png", np.ones((20, 20)))
    save("kept/scene.png", PART.pattern)
    before = {path: path.read_bytes() for path in Path().rglob("*.png")}
    (line,) = run("locate", *arguments.split(), status=status).splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().rglob("*.png")} == before
