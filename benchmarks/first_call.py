"""Whole scripts in fresh processes, with and without compiled kernels, beside ``import torch``."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from benchmarks import common

Rows = Iterator[dict[str, Any]]

_START = """
import sys, torch
import manitorch as mt
device, folder = sys.argv[1:]
"""
_MANIFOLD = """
pattern = torch.zeros(40, 40, device=device)
pattern[8:32, 14:18] = pattern[28:32, 14:28] = 1
manifold = mt.PatternManifold(pattern, shift_x=(-4, 4), shift_y=(-4, 4))
pose = torch.tensor([[0.5, 2.0, -1.0]], device=device)
"""
_SCENE = """
scene = mt.load_images(folder + "/scene.png")[0].to(device)
part = mt.load_images(folder + "/template.png")[0].to(device)
"""
_SCRIPTS = {
    "`find`": _SCENE + "assert len(mt.Locator(part).find(scene))",
    "`discretize` and `match`": _MANIFOLD
    + "found = mt.discretize(manifold, 64).match(manifold(pose), refine=True)\n"
    + "assert (found.params - pose).abs().max() < 0.01",
    "`project`": _MANIFOLD
    + "assert (mt.project(manifold, manifold(pose)).params - pose).abs().max() < 0.01",
    "`register` of a pair": _SCENE
    + "assert mt.register(torch.stack([scene, scene.roll(5, -1)])).converged.all()",
    "`find`, tilted": _SCENE + "assert len(mt.Locator(part, tilt=1.0).find(scene))",
    "`find` by edges": _SCENE + "assert len(mt.Locator(part, features='edges').find(scene))",
}
_LONG_JOBS = {
    "1,000 `find`": _SCENE
    + "locator = mt.Locator(part)\nfor _ in range(1000): locator.find(scene)",
    "`project` of 100,000 images": _MANIFOLD
    + "images = manifold(pose) + 0.05 * torch.randn(2000, 40, 40, device=device)\n"
    + "for _ in range(50): mt.project(manifold, images)",
}


def first_result(options: Namespace) -> Rows:
    """A script's time over that of importing torch: with an empty cache, and in later runs."""
    rounds = 1 if options.quick else 3
    for name, script in list(_SCRIPTS.items())[: 1 if options.quick else None]:
        row = {"script": name}
        with tempfile.TemporaryDirectory() as root:
            caches = [Path(root, str(number)) for number in range(rounds)]
            cold = [_ratio(script, options, cache, cancel=True) for cache in caches]
            row["empty cache"] = f"{statistics.median(cold):.1f} x"
            if not options.quick:
                _ratio(script, options, caches[0], cancel=False)
                warm = [_ratio(script, options, caches[0], cancel=False) for _ in range(rounds)]
                row["later runs"] = f"{statistics.median(warm):.1f} x"
        yield row


def whole_job(options: Namespace) -> Rows:
    """Seconds with an empty cache: by default, and if each kernel is compiled at its first call."""
    for name, script in {} if options.quick else _LONG_JOBS.items():
        row = {"job": name}
        for mode in ("background", "wait"):
            with tempfile.TemporaryDirectory() as cache:
                row[mode] = f"{_seconds(_START + script, options, Path(cache), mode):.1f}"
                _await_compiler(Path(cache), cancel=True)
        yield row


def _ratio(script: str, options: Namespace, cache: Path, cancel: bool) -> float:
    torch_alone = _seconds("import torch", options, cache)
    seconds = _seconds(_START + script, options, cache)
    _await_compiler(cache, cancel)
    return seconds / torch_alone


def _seconds(script: str, options: Namespace, cache: Path, mode: str = "background") -> float:
    command = [sys.executable, "-c", script, str(options.device), options.data / "scenes" / "gears"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "MANITORCH_COMPILE": mode}
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True)
    return time.perf_counter() - start


def _await_compiler(cache: Path, cancel: bool) -> None:
    """Wait until it has served all requests, or with ``cancel`` only the present one."""
    for lock in cache.rglob("compiler.lock"):
        for request in lock.parent.glob("*.request") if cancel else ():
            request.unlink(missing_ok=True)
        with filelock.FileLock(lock):
            pass


if __name__ == "__main__":
    common.run_parts(__doc__, "first_call", [first_result, whole_job])
