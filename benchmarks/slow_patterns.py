"""The patterns that take `find` longest, and a machine that is busy, beside OpenCV."""

import contextlib
import functools
import statistics
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import torch
from numpy import ndarray

import manitorch as mt
from benchmarks import common, composed, crops, opencv_locator, scenes
from benchmarks.crops import Case

Rows = Iterator[dict[str, Any]]

_SEEDS = (0, 1)
_RIGHT = 1.5  # pixels from an instance's centre


def finder(case: Case, device: torch.device) -> functools.partial[mt.Detections]:
    locator = scenes.locator_of(case.pattern, device, **case.options)
    return functools.partial(locator.find, case.scene)


def _count_found(poses: ndarray, case: Case) -> int:
    return int((composed.errors(poses, case.poses)[:, 0] <= _RIGHT).sum())


def _race(case: Case, options: Namespace, rounds: int) -> dict[str, float]:
    """The seconds and the number of instances found, for each method."""
    cv2.setNumThreads(torch.get_num_threads())
    methods = {
        "ours": finder(case, options.device),
        "peer": functools.partial(opencv_locator.find, case.scene, case.pattern),
    }
    results, seconds = common.race(methods, options.device, 1 if options.quick else rounds)
    peer_poses = np.c_[results["peer"][:, :3], np.ones(len(results["peer"]))]
    return seconds | {
        "ours found": _count_found(composed.poses_of(results["ours"]), case),
        "peer found": _count_found(peer_poses, case),
    }


def _crop_rows(options: Namespace, seeds: tuple[int, ...], every: int) -> Rows:
    cases = [case for seed in seeds for case in crops.crops(options.data, seed)]
    races = [(kind, name, _race(case, options, 3)) for kind, name, case in cases[::every]]
    for kind in (*dict.fromkeys(kind for kind, _, _ in races), "all"):
        own = [(name, race) for group, name, race in races if kind in (group, "all")]
        ratios = sorted((race["peer"] / race["ours"], name) for name, race in own)
        mean = {key: statistics.geometric_mean(r[key] for _, r in own) for key in ("ours", "peer")}
        yield {
            "kind": kind,
            "crops": len(own),
            "find": f"{1e3 * mean['ours']:.0f} ms",
            "OpenCV": f"{1e3 * mean['peer']:.0f} ms",
            "ratio": f"{mean['peer'] / mean['ours']:.1f} x",
            "lowest": "{:.1f} x, {}".format(*ratios[0]),
            "under 3 x": sum(ratio < 3 for ratio, _ in ratios),
            "found": sum(race["ours found"] for _, race in own),
            "OpenCV: found": sum(race["peer found"] for _, race in own),
        }


def any_angle(options: Namespace) -> Rows:
    """Crops of 40 to 128 pixels at any angle in 640 x 480: geometric means, and the instances."""
    yield from _crop_rows(options, *(((0,), 13) if options.quick else (_SEEDS, 1)))


@contextlib.contextmanager
def _one_core_held() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def busy(options: Namespace) -> Rows:
    """The first half of those crops, while another process holds a core."""
    with _one_core_held():
        rows = list(_crop_rows(options, (0,), 24 if options.quick else 1))
    yield from rows


def close_mask(options: Namespace) -> Rows:
    """Plain silhouettes in clutter, with a mask 2 px and 8 px outside the outline."""
    for seed in range(1 if options.quick else 5):
        cases = {f"{margin} px": crops.masked_silhouette(margin, seed) for margin in (2, 8)}
        methods = {name: finder(case, options.device) for name, case in cases.items()}
        results, seconds = common.race(methods, options.device, 1 if options.quick else 5)
        row: dict[str, Any] = {"seed": seed}
        for name, case in cases.items():
            found = _count_found(composed.poses_of(results[name]), case)
            row[name] = f"{1e3 * seconds[name]:.0f} ms, {found} of {len(case.poses)}"
        yield row | {"ratio": f"{seconds['2 px'] / seconds['8 px']:.1f} x"}


def thin(options: Namespace) -> Rows:
    """Long thin patterns at any angle: seconds, and whether the instance is found."""
    length = 120 if options.quick else 600
    for name, case in crops.thin_patterns(options.data, length, seed=0).items():
        race = _race(case, options, 1)
        yield {
            "pattern": f"{name}, 20 x {length}",
            "find": f"{race['ours']:.2f}",
            "OpenCV": f"{race['peer']:.2f}",
            "ratio": f"{race['peer'] / race['ours']:.1f} x",
            "found": race["ours found"],
            "OpenCV: found": race["peer found"],
        }


if __name__ == "__main__":
    common.run_parts(__doc__, "slow_patterns", [any_angle, busy, close_mask, thin])
