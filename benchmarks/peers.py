"""Other libraries doing manitorch's jobs, each set up as its best users would."""

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import cv2
import faiss
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from benchmarks import common, poses

Search = Callable[[Tensor], object]
_BORDER = 2
_CHUNKS = (128, 256, 1024, 4096)


def matchers(templates: Tensor, queries: Tensor) -> dict[str, Callable[[], object]]:
    """Searches of unit ``(N, n)`` templates. Their queries come normalized, at no charge."""
    searches: dict[str, Search] = {
        "cdist": lambda part: torch.cdist(part, templates).argmin(1),
        "torch product": lambda part: (part @ templates.T).argmax(1),
    }
    if templates.device.type == "cpu":
        columns, index = templates.numpy().T, faiss.IndexFlatIP(templates.shape[1])
        faiss.omp_set_num_threads(torch.get_num_threads())
        index.add(templates.numpy())
        searches["NumPy product"] = lambda part: (part.numpy() @ columns).argmax(1)
        searches["faiss flat"] = lambda part: index.search(part.numpy(), 1)
    return {name: _at_best_chunk(search, queries) for name, search in searches.items()}


def _at_best_chunk(search: Search, queries: Tensor) -> Callable[[], object]:
    def run(chunk: int) -> object:
        return [search(part) for part in queries.split(chunk)]

    chunks = {min(chunk, len(queries)) for chunk in (*_CHUNKS, len(queries))}
    methods = {str(chunk): functools.partial(run, chunk) for chunk in chunks}
    slow = common.timed(functools.partial(run, len(queries)), queries.device)[1] > 0.5
    if slow:
        seconds = {name: common.timed(work, queries.device)[1] for name, work in methods.items()}
    else:
        seconds = common.race(methods, queries.device, rounds=3)[1]
    return methods[min(seconds, key=seconds.__getitem__)]


def faiss_kmeans(rows: Tensor, count: int, iterations: int) -> None:
    """k-means on all the rows, without faiss's own subsampling."""
    faiss.omp_set_num_threads(torch.get_num_threads())
    kmeans = faiss.Kmeans(rows.shape[1], count, niter=iterations, max_points_per_centroid=len(rows))
    kmeans.train(rows.numpy())


class OpenCVSweep:
    """Template matching at evenly spaced angles, then ``findTransformECC`` from the best ones."""

    def __init__(
        self, pattern: Tensor, angles: int, starts: int, epsilon: float, blur: int
    ) -> None:
        self._pattern, self._starts, self._blur = pattern.cpu().numpy(), starts, blur
        self._criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, epsilon)
        self._pivot = np.array(ndimage.center_of_mass(self._pattern))[::-1]
        self._middle = (np.array(self._pattern.shape[::-1]) - 1) / 2
        self._on_image = np.pad(np.ones(pattern.shape, np.uint8), poses.SHIFT)
        self._angles = np.arange(angles) * math.tau / angles
        self._sweep, self._patches = [], []
        for angle in self._angles:
            rotated = cv2.warpAffine(self._pattern, self._matrix(angle), self._pattern.shape[::-1])
            left, top, width, height = cv2.boundingRect((rotated > 0).astype(np.uint8))
            crop = rotated[top : top + height, left : left + width]
            reach = 2 * poses.SHIFT
            window = np.s_[top : top + height + reach, left : left + width + reach]
            self._sweep.append((crop / np.linalg.norm(crop), window))
            # ECC reads its angle by arcsine, so it must start from a pattern that is nearly right.
            corner = np.maximum([left - _BORDER, top - _BORDER], 0)
            patch = rotated[corner[1] : top + height + _BORDER, corner[0] : left + width + _BORDER]
            self._patches.append((patch.copy(), corner))

    def __call__(self, images: Tensor) -> np.ndarray:
        """The ``(B, 3)`` poses, with as many threads as torch has."""
        cv2.setNumThreads(1)
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            parts = np.array_split(images.cpu().numpy(), 4 * torch.get_num_threads())
            found = pool.map(lambda part: [self._pose(image) for image in part], parts)
            return np.array([pose for part in found for pose in part])

    def _matrix(self, angle: float) -> np.ndarray:
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        return np.column_stack([turn, self._middle - turn @ self._pivot]).astype(np.float32)

    def _pose(self, image: np.ndarray) -> list[float]:
        padded = cv2.copyMakeBorder(image, *[poses.SHIFT] * 4, cv2.BORDER_CONSTANT)
        peaks = [
            cv2.minMaxLoc(cv2.matchTemplate(padded[window], crop, cv2.TM_CCORR))[1::2]
            for crop, window in self._sweep
        ]
        results = []
        for place in np.argsort([-score for score, _ in peaks])[: self._starts]:
            patch, corner = self._patches[place]
            matrix = np.column_stack([np.eye(2), corner + peaks[place][1]]).astype(np.float32)
            settings = (cv2.MOTION_EUCLIDEAN, self._criteria, self._on_image, self._blur)
            try:
                score, matrix = cv2.findTransformECC(patch, padded, matrix, *settings)
            except cv2.error:  # it diverged
                score = -1
            shift = matrix @ [*(self._middle - corner), 1] - poses.SHIFT - self._middle
            results.append(
                (score, self._angles[place] + math.atan2(matrix[0, 1], matrix[0, 0]), *shift)
            )
        return list(max(results)[1:])


def tuned_opencv(pattern: Tensor) -> OpenCVSweep:
    """The fastest setting that finds 99% of separate tuning poses, or else the most accurate."""
    truth, images = poses.known_poses(pattern, 200, seed=1)
    trials = []
    for setting in itertools.product((8, 10, 12, 18, 24, 36), (1, 2, 3), (1e-2, 1e-3), (1, 3)):
        sweep = OpenCVSweep(pattern, *setting)
        found, seconds = common.timed(functools.partial(sweep, images), torch.device("cpu"))
        trials.append((-min(poses.share_found(found, truth), 0.99), seconds, setting))
    return OpenCVSweep(pattern, *min(trials)[2])


def kornia_registrator(pattern: Tensor, images: Tensor) -> np.ndarray:
    """The poses by ``ImageRegistrator``, which is local and takes one pair at a time."""
    from kornia.geometry import ImageRegistrator

    pivot = np.array(ndimage.center_of_mass(pattern.cpu().numpy()))[::-1]
    middle, found = (np.array(pattern.shape[::-1]) - 1) / 2, []
    for image in images:
        registrator = ImageRegistrator("similarity", pyramid_levels=3, lr=0.02).to(image.device)
        model = registrator.register(pattern[None, None], image[None, None])
        # The model takes the image's coordinates, within [-1, 1], to the pattern's.
        matrix = np.linalg.inv(model[0].detach().cpu().numpy())
        shift = (matrix[:2, :2] @ (pivot / middle - 1) + matrix[:2, 2]) * middle
        found.append([math.atan2(matrix[0, 1], matrix[0, 0]), *shift])
    return np.array(found)
