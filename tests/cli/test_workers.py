"""A folder of scenes on several cores gives what it gives on one."""

import json
import multiprocessing
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch

from manitorch.cli import workers
from manitorch.cli.main import main
from tests.cli.test_locate import PART, save
from tests.scenes.instances import scene_of

pytestmark = pytest.mark.filterwarnings("always::UserWarning", "ignore::DeprecationWarning")


@pytest.fixture
def cores(monkeypatch):
    """Sets the cores that workers may have, however short the job."""
    monkeypatch.setattr(workers, "_START_SECONDS", 0)
    threads = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(threads)


@pytest.fixture
def locate(tmp_path, monkeypatch, capsys):
    """Runs the command on a folder with damaged files, a stack, and a larger scene in between."""
    monkeypatch.chdir(tmp_path)
    save("part.png", PART.pattern)
    for number in (0, 2, 3, 6):
        size = (200, 200) if number == 3 else (130, 150)
        save(f"frames/{number}.png", scene_of(PART, [(65 + number, 66, number)], size))
    for number in (1, 5):
        Path(f"frames/{number}.png").write_bytes(Path("frames/0.png").read_bytes()[:200])
    stack = np.stack([scene_of(PART, [(69, 66, 1)], (130, 150))] * 2)
    tifffile.imwrite("frames/4.tif", (255 * stack.clip(0, 1)).astype(np.uint8))

    def locate():
        status = main(["locate", "part.png", "frames", "--draw", "out", "--format", "json"])
        return status, *capsys.readouterr()

    return locate


@pytest.mark.parametrize(
    "method", [workers._START_METHOD, pytest.param("spawn", marks=pytest.mark.slow)]
)
def test_rows_messages_and_drawings_are_those_of_one_core(method, locate, cores, monkeypatch):
    monkeypatch.setattr(workers, "_START_METHOD", method)
    for count in (1, 2):
        cores(count)
        status, output, messages = locate()
        places = [(Path(row["file"]).stem, round(row["x_px"])) for row in json.loads(output)]
        assert places == [(str(number), 65 + number) for number in (0, 2, 3, 4, 6)]
        assert status == 1
        assert [line.split()[1:3] for line in messages.splitlines()] == [
            ["warning:", str(Path("frames/4.tif"))],
            ["error:", str(Path("frames/1.png"))],
            ["error:", str(Path("frames/5.png"))],
        ]
        assert sorted(os.listdir("out")) == [f"{number}.png" for number in (0, 2, 3, 4, 6)]
        shutil.rmtree("out")
    assert multiprocessing.active_children() == []


def test_the_first_drawing_that_cannot_be_written_ends_the_command(locate, cores):
    cores(2)
    for name in ("2.png", "3.png"):
        Path("out", name).mkdir(parents=True)
    status, output, messages = locate()
    assert (status, output) == (1, "")
    (line,) = messages.splitlines()
    assert f"cannot save {Path('out/2.png')}" in line
    assert multiprocessing.active_children() == []


def describe_process(path):
    return SimpleNamespace(pixels=int(path.name), id=os.getpid(), threads=torch.get_num_threads())


@pytest.mark.parametrize(("pixels", "processes"), [(10**6, 3), (10**8, 1)])
def test_workers_have_one_thread_each_and_must_fit_in_memory(pixels, processes, cores, monkeypatch):
    cores(2)
    monkeypatch.setattr(workers, "free_bytes", lambda _: 8e9)
    paths = [Path(str(pixels))] * 6
    results = list(workers.map_files(describe_process, paths, torch.device("cpu")))
    assert len({result.id for result in results}) == processes
    assert all(result.threads == (2 if result.id == os.getpid() else 1) for result in results)
