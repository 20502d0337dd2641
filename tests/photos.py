"""Photographs with known poses, which SciPy or OpenCV warps."""

import cv2
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.poses import homographies
from tests.helpers import array, seeded

LIGHTS = {
    "even": lambda x, y: 0 * x,
    "ramp": lambda x, y: 0.15 * x - 0.1 * y,
    "vignette": lambda x, y: 0.3 / (1 + 0.3 * (x * x + y * y)) ** 2 - 0.2,
    "spotlight": lambda x, y: 0.3 * np.exp(-((x - 0.3) ** 2 + y * y)) - 0.15,
}


def letter(size=1, side=64):
    """An L of ones on zeros."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j] / size
    return 1.0 * (
        ((abs(x + 0.15) < 0.12) & (abs(y + 0.1) < 0.5))
        | ((abs(y - 0.28) < 0.12) & (abs(x - 0.1) < 0.3))
    )


def texture(grain, side=64, seed=0):
    """An image without a background, in [0, 1]."""
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), grain)
    return (values - values.min()) / np.ptp(values)


def apply_pose(image, degrees, shift=(0, 0)):
    """Rotate counter-clockwise about the centre, then shift right and down."""
    image = ndimage.rotate(image, degrees, reshape=False, order=1)
    return ndimage.shift(image, shift[::-1], order=1)


def warped_by_opencv(manifold, count):
    """Seeded parameters of a pattern manifold, their homographies, and its pattern under those."""
    params, pattern = array(manifold.domain.sample(count, seeded())), array(manifold.pattern)
    canvas = manifold.signal_shape[-2:]
    poses = dict(zip(manifold.domain.names, params.T, strict=True))
    matrices = homographies(poses, pattern.shape, canvas)
    planes = pattern.reshape(-1, *pattern.shape[-2:]).astype("f4")
    images = [[cv2.warpPerspective(plane, m, canvas[::-1]) for plane in planes] for m in matrices]
    return params, matrices, np.reshape(images, (count, *manifold.signal_shape))


def write_frames(folder, images, kind="u1"):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{number}.png" for number in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        Image.fromarray(np.round(image).astype(kind)).save(path)
    return paths
