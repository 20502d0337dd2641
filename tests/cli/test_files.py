"""Inputs that cannot be read, outputs that cannot be written, and names that are not UTF-8."""

import contextlib
import json
import os
import resource
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import manitorch as mt
from manitorch.cli import demo
from tests.helpers import blob, toy_mesh

COMMANDS = {"match": ["match", "bank"], "locate": ["locate", "part.png", "--angle", 0]}
IMAGE_FLAGS = {"match": "--aligned", "locate": "--draw"}


@pytest.fixture(autouse=True)
def scene(run):
    """A pattern, its bank, and a folder with two images of it."""
    pixels = (255 * blob(40, 40).cpu().numpy()).clip(0, 255).astype("u1")
    Image.fromarray(pixels[6:34, 6:34]).save("part.png")
    mt.discretize(mt.PatternManifold(pixels / 255), 4, method="grid").save("bank")
    Path("in").mkdir()
    for name in "az":
        Image.fromarray(pixels).save(f"in/{name}.png")
    return pixels


@contextlib.contextmanager
def full_disk(free_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextlib.contextmanager
def without_root():
    """Permissions do not bind root."""
    users = os.getresuid()
    if not os.geteuid():
        os.setresuid(65534, 65534, 0)
    try:
        yield
    finally:
        os.setresuid(*users)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def files_of(output):
    return [row["file"] for row in json.loads(Path(output).read_text())]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "arguments",
    [
        "match bank in -o rows.csv",
        "match bank in --aligned out",
        "match bank scan.tif --aligned out",
        "locate part.png in --angle 0 -o rows.json",
        "locate part.png in --angle 0 --draw out",
        "demo -o demo.png",
    ],
)
def test_a_full_disk_leaves_earlier_outputs_whole(run, scene, monkeypatch, arguments):
    monkeypatch.setattr(demo, "_SIZES", (2,))
    monkeypatch.setattr(demo, "_METHODS", ("grid",))
    tifffile.imwrite("scan.tif", scene)
    inputs = contents()
    run(*arguments.split())
    before = contents()
    size = min(len(before[path]) for path in before.keys() - inputs.keys())
    with full_disk(size - 20):
        error = run(*arguments.split(), status=1)
    assert contents() == before
    assert "cannot save" in error
    assert ".tmp" not in error


def test_an_output_keeps_its_link_and_permissions(run):
    Path("kept").write_text("old")
    Path("kept").chmod(0o640)
    Path("rows.json").symlink_to("kept")
    run("match", "bank", "in", "-o", "rows.json")
    assert (len(files_of("kept")), Path("kept").stat().st_mode & 0o777) == (2, 0o640)
    run("match", "bank", "in", "-o", "new.json")
    assert Path("new.json").stat().st_mode == Path("part.png").stat().st_mode


def test_an_output_may_be_a_pipe_or_an_open_descriptor(run):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        run("match", "bank", "in", "-o", "pipe")
        assert "in/z.png" in pipe.read()
    with open("redirected", "w+") as file:
        Path("stdout").symlink_to(f"/dev/fd/{file.fileno()}")
        run("match", "bank", "in", "-o", "stdout")
        file.seek(0)
        assert "in/z.png" in file.read()


