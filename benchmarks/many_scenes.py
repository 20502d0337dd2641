"""``manitorch locate`` on a folder: a process for each core, beside one file after another."""

import contextlib
import functools
import os
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from PIL import Image

from benchmarks import common
from manitorch.cli.main import main

_FOLDERS = (("gears", "png", 100), ("leds", "jpg", 30))  # a real scene, its format and its copies


def folder(options: Namespace) -> Iterator[dict[str, Any]]:
    """Images per second, and the cores that were busy, which includes threads that spin."""
    for name, suffix, count in _FOLDERS[:1] if options.quick else _FOLDERS:
        source, count = options.data / "scenes" / name, 3 if options.quick else count
        with tempfile.TemporaryDirectory() as temporary, Image.open(source / "scene.png") as scene:
            root = Path(temporary)
            (root / "frames").mkdir()
            for number in range(count):
                scene.save(root / "frames" / f"{number:03}.{suffix}", quality=95, compress_level=1)
            command = ["locate", source / "template.png", root / "frames", "-o", root / "found.csv"]
            for drawing in ([], ["--draw", root / "drawings"]):
                arguments = [*command, *drawing, "--device", options.device]
                row = {"scenes": f"{name}, {scene.width} x {scene.height}, {suffix.upper()}"}
                row["--draw"] = "yes" if drawing else "no"
                yield row | _race(list(map(str, arguments)), count, options)


def _race(arguments: list[str], count: int, options: Namespace) -> dict[str, str]:
    ways = {"in turn": True, "workers": False}
    methods = {way: functools.partial(_locate, arguments, in_turn) for way, in_turn in ways.items()}
    cores, seconds = common.race(methods, options.device, 1 if options.quick else 3)
    row = {way: f"{count / seconds[way]:.1f} on {cores[way]:.2f} cores" for way in ways}
    return row | {"ratio": f"{seconds['in turn'] / seconds['workers']:.2f} x"}


def _locate(arguments: list[str], in_turn: bool) -> float:
    """Run the command, and give its CPU time over its wall time."""
    plain = mock.patch("manitorch.cli.locate.map_files", lambda work, paths, _: map(work, paths))
    before = os.times()
    with plain if in_turn else contextlib.nullcontext():
        if main(arguments):
            raise RuntimeError(f"manitorch {' '.join(arguments)} failed")
    *cpu_seconds, seconds = (end - start for start, end in zip(before, os.times(), strict=True))
    return sum(cpu_seconds) / seconds


if __name__ == "__main__":
    common.run_parts(__doc__, "many_scenes", [folder])
