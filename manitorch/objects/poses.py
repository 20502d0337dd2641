"""The poses that users see, and converting them to and from those of a virtual camera."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.geometry import quaternions
from manitorch.geometry.cameras import compose, rotate, rotations_toward
from manitorch.objects.crops import Cameras

_MAX_SINE = 0.9  # of the angle from a virtual camera's axis to the edge of a bounding sphere


@dataclass(frozen=True)
class Poses:
    """The poses of ``N`` objects in one photograph.

    A vertex ``v``, in its mesh's own coordinates and units, lies at ``rotation @ v + translation``
    in OpenCV's camera frame: x points right, y down and z into the scene.

    Attributes:
        rotation: ``(N, 3, 3)``.
        translation: ``(N, 3)``.
        score: ``(N,)``, from 0 to 1: how well the view explains the mask and the picture within it.
        label: ``(N,)`` positions in ``estimator.class_names``.
    """

    rotation: Tensor
    translation: Tensor
    score: Tensor
    label: Tensor

    def __len__(self) -> int:
        return len(self.rotation)


class Spheres(NamedTuple):
    """Bounding spheres, in the meshes' own coordinates and units."""

    centres: Tensor  # (N, 3)
    radii: Tensor  # (N,)

    def of(self, labels: Tensor) -> "Spheres":
        return Spheres(self.centres[labels], self.radii[labels])


def from_params(params: Tensor, cameras: Cameras, spheres: Spheres) -> tuple[Tensor, Tensor]:
    """Rotations and translations, from ``(N, 6)`` parameters of ``rigid_poses``."""
    half_widths, to_real = cameras.half_widths[:, None], cameras.rotations.mT
    depths = spheres.radii[:, None] / (params[:, 5:] * half_widths)
    centres = depths * F.pad(params[:, 3:5] * half_widths, (0, 1), value=1)
    rotations = compose(to_real, quaternions.to_matrices(quaternions.from_vectors(params[:, :3])))
    return rotations, rotate(to_real, centres) - rotate(rotations, spheres.centres)


def to_params(poses: Poses, cameras: Cameras, spheres: Spheres) -> Tensor:
    """The inverse of ``from_params``."""
    centres = rotate(cameras.rotations, centres_in_camera(poses, spheres))
    placements = torch.cat([centres[:, :2], spheres.radii[:, None]], dim=1)
    depths = centres[:, 2:].maximum(1e-3 * spheres.radii[:, None])
    rotations = quaternions.from_matrices(compose(cameras.rotations, poses.rotation))
    vectors = quaternions.to_vectors(rotations.where(rotations[:, :1] > 0, -rotations))
    return torch.cat([vectors, placements / (depths * cameras.half_widths[:, None])], dim=1)


def centres_in_camera(poses: Poses, spheres: Spheres) -> Tensor:
    """The ``(N, 3)`` centres of the spheres in the real camera's frame."""
    return poses.translation + rotate(poses.rotation, spheres.centres)


def cameras_around(poses: Poses, spheres: Spheres, margin: float) -> Cameras:
    """The cameras that see each bounding sphere, with a field of view ``margin`` times as wide."""
    centres = centres_in_camera(poses, spheres)
    sines = (spheres.radii / centres.norm(dim=1)).clamp_max(_MAX_SINE)
    return Cameras(rotations_toward(centres), margin * sines.asin().tan())
