"""Tilted and partly hidden patterns beside keypoints, and the calibration of ``covariance``."""

import functools
import itertools
import math
import statistics
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cv2
import numpy as np
import torch
from numpy import ndarray
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks import common, hard_cases
from benchmarks.hard_cases import MAX_CORNER_ERROR, Case
from benchmarks.keypoints import Found, KeypointLocator
from benchmarks.scenes import Rows, locator_of
from manitorch.locator import contents_of

Record = dict[str, Any]  # what one method gave on one case
Method = mt.Locator | KeypointLocator

_LOWEST_SCORES = {None: 0.3, "edges": 0.1}  # for each kind of features, when the best is asked for
_QUICK_MARGIN = 40  # pixels of the scene that a quick run keeps around the instance

_NOISE_LEVELS = (2, 6, 18)  # grey levels
_COPY_SIZE = 160  # of a noisy copy's scene
_COPY_PATTERN_SIZE = 64
_COPY_PATTERNS = 8  # of each sequence
_COPIES = 12  # of each pattern, at each noise level
_COPY_SCALE = (0.85, 1.2)
_COPY_TILT = 0.8
_CAMERA_DISTANCE = 8 * _COPY_PATTERN_SIZE
_ANTI_ALIASING = 1.0  # pixels of blur, after which a photograph may be sampled at any pose
_SPLINE_ORDER = 5


def tilt(options: Namespace) -> Rows:
    """Tilted patches: those found within 5 px, their median corner error, and seconds."""
    cases = hard_cases.tilt_cases(options.data)
    records = _measured(options, "tilt", cases, _tilt_methods, _tilt_record)
    for sequence, method, own in _groups(records, "group"):
        yield {
            "sequence": sequence,
            "method": method,
            "found": _count(own, "is_right"),
            "at the default min_score": _count(own, "is_right_by_default"),
            "median error": _median_error(own),
            "median s": f"{_median(own, 'seconds'):.3f}",
            "mean s": f"{statistics.fmean(record['seconds'] for record in own):.3f}",
            "preparation s": f"{_median(own, 'preparation'):.3f}",
        }


def hidden(options: Namespace) -> Rows:
    """Hidden and relit parts: those found, false detections in scenes without them, and seconds."""
    cases = hard_cases.hidden_cases(options.data)
    records = _measured(options, "hidden", cases, _hidden_methods, _hidden_record)
    for subset, method, own in _groups(records, "condition", "group"):
        has_default = "false" in own[0]
        yield {
            "cases": subset,
            "method": method,
            "found": _count(own, "is_right"),
            "at the default min_score": _count(own, "is_right_by_default"),
            "false": sum(record["false"] for record in own) if has_default else "",
            "highest false score": f"{max(record['score_without'] for record in own):.3g}",
            "median error": _median_error(own),
            "median s": f"{_median(own, 'seconds'):.3f}",
            "mean s": f"{statistics.fmean(record['seconds'] for record in own):.3f}",
            "median s by default": f"{_median(own, 'default_seconds'):.3f}" if has_default else "",
            "preparation s": f"{_median(own, 'preparation'):.3f}",
        }


def covariance(options: Namespace) -> Rows:
    """Noisy copies: the share of those found whose true centre is in the 95% ellipse."""
    searches: dict[str, dict[str, Any]] = {
        "similarity": {},
        "tilt": {"tilt": _COPY_TILT},
        "edges": {"features": "edges"},
        "tilt and edges": {"tilt": _COPY_TILT, "features": "edges"},
    }
    for search, arguments in searches.items():
        work = functools.partial(_noisy_copies, options, arguments)
        records = common.resumed(options, f"covariance-{search}", work)["records"]
        for noise in (*_NOISE_LEVELS, "all"):
            copies = [record for record in records if noise in (record["noise"], "all")]
            right = [record for record in copies if record["is_right"]]
            yield {
                "search": search,
                "noise": noise,
                "found": _count(copies, "is_right"),
                "in the ellipse": _count(right, "is_in_ellipse"),
                "median error": _median_error(right, digits=3),
            }


def _tilt_methods(case: Case, device: torch.device) -> dict[str, Callable[[], Method]]:
    ours = functools.partial(locator_of, case.pattern, device, **case.ranges)
    peer = functools.partial(KeypointLocator, case.pattern, **case.ranges)
    return {
        "Locator": ours,
        "Locator, edges": functools.partial(ours, features="edges"),
        "SIFT": peer,
        "ASIFT": functools.partial(peer, asift=True),
    }


