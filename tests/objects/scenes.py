"""Small objects at known poses, photographed by the benchmarks' ray tracer."""

import copy
import functools

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks import ray_tracing
from tests.helpers import array, toy_mesh

SIZE = (150, 240)
INTRINSICS = np.array([[210.0, 0, 105], [0, 260, 80], [0, 0, 1]])


def _bracket():
    """Colourless, in metres, and far from its own origin."""
    return toy_mesh().apply_scale(0.05).apply_translation((0.4, -0.25, 0.3))


def _carton():
    """In millimetres. Only its colours tell its symmetric poses apart."""
    mesh = trimesh.creation.box((120, 80, 50)).subdivide().subdivide()
    colors = np.random.default_rng(0).integers(0, 100, (len(mesh.vertices), 3))
    mesh.visual.vertex_colors = (colors * (1.5, 1.2, 0.5) + (100, 20, 0)).astype(np.uint8)
    return mesh


MESHES = {"bracket": _bracket(), "carton": _carton()}


@functools.cache
def _estimator():
    return mt.PoseEstimator(MESHES, size=400)


def estimator():
    return copy.deepcopy(_estimator())


def diameter(name):
    return np.linalg.norm(MESHES[name].extents)


def place(name, seed, pixel=(120, 75), distance=2.6):
    """At a random rotation, with its centre at a pixel and so many diameters deep."""
    rotation = Rotation.from_quat(np.random.default_rng(seed).normal(size=4)).as_matrix()
    centre = np.linalg.solve(INTRINSICS, (*pixel, 1)) * distance * diameter(name)
    mesh = MESHES[name]
    return ray_tracing.Placed(mesh, rotation, centre - rotation @ mesh.bounds.mean(0))


def photograph(*objects):
    """Each object is traced alone, since their units differ. Later ones hide earlier ones."""
    image, masks = None, []
    for one in objects:
        alone, (mask,) = ray_tracing.photograph([one], INTRINSICS, SIZE)
        image = alone if image is None else np.where(mask, alone, image)
        masks = [*(earlier & ~mask for earlier in masks), mask]
    return image, np.stack(masks)


@functools.cache
def pair():
    """Both objects, their photograph and their masks."""
    objects = (place("bracket", 1, (60, 70)), place("carton", 2, (175, 80)))
    return objects, *photograph(*objects)


def errors(poses, objects):
    """Each pose's worst vertex error, over its object's diameter."""
    worst = []
    for rotation, translation, one in zip(poses.rotation, poses.translation, objects, strict=True):
        points = one.mesh.vertices @ array(rotation).T + array(translation)
        distances = np.linalg.norm(points - one.points(), axis=1)
        worst.append(distances.max() / np.linalg.norm(one.mesh.extents))
    return np.array(worst)


def nearby_poses(objects, labels, angle=0.12, shift=0.04):
    """Poses that are off by an angle about each object's centre, and by a part of its diameter."""
    rotations, translations = [], []
    for one in objects:
        rotation = (
            Rotation.from_rotvec(angle * np.array([0.6, -0.6, 0.5])).as_matrix() @ one.rotation
        )
        offset = shift * np.linalg.norm(one.mesh.extents) * np.array([1, -1, 2])
        rotations.append(rotation)
        translations.append(
            one.translation + (one.rotation - rotation) @ one.mesh.bounds.mean(0) + offset
        )
    return mt.Poses(np.stack(rotations), np.stack(translations), None, labels)
