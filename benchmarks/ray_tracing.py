"""Pictures of meshes at known poses, by a renderer that shares nothing with the package's.

OpenCV gives the rays, and Embree intersects them. Shading has a side light, shadows and a gamma.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import trimesh
from numpy import ndarray
from trimesh.ray.ray_pyembree import RayMeshIntersector

_GAMMA = 2.2
_AMBIENT = 0.25
_BACKGROUND = 0.1
_LIGHT_RADIUS = 0.25  # radians, roughly; it softens the shadows


class Placed(NamedTuple):
    """A mesh whose vertex ``v`` lies at ``rotation @ v + translation`` in the camera's frame."""

    mesh: trimesh.Trimesh
    rotation: ndarray
    translation: ndarray

    def points(self) -> ndarray:
        return self.mesh.vertices @ self.rotation.T + self.translation


def photograph(
    objects: Sequence[Placed],
    intrinsics: ndarray,
    size: tuple[int, int],
    light: Sequence[float] = (-0.5, -0.7, -0.5),
    oversampling: int = 2,
) -> tuple[ndarray, ndarray]:
    """A ``(3, H, W)`` image from 0 to 1, and the ``(N, H, W)`` mask of each object's visible part.

    ``light`` points toward the lamp.
    """
    bodies = [trimesh.Trimesh(one.points(), one.mesh.faces, process=False) for one in objects]
    scene = trimesh.util.concatenate(bodies)
    tracer = RayMeshIntersector(scene)
    rays = _rays(intrinsics, size, oversampling)
    faces = tracer.intersects_first(np.zeros_like(rays), rays)
    is_hit = faces >= 0

    hits, directions = faces[is_hit], rays[is_hit]
    normals = scene.face_normals[hits]
    normals = normals * -np.sign((normals * directions).sum(1, keepdims=True))
    depths = (scene.triangles[hits, 0] * normals).sum(1) / (directions * normals).sum(1)
    points = directions * depths[:, None]
    corner_colors = np.concatenate([_corner_colors(one.mesh) for one in objects])
    barycentric = trimesh.triangles.points_to_barycentric(scene.triangles[hits], points)
    colors = (barycentric[..., None] * corner_colors[hits]).sum(1).clip(0, 1)

    lamp = light / np.linalg.norm(light)
    lamp = trimesh.unitize(
        lamp + np.random.default_rng(0).normal(0, _LIGHT_RADIUS / 3, points.shape)
    )
    is_lit = tracer.intersects_first(points + 1e-4 * scene.scale * normals, lamp) < 0
    shading = _AMBIENT * (1 + normals @ lamp.mean(0) / 3)
    shading += (1 - _AMBIENT) * is_lit * (normals * lamp).sum(1).clip(0)
    radiance = np.full(rays.shape, _BACKGROUND)
    radiance[is_hit] = colors**_GAMMA * shading[:, None]

    def pooled(samples: ndarray) -> ndarray:
        return samples.reshape(-1, size[0], oversampling, size[1], oversampling).mean((2, 4))

    ends = np.cumsum([len(body.faces) for body in bodies])
    owners = np.where(is_hit, ends.searchsorted(faces, side="right"), -1)
    masks = pooled(owners == np.arange(len(objects))[:, None])
    # An even count of samples would tie on the border, so the image's checkerboard breaks ties.
    masks = masks + (np.indices(size).sum(0) % 2 - 0.5) / (2 * oversampling**2) > 0.5
    return (pooled(radiance.T) ** (1 / _GAMMA)).clip(0, 1).astype(np.float32), masks


def _rays(intrinsics: ndarray, size: tuple[int, int], oversampling: int) -> ndarray:
    rows, columns = ((np.arange(n * oversampling) + 0.5) / oversampling - 0.5 for n in size)
    pixels = np.stack(np.meshgrid(columns, rows), axis=2).reshape(-1, 1, 2)
    normalized = cv2.undistortPoints(pixels, np.asarray(intrinsics, float), None)[:, 0]
    return trimesh.unitize(np.column_stack([normalized, np.ones(len(normalized))]))


def _corner_colors(mesh: trimesh.Trimesh) -> ndarray:
    if mesh.visual.kind == "vertex":
        return mesh.visual.vertex_colors[mesh.faces, :3] / 255
    if mesh.visual.kind == "face":
        return mesh.visual.face_colors[:, None, :3].repeat(3, 1) / 255
    return np.full((len(mesh.faces), 3, 3), 0.8)


def box_of(mask: ndarray) -> list[int]:
    """The left, top, right and bottom of a mask."""
    left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
    return [left, top, left + width, top + height]
