"""Affine and projective poses of real photographs, which OpenCV renders: `project` beside ECC."""

import contextlib
import functools
import itertools
import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

import manitorch as mt
from benchmarks import common
from benchmarks.poses import corner_errors, homographies
from manitorch.manifolds.pattern import NONZERO_BACKGROUND

PHOTOGRAPHS = (
    "oxford/graf/1.png",
    "oxford/boat/1.png",
    "oxford/leuven/1.png",
    "image_formats/exif/Landscape_1.jpg",
    "mvtec_screw/good/ok000.png",
)
POSES = 200  # of each photograph
TOLERANCE = 0.1  # pixels, at the worst corner
NOISE = 2 / 255

AFFINE = {
    "shift_x": (-6, 6),
    "shift_y": (-6, 6),
    "scale": (0.8, 1.25),
    "aspect": (0.75, 1.33),
    "shear": (-0.3, 0.3),
}
MODELS = {"affine": AFFINE, "projective": AFFINE | {"perspective": (-0.2, 0.2)}}
ANGLES = {"any": (-math.pi, math.pi), "within 15 degrees": (-math.pi / 12, math.pi / 12)}
# The sides of the pattern and of the canvas. Errors are at the corners of the smaller one.
FRAMINGS = {"on black": (64, 112), "fills the frame": (160, 64)}

_ECC_BLURS = (4, 2, 1, 0)  # Gaussian sigmas; the best of four schedules on other photographs
_ECC_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-6)


def central_square(path: Path, side: int) -> np.ndarray:
    """The middle of a grey photograph, area-averaged to ``side`` pixels."""
    image = mt.load_images(path)[0].numpy()
    crop = min(image.shape)
    top, left = ((length - crop) // 2 for length in image.shape)
    square = image[top : top + crop, left : left + crop]
    return cv2.resize(square, (side, side), interpolation=cv2.INTER_AREA)


def ecc_from_identity(pattern: np.ndarray, query: np.ndarray, model: str) -> np.ndarray:
    """The homography from the pattern to the query, by ``findTransformECC`` at shrinking blurs."""
    # A black border lets ECC use the outline of a pattern that is smaller than its canvas.
    border = max(len(query) - len(pattern), 0) // 2
    padded = np.pad(pattern, border)
    motion, rows = (cv2.MOTION_AFFINE, 2) if model == "affine" else (cv2.MOTION_HOMOGRAPHY, 3)
    inverse = np.eye(3, dtype=np.float32)
    inverse[:2, 2] = (len(padded) - len(query)) / 2
    for sigma in _ECC_BLURS:
        pair = [cv2.GaussianBlur(x, (0, 0), sigma) if sigma else x for x in (query, padded)]
        with contextlib.suppress(cv2.error):  # it diverged; a finer level may not
            start = inverse[:rows].copy()
            inverse[:rows] = cv2.findTransformECC(*pair, start, motion, _ECC_STOP, None, 1)[1]
    return np.linalg.pinv(inverse) @ [[1, 0, border], [0, 1, border], [0, 0, 1]]


def compare(
    pattern: np.ndarray, canvas: int, model: str, angle: str, seed: int, options: Namespace
) -> dict[str, Any]:
    """Each method's corner errors and seconds, on the same seeded poses of one pattern."""
    size, random = (canvas, canvas), np.random.default_rng(seed)
    manifold = mt.PatternManifold(pattern, size, angle=ANGLES[angle], **MODELS[model])
    bounds, count = manifold.domain.bounds, 8 if options.quick else POSES
    poses = {name: random.uniform(low, high, count) for name, (low, high) in bounds.items()}
    truth = homographies(poses, pattern.shape, size)
    queries = np.stack([cv2.warpPerspective(pattern, matrix, size) for matrix in truth])
    queries += random.normal(0, NOISE, queries.shape)

    manifold.to(options.device)
    _, setup = common.timed(lambda: mt.project(manifold, queries[:1]), options.device)

    def project(init: np.ndarray | None = None) -> np.ndarray:
        return manifold.matrices(mt.project(manifold, queries, init=init).params).cpu().numpy()

    methods = {
        "project": project,
        # What the noise allows, whatever the search.
        "from the truth": lambda: project(np.stack(list(poses.values()), axis=1)),
        "ECC": lambda: np.stack([ecc_from_identity(pattern, query, model) for query in queries]),
    }
    results: dict[str, Any] = {"setup": setup}
    for name, method in methods.items():
        found, seconds = common.timed(method, options.device)
        errors = corner_errors(found, truth, pattern.shape, min(len(pattern), canvas))
        results[name] = {"errors": errors.tolist(), "seconds": seconds / count}
    return results


def measure(framing: str, model: str, angle: str, options: Namespace) -> dict[str, Any]:
    """One row of the table, over all photographs."""
    side, canvas = FRAMINGS[framing]
    runs = []
    for seed, name in enumerate(PHOTOGRAPHS[: 1 if options.quick else None]):
        pattern = central_square(options.data / name, side)
        work = functools.partial(compare, pattern, canvas, model, angle, seed, options)
        step = f"homographies-{framing}-{model}-{angle}-{seed}".replace(" ", "-")
        runs.append(common.resumed(options, step, work))
    row = {"pattern": framing, "poses": model, "angle": angle}
    for method in ("project", "from the truth", "ECC"):
        errors = np.array([run[method]["errors"] for run in runs])
        recovered = errors <= TOLERANCE
        row[method] = f"{recovered.mean():.1%}"
        if method == "from the truth":
            continue
        row[f"{method}, worst photograph"] = f"{recovered.mean(1).min():.1%}"
        row[f"{method} within 1 px"] = f"{(errors <= 1).mean():.1%}"
        row[f"{method} median px"] = f"{np.median(errors):.3f}"
        row[f"{method} ms"] = f"{1e3 * np.mean([run[method]['seconds'] for run in runs]):.1f}"
    return row | {"first call s": f"{np.median([run['setup'] for run in runs]):.1f}"}


def main() -> None:
    options = common.options_from(common.parser(__doc__))
    cv2.setNumThreads(torch.get_num_threads())
    warnings.filterwarnings("ignore", NONZERO_BACKGROUND)  # these patterns are whole photographs
    rows = [measure(*case, options) for case in itertools.product(FRAMINGS, MODELS, ANGLES)]
    title = f"Poses recovered within {TOLERANCE} px at every corner"
    common.print_table(title, list(rows[0]), [list(row.values()) for row in rows])
    common.save(options.output / "homographies.json", {"rows": rows}, options.device)


if __name__ == "__main__":
    main()
