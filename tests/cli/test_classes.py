"""``fit`` and ``match`` on a folder for each class: patterns, the size and the accuracy."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import manitorch as mt
from manitorch.cli import fit
from manitorch.cli.accuracy import accuracy_line
from manitorch.cli.class_patterns import pattern_files
from tests.helpers import assert_close, blob

ANGLES = [50, 130, -100, 170, -20]
NAMES = ["bolt", "hex nut"]


def write_part(path, variant, angle=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image = ndimage.rotate(blob(variant=2 * variant), angle, reshape=False, order=1)
    Image.fromarray((200 * image).astype(np.uint8)).save(path)


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variant, name in enumerate(NAMES):
        for number, angle in enumerate(ANGLES):
            write_part(f"parts/{name}/{number}.png", variant, angle)
        for path in (f"up/{name}", f"nested/{name}/0", f"misc/{'ab'[variant]}"):
            write_part(f"{path}.png", variant)
    for path in ("up/washer", "misc/BOLT", "misc/hex_nut-upright", "misc/x=1", "half/bolt"):
        write_part(f"{path}.png", 0)


def test_angles_and_aligned_images_are_relative_to_each_pattern(run, parts):
    run("fit", "--pattern", "up/hex nut.png", "--pattern", "up/bolt.png", "parts", "-n", 8)
    flags = ["--aligned", "aligned", "--format", "json"]
    rows = json.loads(run("match", "bank.safetensors", "parts", *flags))
    assert_close([row["angle_deg"] for row in rows], 2 * ANGLES, 2)
    for name in NAMES:
        pattern = mt.PatternManifold(mt.load_images(f"up/{name}.png")[0], center="mass")
        upright = pattern([[0.0]]).flatten()
        aligned = pattern.prepare(mt.load_images(f"aligned/{name}")).flatten(1)
        assert (aligned @ upright).min() > 0.98


@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        (["up"], ["up/bolt", "up/hex nut"]),
        (["misc"], ["misc/BOLT", "misc/hex_nut-upright"]),
        (["nested"], ["nested/bolt/0", "nested/hex nut/0"]),
        (["nested/hex nut", "nested/bolt"], ["nested/bolt/0", "nested/hex nut/0"]),
        (["parts/hex nut/3.png", "parts/bolt/1.png"], ["parts/bolt/1", "parts/hex nut/3"]),
        (["misc/hex_nut-upright.png", "misc/BOLT.png"], ["misc/BOLT", "misc/hex_nut-upright"]),
        (["misc/b.png", "misc/x=1.png"], ["misc/b", "misc/x=1"]),
        (["hex nut=up/bolt.png", "bolt=misc/x=1.png"], ["misc/x=1", "up/bolt"]),
        (["half", "hex nut=misc/b.png"], ["half/bolt", "misc/b"]),
    ],
)
def test_each_way_to_give_the_patterns(parts, arguments, files):
    assert pattern_files(arguments, NAMES) == [Path(f"{file}.png") for file in files]


def test_a_numbered_file_belongs_to_its_folder(parts):
    files = [Path("digits/0/1.png"), Path("digits/1/0.png")]
    for file in files:
        write_part(file, 0)
    assert pattern_files([str(file) for file in reversed(files)], ["0", "1"]) == files
    write_part("digits/1/1.png", 0)
    assert pattern_files(["digits/1", "digits/0"], ["0", "1"]) == files


def test_one_class_takes_the_last_pattern_of_any_name(parts):
    assert pattern_files(["missing.png", "misc/a.png"], ["bolt"]) == [Path("misc/a.png")]
    assert pattern_files(["up"], ["hex nut"]) == [Path("up/hex nut.png")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["up/bolt.png"], "missing for 'hex nut'"),
        (["half"], "missing for 'hex nut'"),
        (["misc/a.png"], "cannot tell the class of --pattern misc/a.png"),
        (["up/hex nut.png", "misc/a.png"], "cannot tell the class of --pattern misc/a.png"),
        (["up", "bolt=misc/a.png"], "class 'bolt' twice"),
        (["screw=misc/a.png"], "names no class; the classes are 'bolt', 'hex nut'"),
        (["bolt=nowhere.png"], "nowhere.png does not exist"),
        (["bolt="], "names no file"),
        (["."], "no image or subfolder that is named after a class"),
    ],
)
def test_a_missing_unknown_or_doubled_class_is_an_error(run, parts, arguments, message):
    assert message in run("fit", "parts", *(f"--pattern={text}" for text in arguments), status=1)


def test_no_pattern_is_overwritten(run, parts):
    assert "also an input" in run("fit", "parts", "--pattern=up", "-o", "up/bolt.png", status=1)


def test_fit_says_which_size_it_chose(run, parts, monkeypatch):
    monkeypatch.setattr(fit, "_MIN_SIZE", 4)  # only to save time
    monkeypatch.setattr(fit, "_MIN_SIZE_PER_CLASS", 2)
    assert "chose 12 templates: too few signals" in run("fit", "parts")
    assert len(mt.Bank.load("bank.safetensors")) == 12
    for arguments in (["parts", "--method", "random"], ["parts/bolt"]):
        assert "chose" not in run("fit", *arguments)
        assert len(mt.Bank.load("bank.safetensors")) == 4


def test_match_prints_its_accuracy_beside_clean_rows(run, parts):
    patterns = mt.load_images([f"up/{name}.png" for name in NAMES])
    manifolds = dict(zip(NAMES, map(mt.PatternManifold, patterns), strict=True))
    mt.discretize(manifolds, 72, method="grid").save("bank")
    Path("parts/bolt/4.png").rename("parts/hex nut/mislabelled.png")
    assert len(json.loads(run("match", "bank", "parts", "--format", "json"))) == 10
    assert run("match", "bank", "parts", warned=True) == (
        "accuracy 90.0% (9 of 10); the most common mistake is 'hex nut' taken for 'bolt' (1)\n"
    )
    assert run("match", "bank", "parts/bolt", "misc/a.png", warned=True) == (
        "accuracy 100.0% (4 of 4); not counting 1 in folders that are no class\n"
    )
    assert "accuracy" not in run("match", "bank", "up", warned=True)


def test_a_bank_of_one_class_has_no_accuracy():
    assert accuracy_line([{"file": "bolt/0.png", "class": "bolt"}], ["bolt"]) is None
