"""Peers that find a pattern by keypoints: SIFT or ASIFT, a ratio test, RANSAC, and then ECC."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy import ndarray

from benchmarks.hard_cases import transform

_CONTRAST_THRESHOLD = 0.02  # half OpenCV's default, which leaves dim patches too few keypoints
_EDGE_THRESHOLD = 30  # three times the default, which leaves plain parts too few
_NEIGHBOURS = 16
_SAME_PLACE = 10  # pixels; a neighbour this near to the best one is no competitor in the ratio test
_MAX_RATIO = 0.85
_MIN_MATCHES = 40  # so many of the best are kept at any ratio, since a plain part has few
_SIZE_TOLERANCE = 1.25  # a factor, by which a keypoint's size may be off
_ANGLE_TOLERANCE = 0.35  # radians, by which its orientation may be off
_RANSAC_PIXELS = 3.0
_RANSAC_ITERATIONS = 10_000
_SAMPLED_MATCHES = 64  # each pair of so many of the best matches proposes a similarity
_MAX_STRETCH = 10  # a map that stretches or shrinks any direction by more is a chance fit
_ECC_MARGIN = 16  # pixels around the rectified instance
_ECC_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-4)
_FLANN_KD_TREES = {"algorithm": 1, "trees": 4}

_XY, _SIZE, _ANGLE = slice(2), 2, 3  # the columns of keypoints

Fit = tuple[ndarray, ndarray] | None  # a 2 x 3 matrix, and which matches are its inliers


class Found(NamedTuple):
    """The best detection. Its score counts RANSAC's inliers, and is 0 if there is none."""

    homography: ndarray | None = None
    score: float = 0


class KeypointLocator:
    """Describes a pattern of grey bytes once, and finds its best instance in each scene.

    Args:
        scale, tilt: as in ``Locator``. Any tilt asks for a homography. Without one, only
            similarities within the range of scale are considered.
        asift: describe simulated tilts of the pattern and the scene, with ``cv2.AffineFeature``.
        either_polarity: also describe the pattern's negative, for reversed contrast.
    """

    def __init__(
        self,
        pattern: ndarray,
        *,
        scale: tuple[float, float],
        tilt: float | None = None,
        mask: ndarray | None = None,
        asift: bool = False,
        either_polarity: bool = False,
    ) -> None:
        sift = cv2.SIFT_create(
            contrastThreshold=_CONTRAST_THRESHOLD,
            edgeThreshold=_EDGE_THRESHOLD,
            enable_precise_upscale=True,
        )
        self._detector = cv2.AffineFeature_create(sift) if asift else sift
        # ASIFT gives too many keypoints for an exhaustive search.
        self._matcher = cv2.FlannBasedMatcher(_FLANN_KD_TREES) if asift else cv2.BFMatcher()
        self._pattern = pattern
        self._mask = mask
        self._scale = scale
        self._is_tilted = tilt is not None
        variants = (pattern, 255 - pattern) if either_polarity else (pattern,)
        described = [self._describe(variant) for variant in variants]
        self._keypoints, self._descriptors = map(np.concatenate, zip(*described, strict=True))

    def find(self, scene: ndarray) -> Found:
        """The best instance in a scene of grey bytes."""
        sources, targets = self._match(scene)
        if self._is_tilted:
            fit = _fit_affine(sources, targets)
        else:
            fit = _fit_similarity(sources, targets, self._scale)
        if fit is None:
            return Found()
        affine, is_inlier = fit
        homography = np.vstack([affine, [0, 0, 1]])
        refined = self._refine(scene, homography)
        # ECC is not robust to occlusion, so its result must still agree with the inliers.
        residuals = transform(refined, sources[is_inlier, _XY]) - targets[is_inlier, _XY]
        if np.median(np.linalg.norm(residuals, axis=1)) < _RANSAC_PIXELS / 2:
            homography = refined
        return Found(homography, int(is_inlier.sum()))

    def _describe(self, image: ndarray) -> tuple[ndarray, ndarray]:
        """Each keypoint's x, y, size and angle in degrees, and its RootSIFT descriptor."""
        keypoints, descriptors = self._detector.detectAndCompute(image, None)
        if not keypoints:
            return np.empty((0, 4)), np.empty((0, 128), np.float32)
        descriptors /= descriptors.sum(1, keepdims=True).clip(min=1)
        rows = [(*keypoint.pt, keypoint.size, keypoint.angle) for keypoint in keypoints]
        return np.array(rows), np.sqrt(descriptors)

    def _match(self, scene: ndarray) -> tuple[ndarray, ndarray]:
        """The keypoints of the pattern and of the scene that pass the ratio test, best first.

        One point may have several keypoints, above all in ASIFT. So the ratio is to the nearest
        descriptor that lies elsewhere in the scene.
        """
        keypoints, descriptors = self._describe(scene)
        if not len(self._keypoints) or len(keypoints) < _NEIGHBOURS:
            return keypoints[:0], keypoints[:0]
        matches = self._matcher.knnMatch(self._descriptors, descriptors, _NEIGHBOURS)
        distances = np.array([[match.distance for match in row] for row in matches])
        neighbours = keypoints[[[match.trainIdx for match in row] for row in matches]]
        farthest = distances[:, -1:].clip(min=1e-6)
        if not self._is_tilted:
            scales = neighbours[..., _SIZE] / self._keypoints[:, None, _SIZE]
            distances = np.where(
                _is_within(scales, self._scale, _SIZE_TOLERANCE), distances, np.inf
            )
        nearest = neighbours[np.arange(len(matches)), distances.argmin(1)]
        gaps = np.linalg.norm(neighbours[..., _XY] - nearest[:, None, _XY], axis=2)
        competitors = np.where(gaps > _SAME_PLACE, distances, np.inf).clip(1e-6, farthest)
        ratios = distances.min(1) / competitors.min(1)
        best_first = ratios.argsort()[: max((ratios < _MAX_RATIO).sum(), _MIN_MATCHES)]
        best_first = best_first[np.isfinite(ratios[best_first])]
        return self._keypoints[best_first], nearest[best_first]

    def _refine(self, scene: ndarray, homography: ndarray) -> ndarray:
        """ECC on the rectified instance, which spares it filtering the whole scene."""
        inset = np.array([[1, 0, _ECC_MARGIN], [0, 1, _ECC_MARGIN], [0, 0, 1]], np.float32)
        to_scene = homography @ np.linalg.inv(inset)
        size = [side + 2 * _ECC_MARGIN for side in self._pattern.shape[::-1]]
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        rectified = cv2.warpPerspective(scene, to_scene, size, None, flags, cv2.BORDER_REPLICATE)
        instance = rectified[_ECC_MARGIN:-_ECC_MARGIN, _ECC_MARGIN:-_ECC_MARGIN]
        if cv2.matchTemplate(instance, self._pattern, cv2.TM_CCOEFF_NORMED).item() < 0:
            rectified = 255 - rectified
        mask = None if self._mask is None else np.pad(self._mask, _ECC_MARGIN).astype(np.uint8)
        motion = cv2.MOTION_HOMOGRAPHY if self._is_tilted else cv2.MOTION_AFFINE
        start = inset if self._is_tilted else inset[:2]
        try:
            _, warp = cv2.findTransformECC(
                self._pattern, rectified, start, motion, _ECC_CRITERIA, mask, 5
            )
        except cv2.error:  # it did not converge
            return homography
        return to_scene @ np.vstack([warp, [0, 0, 1]])[:3]