@pytest.mark.parametrize("frames", ["first", "all"])
@pytest.mark.parametrize("command", COMMANDS)
def test_bad_files_are_named_and_the_others_get_their_rows(run, command, frames):
    whole = Path("in/a.png").read_bytes()
    Path("in/corrupt.png").write_bytes(b"not an image")
    Path("in/cut.png").write_bytes(whole[: len(whole) // 2])
    Path("in/empty.png").touch()
    Path("in/dangling.png").symlink_to("nowhere")
    Path("in/loop.png").symlink_to("loop.png")
    Path("unfilled").mkdir()
    bad = [f"in/{name}.png" for name in ("corrupt", "cut", "empty", "dangling", "loop")]
    Path("rows.json").write_text("old")
    flags = ["-o", "rows.json", "--frames", frames, IMAGE_FLAGS[command], "out"]
    errors = run(*COMMANDS[command], *flags, "missing.png", "in", "unfilled", status=1)
    assert files_of("rows.json") == ["in/a.png", "in/z.png"]
    assert sorted(path.name[0] for path in Path("out").iterdir()) == ["a", "z"]
    names = [*bad, "missing.png", "unfilled"]
    assert len(errors.splitlines()) == len(names)
    assert [name for name in names if name not in errors] == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs setresuid")
@pytest.mark.parametrize("command", COMMANDS)
def test_forbidden_inputs_are_skipped_and_a_read_only_output_is_kept(run, tmp_path, command):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(tmp_path, ".", dirs_exist_ok=True)
        run(*COMMANDS[command], "in", "-o", "rows.json")
        shutil.copytree("in", "locked")
        Path("in/link.png").symlink_to("../locked/a.png")
        for name, mode in {"in/a.png": 0, "locked": 0, "rows.json": 0o666, ".": 0o555}.items():
            Path(name).chmod(mode)
        with without_root():
            errors = run(*COMMANDS[command], "locked", "in", "-o", "rows.json", status=1)
        assert errors.splitlines() == [
            f"manitorch: error: {name} cannot be read: Permission denied"
            for name in ("locked", "in/a.png", "in/link.png")
        ]
        Path("rows.json").chmod(0o444)
        Path().chmod(0o777)
        with without_root():
            error = run(*COMMANDS[command], "part.png", "-o", "rows.json", status=1)
        assert "cannot save rows.json: Permission denied" in error
        assert files_of("rows.json") == ["in/z.png"]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_frames_before_a_truncated_one_keep_their_rows(run, scene, command):
    frames = [Image.fromarray(np.roll(scene, shift, 1)) for shift in range(3)]
    frames[0].save("in/film.png", save_all=True, append_images=frames[1:])
    Path("in/film.png").write_bytes(Path("in/film.png").read_bytes()[:-100])
    flags = ["-o", "rows.json", "--frames", "all", IMAGE_FLAGS[command], "out"]
    assert "in/film.png" in run(*COMMANDS[command], "in", *flags, status=1)
    assert files_of("rows.json") == ["in/a.png", "in/film.png", "in/film.png", "in/z.png"]
    assert len(list(Path("out").iterdir())) == 4


def test_a_frame_that_cannot_be_searched_is_skipped(run, scene):
    for page in (scene, scene[:10, :10], scene):
        tifffile.imwrite("pages.tif", page, append=True)
    error = run(*COMMANDS["locate"], "pages.tif", "--frames=all", "-o", "rows.json", status=1)
    assert "cannot search frame 1 of pages.tif" in error
    assert [row["frame"] for row in json.loads(Path("rows.json").read_text())] == [0, 2]


def test_a_bad_mesh_is_skipped(run):
    toy_mesh().export("toy.stl")
    Path("bad.obj").write_text("v 0 0 0")
    mt.discretize(mt.ObjectManifold("toy.stl", (16, 16)), 1, method="grid").save("views")
    assert "bad.obj" in run("match", "views", "bad.obj", "toy.stl", "-o", "rows.json", status=1)
    assert files_of("rows.json") == ["toy.stl"]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("sources", [["empty.png", "missing.png"], ["gone.png", "missing.png"]])
def test_an_output_is_kept_if_nothing_can_be_read(run, command, sources):
    Path("empty.png").touch()
    Path("rows.csv").write_text("old")
    errors = run(*COMMANDS[command], *sources, "-o", "rows.csv", status=1)
    assert Path("rows.csv").read_text() == "old"
    assert [name for name in sources if name not in errors] == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_need_not_be_utf8(run):
    name = os.fsdecode(b"pi\xe8ce")
    shutil.copytree("in", name)
    assert r"saved pi\udce8ce.bank" in run("fit", name, "-n2", "--method=grid", f"-o{name}.bank")
    assert r"pi\udce8ce: 2 templates" in run("info", f"{name}.bank")
    run("match", f"{name}.bank", name, "--aligned", f"{name}s", "-o", f"{name}.json")
    assert files_of(f"{name}.json") == [f"{name}/a.png", f"{name}/z.png"]
    Path("parts").mkdir()
    shutil.copy("part.png", f"parts/{name}.png")
    Image.open("part.png").rotate(180).save("parts/other.png")
    assert r"pi\udce8ce" in run("locate", "parts", "in", "--angle=0", "--draw", "boxes")
