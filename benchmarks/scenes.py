"""Finding a pattern in whole scenes: real frames beside OpenCV, known poses, and size."""

import functools
import json
import math
import statistics
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from numpy import ndarray
from PIL import Image

import manitorch as mt
from benchmarks import common, composed, opencv_locator

Rows = Iterator[dict[str, Any]]

_RIGHT_IN_FRAMES = (1.0, 1.5)  # pixels and degrees; the frames' poses are maxima of a correlation
_RIGHT_IN_COMPOSED = (0.2, 0.2, 1.0)  # pixels, degrees and % of scale
_RIGHT_BY_EDGES = 1.5  # pixels; edges peak a little apart from that correlation
_LOW_EDGE_SCORE = 0.2  # lists the false detections too, to show the gap below the true ones
_SAME_COPY = 5  # pixels from a true pose, past which a detection is false
_SCALES = (0.7, 1.4)


class Frame(NamedTuple):
    """A camera frame and its pattern as bytes. Each copy lists its right x, y and angle."""

    scene: ndarray
    pattern: ndarray
    min_score: float
    instances: list[ndarray]

    def errors(self, found: ndarray) -> ndarray:
        """For each copy, the pixels and degrees to the nearest detection."""
        options = (composed.errors(found, own)[:, :2] for own in self.instances)
        return np.array([own[(own / _RIGHT_IN_FRAMES).max(1).argmin()] for own in options])

    def distances(self, found: ndarray) -> ndarray:
        """The pixels from each copy, in a row, to each detection."""
        gaps = (own[:, None, :2] - found[:, :2] for own in self.instances)
        return np.array([np.linalg.norm(own, axis=2).min(0) for own in gaps])


def frames(data: Path) -> dict[str, Frame]:
    """The real scenes, by name."""
    folder, named = data / "scenes", {}
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        images = (np.array(Image.open(folder / name / f"{n}.png")) for n in ("scene", "template"))
        instances = [
            np.array([[own["x"], own["y"], own["angle"], 1] for own in (i, *i.get("twins", ()))])
            for i in truth["instances"]
        ]
        named[name] = Frame(*images, truth["min_score"], instances)
    return named


def locator_of(pattern: ndarray, device: torch.device, **options: Any) -> mt.Locator:
    return mt.Locator(torch.from_numpy(pattern).to(device), **options)


def _frames(options: Namespace) -> dict[str, Frame]:
    cv2.setNumThreads(torch.get_num_threads())
    return {
        n: f for n, f in frames(options.data).items() if f.scene.size < 1e6 or not options.quick
    }


def accuracy(options: Namespace) -> Rows:
    """Real frames: instances within 1 px and 1.5 degrees, false detections, and worst errors."""
    for name, frame in _frames(options).items():
        locator = locator_of(frame.pattern, options.device)
        peer = opencv_locator.find(frame.scene, frame.pattern, frame.min_score)
        row: dict[str, Any] = {"scene": name, "instances": len(frame.instances)}
        for whose, found in (
            ("", composed.poses_of(locator.find(frame.scene, min_score=frame.min_score))),
            ("OpenCV: ", np.c_[peer[:, :3], np.ones(len(peer))]),
        ):
            errors = frame.errors(found)
            row[f"{whose}right"] = int((errors <= _RIGHT_IN_FRAMES).all(1).sum())
            row[f"{whose}false"] = len(found) - int((errors[:, 0] <= _SAME_COPY).sum())
            row[f"{whose}worst"] = "{:.2f} px, {:.2f}°".format(*errors.max(0))
        yield row


def speed(options: Namespace) -> Rows:
    """Real frames: milliseconds, and OpenCV's time over ours. The last row is a geometric mean."""
    ratios: dict[str, list[float]] = {}
    for name, frame in _frames(options).items():
        make = functools.partial(locator_of, frame.pattern, options.device)
        methods: dict[Any, Any] = {"make": make}
        scores = {"": frame.min_score, " at 0.5": 0.5}
        for at, score in scores.items():
            methods["ours", at] = functools.partial(make().find, frame.scene, min_score=score)
            methods["peer", at] = functools.partial(opencv_locator.find, *frame[:2], score)
        seconds = common.race(methods, options.device, 1 if options.quick else 9)[1]
        row = {"scene": name, "make": f"{1e3 * seconds['make']:.0f}"}
        for at in scores:
            ours, peer = seconds["ours", at], seconds["peer", at]
            ratios.setdefault(f"ratio{at}", []).append(peer / ours)
            row |= {f"find{at}": f"{1e3 * ours:.0f}", f"OpenCV{at}": f"{1e3 * peer:.0f}"}
            row[f"ratio{at}"] = f"{peer / ours:.1f} x"
        yield row
    means = {key: f"{statistics.geometric_mean(own):.1f} x" for key, own in ratios.items()}
    yield dict.fromkeys(row, "") | {"scene": "all"} | means