def _fit_affine(sources: ndarray, targets: ndarray) -> Fit:
    """A patch is small, so an affine map fits its matches, and needs fewer than a homography."""
    kept = np.arange(len(sources))
    for keypoints in (sources, targets):  # many matches of one point agree on a degenerate map
        firsts = np.unique(keypoints[kept, _XY].round(), axis=0, return_index=True)[1]
        kept = kept[np.sort(firsts)]
    if len(kept) < 3:
        return None
    points = (keypoints[kept, _XY].astype(np.float32) for keypoints in (sources, targets))
    affine, is_inlier = cv2.estimateAffine2D(
        *points, None, cv2.RANSAC, _RANSAC_PIXELS, _RANSAC_ITERATIONS, 0.999
    )
    if affine is None or not np.linalg.det(affine[:, :2]) > 0:
        return None
    stretches = np.linalg.svd(affine[:, :2], compute_uv=False)
    if not _is_within(stretches, (1, 1), _MAX_STRETCH).all():
        return None
    return affine, np.isin(np.arange(len(sources)), kept[is_inlier[:, 0] > 0])


def _fit_similarity(sources: ndarray, targets: ndarray, scale: tuple[float, float]) -> Fit:
    """RANSAC in which a match must also agree in orientation, so that two or three suffice.

    OpenCV's own knows neither orientations nor the range of scale, and finds few plain parts.
    Points are complex numbers here, and a similarity is ``factor * point + shift``.
    """
    before, after = (keypoints[:, _XY] @ [1, 1j] for keypoints in (sources, targets))
    rotations = np.exp(1j * np.radians(targets[:, _ANGLE] - sources[:, _ANGLE]))
    sampled = before[:_SAMPLED_MATCHES]
    first, second = np.nonzero(np.triu(np.abs(sampled[:, None] - sampled) > 2 * _RANSAC_PIXELS))
    factors = ((after[second] - after[first]) / (before[second] - before[first]))[:, None]
    residuals = np.abs(factors * (before - before[first, None]) + after[first, None] - after)
    is_inlier = (
        (residuals < _RANSAC_PIXELS)
        & (np.abs(np.angle(factors / rotations)) < _ANGLE_TOLERANCE)
        & _is_within(np.abs(factors), scale, 1.05)
    )
    rows = np.arange(len(factors))
    counts = is_inlier.sum(1) * (is_inlier[rows, first] & is_inlier[rows, second])
    if not counts.any():
        return None
    is_inlier = is_inlier[counts.argmax()]
    factor, shift = np.polyfit(before[is_inlier], after[is_inlier], 1)
    columns = np.array([factor, 1j * factor, shift])
    return np.stack([columns.real, columns.imag]), is_inlier


def _is_within(values: ndarray, bounds: tuple[float, float], tolerance: float) -> ndarray:
    return (values > bounds[0] / tolerance) & (values < bounds[1] * tolerance)