def _hidden_methods(case: Case, device: torch.device) -> dict[str, Callable[[], Method]]:
    arguments = {"mask": case.mask, **case.ranges}
    ours = functools.partial(locator_of, case.pattern, device, **arguments)
    return {
        "edges": functools.partial(ours, features="edges"),
        "correlation": ours,
        "SIFT": functools.partial(KeypointLocator, case.pattern, either_polarity=True, **arguments),
    }


def _tilt_record(method: Method, case: Case, device: torch.device) -> Record:
    best, seconds = common.timed(lambda: _best(method, case.scene), device)
    error = case.corner_error(best.homography)
    record = {"error": error, "score": best.score, "seconds": seconds}
    record["is_right"] = error <= MAX_CORNER_ERROR
    if isinstance(method, mt.Locator):
        found, record["default_seconds"] = common.timed(lambda: method.find(case.scene), device)
        error = case.corner_error(_first(found).homography)
        record["is_right_by_default"] = error <= MAX_CORNER_ERROR
    return record


def _hidden_record(method: Method, case: Case, device: torch.device) -> Record:
    record = _tilt_record(method, case, device)
    record["score_without"] = _best(method, case.scene_without).score
    outscores = record["score"] > record["score_without"]
    record["is_right"] &= outscores
    if isinstance(method, mt.Locator):
        record["is_right_by_default"] &= outscores
        record["false"] = len(method.find(case.scene_without))
    return record


def _best(method: Method, scene: ndarray) -> Found:
    if isinstance(method, KeypointLocator):
        return method.find(scene)
    return _first(_best_detection(method, scene))


def _best_detection(locator: mt.Locator, scene: ndarray) -> mt.Detections:
    min_score = _LOWEST_SCORES[contents_of(locator).options["features"]]
    return locator.find(scene, min_score=min_score, max_count=1)


def _first(found: mt.Detections) -> Found:
    if not len(found):
        return Found()
    return Found(found.homography[0].cpu().double().numpy(), float(found.score[0]))


def _measured(
    options: Namespace,
    protocol: str,
    cases: Iterable[Case],
    methods_of: Callable[[Case, torch.device], dict[str, Callable[[], Method]]],
    measure: Callable[[Method, Case, torch.device], Record],
) -> list[Record]:
    """A record for each case and method. The cases of one pattern are a step to resume from."""
    cv2.setNumThreads(torch.get_num_threads())
    device = options.device

    def measure_pattern(own_cases: list[Case]) -> dict[str, list[Record]]:
        prepared = {}
        for name, prepare in methods_of(own_cases[0], device).items():
            method = prepare()
            if isinstance(method, mt.Locator):
                _best(method, own_cases[0].scene)  # loads the kernels before anything is timed
            prepared[name] = common.timed(prepare, device)
        records = []
        for case in own_cases:  # the methods take turns, so that noise hits all alike
            for name, (method, seconds) in prepared.items():
                labels = {"method": name, "group": case.group, "condition": case.condition}
                records.append(labels | {"preparation": seconds} | measure(method, case, device))
        return {"records": records}

    if options.quick:
        cases = map(_cropped, itertools.islice(cases, 1))
    records = []
    for name, own_cases in itertools.groupby(cases, lambda case: case.name):
        work = functools.partial(measure_pattern, list(own_cases))
        records += common.resumed(options, f"{protocol}-{name}", work)["records"]
    return records


def _cropped(case: Case) -> Case:
    """The case with only the instance's surroundings, which even ASIFT searches in a second."""
    pixels = hard_cases.transform(
        case.homography, np.argwhere(np.ones(case.pattern.shape))[:, ::-1]
    )
    left, top = (pixels.min(0) - _QUICK_MARGIN).clip(0).astype(int)
    right, bottom = (pixels.max(0) + _QUICK_MARGIN).astype(int)
    scene, without = (
        None if image is None else image[top:bottom, left:right].copy()
        for image in (case.scene, case.scene_without)
    )
    homography = hard_cases.translation(-left, -top) @ case.homography
    return case._replace(scene=scene, scene_without=without, homography=homography)