def edges(options: Namespace) -> Rows:
    """Real frames by edges: instances within 1.5 px, down to a score of 0.2 and by default."""
    for name, frame in _frames(options).items():
        locator = locator_of(frame.pattern, options.device, features="edges")
        found = locator.find(frame.scene, min_score=_LOW_EDGE_SCORE)
        scores = found.score.cpu().numpy()
        gaps = frame.distances(composed.poses_of(found))
        true_scores = np.where(gaps <= _RIGHT_BY_EDGES, scores, 0).max(1, initial=0)
        false_scores = scores[_is_false(gaps)]
        methods = {"find": functools.partial(locator.find, frame.scene)}
        results, seconds = common.race(methods, options.device, 1 if options.quick else 5)
        default_gaps = frame.distances(composed.poses_of(results["find"]))
        yield {
            "scene": name,
            "instances": len(frame.instances),
            "right": int((true_scores > 0).sum()),
            "worst": f"{gaps.min(1, initial=np.inf).max():.2f} px",
            "lowest true score": f"{true_scores.min():.3f}",
            "highest false score": f"{false_scores.max():.3f}" if len(false_scores) else "none",
            "right by default": int((default_gaps <= _RIGHT_BY_EDGES).any(1).sum()),
            "false by default": int(_is_false(default_gaps).sum()),
            "ms by default": f"{1e3 * seconds['find']:.0f}",
        }


def _is_false(gaps: ndarray) -> ndarray:
    """Which detections, given best first, are not the first at any instance."""
    is_near = gaps <= _SAME_COPY
    return ~(is_near & (is_near.cumsum(1) == 1)).any(0)


def known_poses(options: Namespace) -> Rows:
    """Composed scenes: instances within 0.2 px, 0.2 degrees and 1% of scale, and median errors."""
    measured = []
    for number, (kind, draw) in enumerate(composed.KINDS.items()):
        for seed in range(1 if options.quick else 20):
            rng = np.random.default_rng([seed, number])
            part = draw(rng)
            scene, poses = composed.composed(part, rng, scale=_SCALES)
            locator = locator_of(part.pattern, options.device, mask=part.mask, scale=_SCALES)
            found, seconds = common.timed(functools.partial(locator.find, scene), options.device)
            errors = composed.errors(composed.poses_of(found), poses, part.symmetry)
            others = len(found) - int((errors[:, 0] <= _SAME_COPY).sum())
            measured.append((kind, errors, others, seconds))
    for kind in (*composed.KINDS, "all"):
        _, parts, others, seconds = zip(
            *(m for m in measured if kind in (m[0], "all")), strict=True
        )
        errors = np.concatenate(parts)
        yield {
            "pattern": kind,
            "instances": len(errors),
            "right": f"{(errors <= _RIGHT_IN_COMPOSED).all(1).mean():.1%}",
            "others": sum(others),
            "median error": "{:.3f} px, {:.3f}°, {:.2f}%".format(*np.median(errors, axis=0)),
            "median ms": f"{1e3 * statistics.median(seconds):.0f}",
        }


def _tiled(tiles: tuple[int, int], device: torch.device) -> functools.partial[mt.Detections]:
    """A search of a float32 scene that has a megapixel and 20 instances in each tile."""
    rng = np.random.default_rng(0)
    part = composed.KINDS["gear with a keyway"](rng)
    tile = composed.composed(part, rng, (1000, 1000), 20, scale=(1, 1))[0]
    return functools.partial(locator_of(part.pattern, device).find, np.tile(tile, tiles))


def _count(arguments: tuple[tuple[int, int], torch.device]) -> int:
    return len(_tiled(*arguments)())


def size(options: Namespace) -> Rows:
    """Growing scenes. The memory is a whole process's, with torch and the float32 scene."""
    shapes = [(1, 1), (1, 2)] if options.quick else [(1, 1), (1, 5), (2, 5), (5, 10)]
    methods = {str(tiles): _tiled(tiles, options.device) for tiles in shapes}
    seconds = list(common.race(methods, options.device, 1 if options.quick else 7)[1].values())
    for tiles, own in zip(shapes, seconds, strict=True):
        count, gigabytes = common.with_peak_memory(_count, (tiles, options.device))
        yield {
            "megapixels": math.prod(tiles),
            "found": f"{count} of {20 * math.prod(tiles)}",
            "ms": f"{1e3 * own:.0f}",
            "over the first": f"{own / seconds[0]:.1f} x",
            "peak GB": f"{gigabytes:.2f}",
        }


if __name__ == "__main__":
    common.run_parts(__doc__, "scenes", [accuracy, speed, edges, known_poses, size])
