"""Makes the meshes and the ray-traced picture of ``notebooks/desk``, for the manual."""

import json
from pathlib import Path

import numpy as np
import skimage.data
import trimesh
from numpy import ndarray
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from trimesh import creation

from benchmarks import ray_tracing

_FOLDER = Path("notebooks/desk")
_SIZE = (480, 720)
_INTRINSICS = np.array([[900.0, 0, 359.5], [0, 900, 239.5], [0, 0, 1]])
# From the table's frame, whose z points up, to the camera's. Lengths are in metres.
_VIEW = Rotation.from_euler("x", 125, degrees=True).as_matrix()
_TABLE_CENTRE = np.array([0, 0.025, 0.6])
# Each object's angles about x, y and z in degrees, and its place on the table.
_PLACES = {
    "mug.ply": ((0, 0, -35), (-0.11, 0.0)),
    "carton.glb": ((0, 0, 28), (0.085, 0.085)),
    "bracket.stl": ((0, 0, 125), (0.075, -0.045)),
}


def _mug() -> trimesh.Trimesh:
    heights = np.linspace(0.004, 0.095, 14)
    wall = [(0, 0), (0.036, 0), *((0.04, z) for z in heights), (0.036, 0.095), (0.035, 0.008)]
    body = creation.revolve(np.array([*wall, (0, 0.008)]), sections=64)
    handle = creation.torus(0.028, 0.006, 40, 12)
    handle.vertices = handle.vertices[:, [0, 2, 1]] + (0.042, 0, 0.05)
    handle.update_faces(handle.triangles_center[:, 0] > 0.037)
    mesh = trimesh.util.concatenate([body, handle])
    x, y, z = mesh.triangles_center.T
    is_white = (np.hypot(x, y) < 0.039) | ((abs(z - 0.025) < 0.007) & (np.hypot(x, y) < 0.0401))
    mesh.visual.face_colors = np.where(is_white[:, None], (240, 236, 225), (45, 110, 175))
    return mesh


def _bracket() -> trimesh.Trimesh:
    upright = trimesh.transformations.rotation_matrix(np.pi / 2, (0, 1, 0))
    parts = [
        (creation.box((0.12, 0.06, 0.01)), (0, 0, 0.005)),
        (creation.box((0.012, 0.044, 0.035)), (0.045, 0, 0.027)),
        (creation.annulus(0.014, 0.025, 0.02, 48, upright), (0.045, 0, 0.06)),
        (creation.box((0.04, 0.008, 0.022)), (0.02, 0.012, 0.021)),
        (creation.annulus(0.006, 0.012, 0.02, 32), (-0.04, -0.013, 0.02)),
    ]
    return trimesh.util.concatenate([part.apply_translation(at) for part, at in parts])


def _carton() -> trimesh.Trimesh:
    """Three sides show a cat, and their opposites a cup of coffee."""
    mesh = creation.box((0.15, 0.055, 0.11))
    mesh.unmerge_vertices()
    normals = mesh.face_normals.repeat(3, 0)
    unit = mesh.vertices / mesh.extents + 0.5
    across = np.where(abs(normals[:, 0]) > 0.5, unit[:, 1], unit[:, 0])
    up = np.where(abs(normals[:, 2]) > 0.5, unit[:, 1], unit[:, 2])
    uv = np.stack([(0.01 + 0.98 * across + (normals.sum(1) > 0)) / 2, 0.01 + 0.98 * up], axis=1)
    pictures = (Image.fromarray(one) for one in (skimage.data.chelsea(), skimage.data.coffee()))
    texture = Image.fromarray(np.hstack([picture.resize((200, 150)) for picture in pictures]))
    material = trimesh.visual.material.PBRMaterial(baseColorTexture=texture)
    mesh.visual = trimesh.visual.TextureVisuals(uv=uv, material=material)
    return mesh


def _with_vertex_colors(mesh: trimesh.Trimesh) -> trimesh.Trimesh:
    """The ray tracer reads no textures."""
    if mesh.visual.kind != "texture":
        return mesh
    for _ in range(7):
        mesh = mesh.subdivide()
    colors = trimesh.visual.uv_to_color(mesh.visual.uv, mesh.visual.material.baseColorTexture)
    return trimesh.Trimesh(mesh.vertices, mesh.faces, vertex_colors=colors, process=False)


def _table(rng: np.random.Generator, side: int = 500) -> trimesh.Trimesh:
    x, y = np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2)
    grain = sum(gaussian_filter(rng.normal(size=x.shape), (s, 25 * s)) * s for s in (0.6, 2, 6))
    colors = (1 + grain.reshape(-1, 1) * 0.9) * (200, 160, 115)
    corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    faces = np.vstack(
        [corners + np.array(offsets) for offsets in ((0, 1, side), (1, side + 1, side))]
    )
    points = np.stack([x.ravel(), y.ravel(), np.zeros(side**2)], axis=1)
    return trimesh.Trimesh(points, faces, vertex_colors=colors.clip(0, 255).astype(np.uint8))


def _on_table(mesh: trimesh.Trimesh, angles: tuple, at: tuple) -> ray_tracing.Placed:
    rotation = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    height = -(mesh.vertices @ rotation[2]).min()
    translation = _VIEW @ (*at, height) + _TABLE_CENTRE
    return ray_tracing.Placed(_with_vertex_colors(mesh), _VIEW @ rotation, translation)


def _as_image(values: ndarray) -> Image.Image:
    return Image.fromarray((255 * values.clip(0, 1)).round().astype(np.uint8))


def main() -> None:
    rng, objects = np.random.default_rng(0), []
    for (name, place), mesh in zip(_PLACES.items(), (_mug(), _carton(), _bracket()), strict=True):
        mesh.export(_FOLDER / name)
        objects.append(_on_table(mesh, *place))
    table = _on_table(_table(rng), (0, 0, 12), (0, 0))
    lamp = _VIEW @ (-0.55, -0.45, 0.7)
    image, masks = ray_tracing.photograph([*objects, table], _INTRINSICS, _SIZE, lamp, 4)
    noisy = 1.1 * gaussian_filter(image, (0, 0.5, 0.5)) + rng.normal(0, 0.008, image.shape)
    _as_image(noisy.transpose(1, 2, 0)).save(_FOLDER / "desk.jpg", quality=90)
    _as_image(masks[0]).save(_FOLDER / "mug-mask.png")
    truth = {
        Path(name).stem: {
            "box": ray_tracing.box_of(mask),
            "rotation": placed.rotation.round(6).tolist(),
            "translation": placed.translation.round(6).tolist(),
        }
        for name, placed, mask in zip(_PLACES, objects, masks, strict=False)
    }
    (_FOLDER / "truth.json").write_text(json.dumps(truth) + "\n")


if __name__ == "__main__":
    main()
