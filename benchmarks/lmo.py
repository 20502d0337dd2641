"""The lmo protocol of docs/data.md: its photographs, and BOP's errors of a pose."""

import csv
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial.transform import Rotation

import manitorch as mt
from manitorch.io import bop

_STEPS = np.arange(1, 11)
_MSSD_THRESHOLDS = 0.05 * _STEPS  # of the diameter
_MSPD_THRESHOLDS = 5.0 * _STEPS  # pixels

Pose = tuple[ndarray, ndarray]  # a rotation and a translation


class Model(NamedTuple):
    """What the errors need of an object."""

    vertices: ndarray
    diameter: float
    symmetries: ndarray  # (S, 4, 4), the identity first

    def _placements(self, pose: Pose, truth: Pose) -> tuple[ndarray, ndarray]:
        """The vertices at the pose, and at each equivalent of the truth."""
        symmetric = self.vertices @ self.symmetries[:, :3, :3].swapaxes(1, 2)
        symmetric += self.symmetries[:, None, :3, 3]
        return self.vertices @ pose[0].T + pose[1], symmetric @ truth[0].T + truth[1]

    def mssd(self, pose: Pose, truth: Pose) -> float:
        """The maximum symmetry-aware surface distance, over the diameter."""
        return _least_maximum(*self._placements(pose, truth)) / self.diameter

    def mspd(self, pose: Pose, truth: Pose, intrinsics: ndarray) -> float:
        """The maximum symmetry-aware projection distance, in pixels."""
        rays = (points @ intrinsics.T for points in self._placements(pose, truth))
        return _least_maximum(*(ray[..., :2] / ray[..., 2:] for ray in rays))

    def recall(self, pose: Pose, truth: Pose, intrinsics: ndarray) -> float:
        """The share of the thresholds of both errors that the pose meets."""
        meets_mssd = self.mssd(pose, truth) < _MSSD_THRESHOLDS
        return float(np.mean([meets_mssd, self.mspd(pose, truth, intrinsics) < _MSPD_THRESHOLDS]))


def _least_maximum(points: ndarray, equivalents: ndarray) -> float:
    return float(np.linalg.norm(points - equivalents, axis=2).max(1).min())


def models(folder: Path) -> dict[int, Model]:
    """Each object, by its id."""
    info = json.loads((folder / "models" / "models_info.json").read_text())
    result = {}
    for object_id, path in bop.model_files(folder).items():
        own = info[str(object_id)]
        symmetries = np.reshape(
            [np.eye(4).ravel(), *own.get("symmetries_discrete", [])], (-1, 4, 4)
        )
        result[object_id] = Model(mt.load_mesh(path)[0].numpy(), own["diameter"], symmetries)
    return result


def photographs(folder: Path) -> list[bop.Photograph]:
    """In order. Those at even positions were used for tuning, and the others were not."""
    return sorted(bop.read_photographs(folder, masks="mask_sam"), key=lambda one: one.image_id)


def pixels(photograph: bop.Photograph) -> tuple[torch.Tensor, torch.Tensor]:
    """The image and its masks."""
    masks = mt.load_images([instance.mask for instance in photograph.instances])
    return mt.load_images(photograph.path, color=True)[0], masks > 0.5


def truth(instance: bop.Instance) -> Pose:
    return instance.rotation.numpy(), instance.translation.numpy()


def published_poses(folder: Path) -> dict[tuple[int, int], Pose]:
    """The keypoint network's best pose, by photograph and object."""
    with open(folder / "keypoint_poses.csv", newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["score"]))
    return {
        (int(row["im_id"]), int(row["obj_id"])): (
            np.array(row["R"].split(), float).reshape(3, 3),
            np.array(row["t"].split(), float),
        )
        for row in rows
    }


def upright_rotations(count: int = 2000) -> ndarray:
    """An object whose z points up, seen from any side and from above, by a camera held level."""
    low, high = (-30, 90, -180), (30, 180, 180)  # roll, pitch and azimuth, in degrees
    angles = np.random.default_rng(0).uniform(low, high, (count, 3))
    return Rotation.from_euler("ZXZ", angles, degrees=True).as_matrix()