def _noisy_copies(options: Namespace, arguments: dict[str, Any]) -> dict[str, list[Record]]:
    """A record for each copy of some patches, which a locator with these arguments seeks."""
    rng = np.random.default_rng(0)
    size = _COPY_PATTERN_SIZE
    centre = np.full((1, 2), (size - 1) / 2)
    records = []
    for pattern, render in itertools.islice(_patches(options, rng), 1 if options.quick else None):
        locator = locator_of(pattern, options.device, scale=_COPY_SCALE, **arguments)
        for noise in _NOISE_LEVELS * (1 if options.quick else _COPIES):
            homography = _random_pose(rng, arguments.get("tilt", 0))
            scene = render(homography) + rng.normal(0, noise, (_COPY_SIZE, _COPY_SIZE))
            found = _best_detection(locator, scene.astype(np.float32))
            record = {"noise": noise, "is_right": False}
            if len(found):
                position = [found.x[0].item(), found.y[0].item()]
                gap = position - hard_cases.transform(homography, centre)[0]
                spread = found.covariance[0, :2, :2].cpu().double().numpy()
                record["error"] = math.hypot(*gap)
                record["is_right"] = record["error"] <= MAX_CORNER_ERROR
                squared_mahalanobis = gap @ np.linalg.solve(spread, gap)
                record["is_in_ellipse"] = bool(squared_mahalanobis <= stats.chi2.ppf(0.95, 2))
            records.append(record)
    return {"records": records}


def _patches(
    options: Namespace, rng: np.random.Generator
) -> Iterator[tuple[ndarray, Callable[[ndarray], ndarray]]]:
    """Random patches of photographs, each with a function that renders it under a homography."""
    size = _COPY_PATTERN_SIZE
    for sequence in ("graf", "boat", "leuven"):
        sharp = hard_cases.picture(options.data, sequence, 1).astype(float)
        photograph = ndimage.gaussian_filter(sharp, _ANTI_ALIASING)
        spline = ndimage.spline_filter(photograph, _SPLINE_ORDER)
        for _ in range(_COPY_PATTERNS):
            top, left = rng.integers(size, np.array(photograph.shape) - 2 * size)
            pattern = photograph[top : top + size, left : left + size].astype(np.float32)
            yield pattern, functools.partial(_render, spline, hard_cases.translation(left, top))


def _render(spline: ndarray, to_photograph: ndarray, homography: ndarray) -> ndarray:
    """A spline of high order, so that the copy shares no error with the search's own sampler."""
    pixels = np.indices((_COPY_SIZE, _COPY_SIZE))[::-1].reshape(2, -1).T
    x, y = hard_cases.transform(to_photograph @ np.linalg.inv(homography), pixels).T
    values = ndimage.map_coordinates(
        spline, [y, x], order=_SPLINE_ORDER, mode="mirror", prefilter=False
    )
    return values.reshape(_COPY_SIZE, _COPY_SIZE)


def _random_pose(rng: np.random.Generator, max_tilt: float) -> ndarray:
    """The pattern as a pinhole camera sees it. It stays clear of the bounds, which clip errors."""
    direction = rng.uniform(0, math.tau)
    axis = np.array([math.cos(direction), math.sin(direction), 0])
    rotation = Rotation.from_rotvec(rng.uniform(0, 0.85 * max_tilt) * axis).as_matrix()
    tilted = np.eye(3)
    tilted[:, :2] = rotation[:, :2] / [[1], [1], [_CAMERA_DISTANCE]]
    x, y = _COPY_SIZE / 2 + rng.uniform(-10, 10, 2)
    scale = rng.uniform(1.05 * _COPY_SCALE[0], 0.95 * _COPY_SCALE[1])
    placed = hard_cases.similarity((1, 1), x, y, rng.uniform(-math.pi, math.pi), scale)
    centre = (_COPY_PATTERN_SIZE - 1) / 2
    return placed @ tilted @ hard_cases.translation(-centre, -centre)


def _groups(records: list[Record], *keys: str) -> Iterator[tuple[str, str, list[Record]]]:
    """Each method's records for each value of each key, and then all of them."""
    subsets: dict[str, list[Record]] = {}
    for key in keys:
        for record in records:
            subsets.setdefault(record[key], []).append(record)
    for name, subset in (subsets | {"all": records}).items():
        for method in dict.fromkeys(record["method"] for record in subset):
            yield name, method, [record for record in subset if record["method"] == method]


def _count(records: list[Record], key: str) -> str:
    """How many of the records have the key set, or nothing if it does not apply to them."""
    flags = [record[key] for record in records if key in record]
    return f"{sum(flags)} of {len(flags)} ({statistics.fmean(flags):.1%})" if flags else ""


def _median(records: list[Record], key: str) -> float:
    return statistics.median(record[key] for record in records)


def _median_error(records: list[Record], digits: int = 2) -> str:
    right = [record for record in records if record["is_right"]]
    return f"{_median(right, 'error'):.{digits}f} px" if right else ""


if __name__ == "__main__":
    common.run_parts(__doc__, "hard_scenes", [tilt, hidden, covariance])
