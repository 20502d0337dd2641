"""Stacks with known motion, drawn by OpenCV."""

import cv2
import numpy as np


def motion(size, x=0.0, y=0.0, degrees=0.0, scale=1.0, distortion=(0, 0, 0, 0)):
    """A matrix about the centre. ``distortion`` is a stretch, a shear and two perspectives."""
    height, width = size
    stretch, shear, tilt_x, tilt_y = distortion
    to_centre = np.array([[1, 0, (1 - width) / 2], [0, 1, (1 - height) / 2], [0, 0, 1]])
    distort = [[1 + stretch, shear, 0], [0, 1, 0], [2 * tilt_x / width, 2 * tilt_y / height, 1]]
    similarity = np.vstack([cv2.getRotationMatrix2D((0, 0), degrees, scale), [0, 0, 1]])
    similarity[:2, 2] = x, y
    matrix = np.linalg.inv(to_centre) @ similarity @ distort @ to_centre
    return matrix / matrix[2, 2]


def drift(rng, count, size, step=1.0, degrees=0.15, jumps=(), jump=(40, 25)):
    """A smooth random walk. At each of ``jumps`` it moves by ``jump``, in pixels and degrees."""
    pose, velocity, matrices = np.zeros(3), rng.normal(size=3), []
    for frame in range(count):
        if frame in jumps:
            # Anywhere at first, and then not straight on, so that the frames still overlap.
            heading = np.arctan2(-pose[1], -pose[0]) + rng.uniform(-2, 2)
            turn = rng.choice([-1, 1]) * jump[1]
            pose += [jump[0] * np.cos(heading), jump[0] * np.sin(heading), turn]
        matrices.append(motion(size, *pose))
        velocity = 0.9 * velocity + 0.44 * rng.normal(size=3)
        pose += velocity * [step, step, degrees]
    return np.array(matrices)


def film(picture, matrices, size):
    """``(T, H, W)`` or ``(T, C, H, W)`` views. The identity shows the middle of the picture."""
    if picture.ndim == 3:
        return np.stack([film(plane, matrices, size) for plane in picture], axis=1)
    top, left = (np.array(picture.shape) - size) // 2
    crop = np.array([[1, 0, -left], [0, 1, -top], [0, 0, 1]])
    options = {"flags": cv2.INTER_LANCZOS4, "borderMode": cv2.BORDER_REFLECT_101}
    picture = picture.astype(np.float32)
    return np.stack(
        [cv2.warpPerspective(picture, m @ crop, size[::-1], **options) for m in matrices]
    )


def corner_errors(found, truth, size):
    """The distance in pixels at each frame's worst corner."""
    bottom, right = np.array(size) - 1
    corners = np.array([[0, right, right, 0], [0, 0, bottom, bottom], [1, 1, 1, 1]])
    ours, true = (np.asarray(matrices, float) @ corners for matrices in (found, truth))
    return np.linalg.norm(ours[:, :2] / ours[:, 2:] - true[:, :2] / true[:, 2:], axis=1).max(1)


def spots(rng, side, count, sigma=1.5):
    """Fluorescent spots, with peaks from 0.3 to 1."""
    picture = np.zeros((side, side), np.float32)
    picture[tuple(rng.integers(side, size=(2, count)))] = rng.uniform(0.3, 1, count)
    return cv2.GaussianBlur(picture, (0, 0), sigma) * (2 * np.pi * sigma**2)


def vignette(size, loss=0.5):
    """The light of a lens that loses this fraction in the corners."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in size), indexing="ij")
    return (1 - loss * (x**2 + y**2) / 2).astype(np.float32)


def clouds(side, seed=0):
    """A texture from 0 to 1, with detail at every scale."""
    noise = np.random.default_rng(seed).standard_normal((3, side, side))
    layers = zip(noise, (1.2, 3, 8), strict=True)
    picture = sum(sigma * cv2.GaussianBlur(layer, (0, 0), sigma) for layer, sigma in layers)
    return (picture - picture.min()) / np.ptp(picture)
