"""Parts, scenes with known poses, and the score by SciPy."""

import math

import numpy as np
import torch
from scipy import ndimage

import manitorch as mt
from benchmarks import composed
from tests.helpers import placed


def part_of(kind="texture", seed=100):
    return composed.KINDS[kind](np.random.default_rng(seed))


def scene_of(part, poses, size=(240, 320), seed=100):
    """Instances on clutter at rows of x, y, angle and perhaps scale."""
    scene = composed.clutter(np.random.default_rng(seed), size)
    for pose in poses:
        composed.paste(scene, part, *pose)
    return scene


def locator_of(part, **options):
    return placed(mt.Locator(part.pattern, mask=part.mask, **options))


def assert_finds(found, poses, symmetry=1, within=(0.2, 0.2, 1)):
    """These poses and no others, within so many pixels, degrees and % of scale."""
    poses = np.array([[*pose, 1][:4] for pose in poses])
    errors = composed.errors(composed.poses_of(found), poses, symmetry)
    assert (errors <= within).all(), errors
    assert len(found) == len(poses)


def correlation(scene, pattern, mask, x, y, angle, scale):
    """Of ``(C, H, W)`` arrays, from bilinear samples of the scene at the pattern's pixels."""
    rows, columns = np.nonzero(np.ones(pattern.shape[1:]) if mask is None else mask)
    v, u = rows - (pattern.shape[1] - 1) / 2, columns - (pattern.shape[2] - 1) / 2
    cos, sin = scale * math.cos(angle), scale * math.sin(angle)
    places = [y - sin * u + cos * v, x + cos * u + sin * v]
    window = np.stack([ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in scene])
    a, b = (own - own.mean(1, keepdims=True) for own in (window, pattern[:, rows, columns]))
    return (a * b).sum() / np.linalg.norm(a) / np.linalg.norm(b)


def tensor(values):
    return placed(torch.from_numpy(np.ascontiguousarray(values)))
