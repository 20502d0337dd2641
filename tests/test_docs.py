"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import argparse
import json
import re
import shlex
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import manitorch as mt
from manitorch import pose_estimator
from manitorch.cli import main as cli
from tests.helpers import ROOT, blob, seeded, toy_mesh
from tests.scenes.instances import part_of, scene_of
from tests.stacks.movies import clouds, drift, film

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Python blocks, and the lines of shell blocks that call manitorch."""
    for language, code in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield code
        else:
            yield from (shlex.split(line)[1:] for line in re.findall("(?m)^manitorch .*", code))


@pytest.fixture(scope="module")
def users_folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("user")
    for variant, name in enumerate(["photos", "parts/bolt", "parts/nut", "dark-on-light"]):
        (root / name).mkdir(parents=True)
        poses = mt.PatternManifold(blob(64, 64, variant), shift_x=(-3, 3), normalize="none")
        for number, image in enumerate(poses(poses.domain.sample(40, seeded(variant)))):
            pixels = (200 * image.numpy()).astype(np.uint8)
            raw = name in ("photos", "dark-on-light")
            Image.fromarray(230 - pixels if raw else pixels).save(root / name / f"{number}.png")
    (root / "frames").mkdir()
    part = part_of("gear with a keyway")
    scene = scene_of(part, [(80, 90, 1), (220, 140, -2)])
    for name, image in (("part.png", part.pattern), ("frames/1.png", scene)):
        Image.fromarray((255 * image.clip(0, 1)).astype(np.uint8)).save(root / name)
    motion = drift(np.random.default_rng(0), 6, (64, 64))
    channels = film(np.stack([clouds(128, seed) for seed in range(2)]) * 4000, motion, (64, 64))
    hyperstack = {"imagej": True, "metadata": {"axes": "TCYX"}}
    tifffile.imwrite(root / "timelapse.tif", channels.astype(np.uint16), **hyperstack)
    toy_mesh().export(root / "chair.obj")
    shutil.copytree(ROOT / "notebooks" / "desk", root / "notebooks" / "desk")
    return root


SLOW_PAGES = ("command-line.md", "dictionaries.md", "methods.md", "objects.md")
PAGES_WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW_PAGES else ())
    for page in PAGES
    if list(examples(page))
]


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES)
def test_examples_run(page, users_folder, monkeypatch):
    monkeypatch.chdir(users_folder)
    monkeypatch.setattr(pose_estimator, "_LATTICE_SIZE", 512)  # only to save time
    alone = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in alone.items():
        monkeypatch.setenv(name, value)
    names = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            assert cli.main(example) == 0
    if page.name == "README.md":
        pose = names["bank"].match(names["query"], refine=True).params
        assert pose[0].tolist() == pytest.approx([0.5, 2, -1], abs=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_small_and_holds_its_outputs(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert path.stat().st_size < 10**6


def test_every_public_name_and_flag_is_documented():
    api, commands = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "command-line.md")
    )
    assert [name for name in mt.__all__ if f"`{name}" not in api] == []
    (subparsers,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {flag for own in subparsers.choices.values() for flag in own._option_string_actions}
    assert {flag for flag in flags - {"-h"} if flag not in commands} == set()
