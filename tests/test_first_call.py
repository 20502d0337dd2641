"""Before a kernel is compiled: its reference stands in, and another process compiles it."""

import importlib
import itertools
import os
import pkgutil
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import filelock
import numba
import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch import kernels
from manitorch.kernels import compiler, dispatch
from tests.helpers import ROOT, assert_close, noisy, object_manifold, pattern_manifold
from tests.scenes.instances import assert_finds, locator_of, part_of, scene_of

KERNELS = """
from manitorch.kernels.launch import kernel

@kernel
def double(value):
    return 2 * value

@kernel
def broken(value):
    return value.no_such_field
"""
SCRIPT = """
import os
import lone_kernels
from manitorch.kernels.dispatch import kernel_or_reference

worker = os.fork()
result = kernel_or_reference(lambda: lone_kernels.double(2), lambda: "reference")
if not worker:
    os._exit(0 if result in (4, "reference") else 1)
print(result, os.waitpid(worker, 0)[1])
"""
POSES = [(70.3, 80.6, 0.4), (230.8, 145.1, -2.1)]


@pytest.fixture
def lone(tmp_path, monkeypatch):
    """A module of kernels with an empty cache, in the default mode."""
    (tmp_path / "lone_kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("MANITORCH_COMPILE")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(dispatch, "_stand_ins", dispatch._StandIns())
    yield importlib.import_module("lone_kernels")
    del sys.modules["lone_kernels"]


@pytest.fixture
def starts(monkeypatch):
    """The folders for which a compiler was started. Each fails at once."""
    folders = []
    monkeypatch.setattr(compiler, "_start", lambda folder, _: folders.append(folder))
    return folders


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.thread_time = clock.monotonic = lambda: clock.now
    monkeypatch.setattr(dispatch, "time", clock)
    return clock


def call(kernel, value=2, reference=lambda: None):
    """The kernel's result, or by default ``None`` if its reference stood in."""
    return dispatch.kernel_or_reference(lambda: kernel(value), reference)


def test_a_kernel_takes_over_once_another_process_has_compiled_it(lone, tmp_path, capfd):
    assert [call(lone.broken), call(lone.double), call(lone.double, 1.5)] == [None] * 3
    compiler._watcher.join(120)
    assert [call(lone.broken), call(lone.double), call(lone.double, 1.5)] == [None, 4, 3]
    assert not lone.double.stats.cache_misses
    assert not compiler._watcher.is_alive()
    assert list(tmp_path.rglob("*.request")) == []
    assert capfd.readouterr() == ("", "")


def test_a_long_job_compiles_for_itself_if_the_compiler_fails(lone, starts, clock):
    def slow_reference():
        clock.now += 0.4 * dispatch._PATIENCE

    def nested():
        return call(lone.double, reference=slow_reference)

    assert [call(lone.double, reference=nested) for _ in range(4)] == [None, None, None, 4]
    assert len(starts) == 1
    with pytest.raises(numba.TypingError, match="no_such_field"):
        call(lone.broken)
    clock.now += 2 * dispatch._PAUSE
    assert [call(lone.double, 1.5), call(lone.double)] == [None, 4]


def test_no_second_compiler_starts_for_a_folder(lone, starts):
    call(lone.double)
    with filelock.FileLock(starts[0] / "compiler.lock"):
        call(lone.double, 1.5)
    assert len(starts) == 1
    assert len(list(starts[0].glob("*.request"))) == 2


def test_a_damaged_kernel_is_requested_again(lone, starts, tmp_path):
    lone.double.compile((numba.int64,))
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:-9])
    assert call(importlib.reload(lone).double) is None
    assert path.with_suffix(".request").exists()


