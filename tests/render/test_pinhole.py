"""Views through a pinhole camera, against a ray tracer and finite differences."""

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

from benchmarks import ray_tracing
from manitorch.manifolds.pinhole import PinholeManifold, rigid_poses, views_at
from manitorch.render import pinhole
from manitorch.render.colored_mesh import ColoredMesh
from tests.helpers import array, assert_close, placed, toy_mesh

MESHES = [toy_mesh().apply_scale(0.5), trimesh.creation.icosphere(2)]
PARAMS = torch.tensor([[0.4, -0.9, 0.3, 0.1, -0.2, 0.7], [1.0, 0.2, 2.0, -0.2, 0.1, 0.5]])
HALF_WIDTH, SIDE = 0.5, 48


def mesh_set(backend="auto"):
    parts = [(torch.tensor(m.vertices).float(), torch.tensor(m.faces)) for m in MESHES]
    meshes = [ColoredMesh(points, faces, torch.full(faces.shape, 0.5)) for points, faces in parts]
    return placed(pinhole.MeshSet(meshes, backend))


def views(params):
    params = placed(params)
    labels = torch.arange(2, device=params.device)
    return views_at(params, labels, params.new_full((2,), HALF_WIDTH))


def test_one_batch_shows_different_meshes_as_a_ray_tracer_does(backend):
    planes = array(mesh_set(backend)(views(PARAMS), SIDE))
    focal, centre = SIDE / 2 / HALF_WIDTH, (SIDE - 1) / 2
    camera = np.array([[focal, 0, centre], [0, focal, centre], [0, 0, 1]])
    for mesh, view, (*vector, x, y, scale) in zip(MESHES, planes, array(PARAMS), strict=True):
        translation = np.array([x, y, 1 / HALF_WIDTH]) / scale
        truth = ray_tracing.Placed(mesh, Rotation.from_rotvec(vector).as_matrix(), translation)
        (mask,) = ray_tracing.photograph([truth], camera, (SIDE, SIDE), oversampling=1)[1]
        assert (view[0] != mask).sum() <= 1
        assert_close(view[pinhole.COLORS], np.tile(view[0] / 2, (3, 1, 1)))
        assert_close(np.linalg.norm(view[pinhole.NORMALS], axis=0), view[0])
    assert planes[1, 3][mask].mean() < -0.5  # the ball's normals face the camera


def test_the_kernel_projects_as_torch_does_even_behind_the_camera():
    params = PARAMS.clone()
    params[0, 5] = 6
    (index, depth), (expected_index, expected_depth) = (
        mesh_set(backend).rasterize(views(params), SIDE) for backend in ("auto", "torch")
    )
    is_same = index == expected_index
    assert (~is_same).sum() <= 2
    assert depth.isfinite().flatten(1).any(1).all()
    assert_close(depth[is_same], expected_depth[is_same], 1e-2)


def test_image_motion_is_that_of_projected_surface_points():
    given = views(PARAMS)
    depth = mesh_set()(given, SIDE)[:, pinhole.DEPTH][:, 0]
    motions = np.stack([array(along) for along in pinhole.image_motion(given, depth)], axis=-1)
    pixels = array(pinhole.image_coordinates(SIDE, depth))
    image = np.stack([*np.meshgrid(pixels, pixels), array(depth[0])], axis=-1)
    params, domain = PARAMS[:1].double(), rigid_poses().double()
    # The surface point of each pixel, in the mesh's frame.
    scaled = image / (1 - HALF_WIDTH * image[..., 2:]) - [*array(params[0, 3:5]), 0]
    points = scaled / float(params[0, 5]) @ array(given.rotations[0])

    def project(step):
        *vector, x, y, scale = array(domain.apply_step(params, step[None])[0])
        moved = scale * points @ Rotation.from_rotvec(vector).as_matrix().T + [x, y, 0]
        return moved[..., :2] / (1 + HALF_WIDTH * moved[..., 2:]) * SIDE / 2

    for axis, step in enumerate(1e-5 * torch.eye(6).double()):
        assert_close(motions[0, axis], (project(step) - project(-step)) / 2e-5, 1e-3)


def test_the_manifold_gives_its_meshs_views_and_no_false_derivative():
    manifold = PinholeManifold(mesh_set(), 1, SIDE, HALF_WIDTH)
    assert_close(manifold(PARAMS[1:]), mesh_set()(views(PARAMS), SIDE)[1:])
    with pytest.raises(TypeError, match="no derivative"):
        manifold.jacobian(PARAMS)