@pytest.mark.parametrize("obstacle", ["no folder", "lost folder", "frozen", "embedded"])
def test_where_no_compiler_can_help_none_starts(obstacle, lone, starts, tmp_path, monkeypatch):
    if obstacle == "no folder":
        monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: open(tmp_path))  # noqa: SIM115
        importlib.reload(lone)
    elif obstacle == "lost folder":
        shutil.rmtree(tmp_path / "cache")
        (tmp_path / "cache").touch()
    elif obstacle == "frozen":
        monkeypatch.setattr(sys, "frozen", True, raising=False)
    else:
        monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")
    assert call(lone.double) is None
    monkeypatch.setattr(dispatch, "_PATIENCE", 0)
    assert call(lone.double) == 4
    assert starts == []


def test_the_switch_compiles_at_the_first_call(lone, starts, monkeypatch):
    monkeypatch.setenv("MANITORCH_COMPILE", "1")
    with pytest.raises(ValueError, match="MANITORCH_COMPILE must be 'background' or 'wait'"):
        call(lone.double)
    monkeypatch.setenv("MANITORCH_COMPILE", "wait")
    assert (call(lone.double), starts) == (4, [])


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="the script forks")
def test_a_short_script_ends_before_its_compiler_and_leaves_it_the_work(lone, tmp_path):
    def run():
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-W", "error::ResourceWarning", tmp_path / "script.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout + done.stderr

    # The compiler cannot import the kernels until the script has ended.
    gate = "import os, sys, time\nwhile 'compiler' in sys.argv[0] and not os.path.exists({!r}):\n"
    gate = gate.format(str(tmp_path / "ended")) + "    time.sleep(0.1)\n"
    (tmp_path / "lone_kernels.py").write_text(gate + KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    try:
        assert run() == "reference 0\n"
    finally:
        (tmp_path / "ended").touch()
    deadline = time.monotonic() + 120
    while not any(tmp_path.rglob("*.nbc")) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert run() == "4 0\n"


@pytest.fixture(params=[[False], [False, True, True]], ids=["no kernel", "some kernels"])
def withhold_kernels(request, monkeypatch):
    """From its call on, launches find their kernels uncompiled, always or in turn."""
    is_compiled = itertools.cycle(request.param)

    def withhold_kernels():
        found = pkgutil.iter_modules(kernels.__path__, "manitorch.kernels.")
        for module in [importlib.import_module(module.name) for module in found]:
            if hasattr(module, "launch"):
                monkeypatch.setattr(module, "launch", unreliable(module.launch))

    def unreliable(launch):
        def launch_or_raise(*arguments, **options):
            if not next(is_compiled):
                raise dispatch.NotCompiledError
            return launch(*arguments, **options)

        return launch_or_raise

    return withhold_kernels


def test_a_seeded_fit_and_its_matches_differ_only_by_rounding(withhold_kernels):
    _, signals = noisy(pattern_manifold(), 600)

    def results():
        bank = mt.discretize(pattern_manifold(), 8)
        bank.match(signals)  # lets the search select its fused path
        return bank.params, bank.match(signals).params, bank.match(signals[:20], refine=True).params

    expected = results()
    withhold_kernels()
    for found, truth in zip(results(), expected, strict=True):
        assert_close(found, truth, 2e-3)


@pytest.mark.parametrize("options", [{}, {"features": "edges"}], ids=["pixels", "edges"])
def test_references_take_the_bytes_that_were_kept_for_kernels(options, withhold_kernels):
    part = part_of()
    scene = np.rint(255 * scene_of(part, POSES).clip(0, 1)).astype(np.uint8)
    locator = locator_of(part, **options)
    expected = locator.find(scene)
    withhold_kernels()
    found = locator.find(scene)
    assert_finds(found, POSES, within=(0.5, 0.5, 1))
    assert_close(found.score, expected.score, 2e-3)
    assert_close(found.corners, expected.corners, 0.05)


def test_views_of_a_mesh_are_the_same(withhold_kernels):
    manifold = object_manifold()
    params = torch.stack([manifold.domain.low, manifold.domain.high]) / 3
    expected = manifold(params)
    withhold_kernels()
    assert_close(manifold(params), expected)
