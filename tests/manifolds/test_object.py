import itertools
import math
import sys

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks.poses import PLATE, gradient_cosines
from manitorch.render.views import AMBIENT
from tests.helpers import array, assert_close, object_manifold, placed, randn, seeded, toy_mesh

RADIUS = 23  # pixels, in a view of 50


def raw(mesh, **options):
    return placed(mt.ObjectManifold(mesh, normalize="none", **options))


def shade(facing):
    return AMBIENT + (1 - AMBIENT) * np.abs(facing)


def test_a_cube_face_on_is_a_square(backend):
    view = array(raw(trimesh.creation.box(), backend=backend)([[0, 0, 0]])[0])
    offsets = np.abs(np.arange(50) - 24.5)
    outside = np.maximum(offsets[:, None], offsets) - RADIUS / math.sqrt(3)
    assert_close(view[outside < -1.5], 1)
    assert not view[outside > 1.5].any()


def test_a_rotated_cube_gives_the_light_of_its_three_faces(backend):
    cube = raw(trimesh.creation.box(), backend=backend)
    params = cube.domain.sample(6, seeded())
    facing = Rotation.from_euler("xyz", array(params)).as_matrix()[:, 2]
    expected = (np.abs(facing) * shade(facing)).sum(1) * 4 * RADIUS**2 / 3
    assert_close(cube(params).sum((1, 2)), expected, rtol=0.005)


@pytest.mark.parametrize("distance", [None, 2.5])
def test_a_sphere_is_a_shaded_disc(backend, distance):
    sphere = raw(trimesh.creation.icosphere(4), backend=backend, camera_distance=distance)
    view = array(sphere([[0.3, -0.2, 0.5]])[0])
    radii = np.hypot(*np.mgrid[:50, :50] - 24.5) / RADIUS
    inner = radii < 0.85
    k = 1 / (distance or math.inf)
    # The ray through a screen point s meets the sphere where s^2 (1 - k z)^2 + z^2 = 1.
    s2 = radii[inner] ** 2 / (1 - k * k)
    heights = (s2 * k + np.sqrt(1 + s2 * (k * k - 1))) / (1 + s2 * k * k)
    assert_close(view[inner], shade(heights), 0.02)
    assert not view[radii > 1.07].any()


def test_angles_rotate_about_x_then_y_then_z():
    ball = trimesh.creation.icosphere(2, 0.12)
    centre = np.array([0.6, 0.3, 0.5])
    tiny_boxes = [trimesh.creation.box((1e-3,) * 3).apply_translation([s] * 3) for s in (-1, 1)]
    manifold = raw(trimesh.util.concatenate([ball.apply_translation(centre), *tiny_boxes]))
    for angles in ([0, 0, 0], [0, 0, 1], [0.5, math.pi / 2, -0.7], [2, -1, 3]):
        view = array(manifold([angles])[0])
        row, column = (np.mgrid[:50, :50] * view).sum((1, 2)) / view.sum() - 24.5
        expected = Rotation.from_euler("xyz", angles).apply(centre) * RADIUS / math.sqrt(3)
        assert_close([column, -row], expected[:2], 0.2)


@pytest.mark.parametrize("mesh", [toy_mesh(), PLATE], ids=["boxes", "plate"])
@pytest.mark.parametrize("distance", [None, 2])
def test_gradients_follow_silhouettes_and_occlusions(backend, mesh, distance):
    manifold = placed(mt.ObjectManifold(mesh, backend=backend, camera_distance=distance))
    assert gradient_cosines(manifold, 30).median() > 0.95


@pytest.mark.parametrize("distance", [None, 2])
def test_the_jacobian_has_the_right_size_and_oversampling_smooths_the_motion(distance):
    residuals = []
    for oversampling in (2, 4):
        manifold = object_manifold(camera_distance=distance, oversampling=oversampling)
        params = manifold.domain.sample(40, seeded())
        steps = 0.03 * torch.eye(3).to(params)
        changes = (
            torch.stack([manifold(params + s) - manifold(params - s) for s in steps], 1) / 0.06
        )
        jacobian = manifold.jacobian(params)
        pixels = (0, 2, 3)
        assert_close((changes * jacobian).sum(pixels) / jacobian.square().sum(pixels), 1, 0.1)
        residuals.append((changes - jacobian).norm())
    assert residuals[1] < 0.5 * residuals[0]


@pytest.mark.parametrize("fixed", range(3))
def test_the_jacobian_leaves_out_a_fixed_angle(fixed):
    varying = [axis for axis in range(3) if axis != fixed]
    params = 0.3 * randn(4, 3)
    params[:, fixed] = 0
    found = object_manifold(**{f"angle_{'xyz'[fixed]}": None}).jacobian(params[:, varying])
    assert_close(found, object_manifold().jacobian(params)[:, varying])


def test_position_scale_winding_and_junk_faces_change_nothing():
    mesh = toy_mesh()
    faces = np.concatenate([mesh.faces[::2, ::-1], mesh.faces[1::2], mesh.faces[:5], [[0, 0, 1]]])
    params = randn(4, 3)
    for scale in (1e-25, 1e25):
        vertices = (np.concatenate([mesh.vertices, [[99, 99, 99]]]) + 1e4) * scale
        assert (raw((vertices, faces))(params) - raw(mesh)(params)).abs().mean() < 1e-4


def test_pca_undoes_any_rotation_and_ignores_tessellation():
    expected = raw(toy_mesh(), align="pca")([[0.1, 0.2, 0.3]])
    for seed in range(4):
        mesh = toy_mesh().subdivide(range(seed + 1))
        rotated = Rotation.random(random_state=seed).apply(np.array(mesh.vertices))
        manifold = raw((rotated, mesh.faces), align="pca")
        assert (manifold([[0.1, 0.2, 0.3]]) - expected).abs().mean() < 1e-3
        assert np.argsort(np.ptp(array(manifold.vertices), axis=0)).tolist() == [2, 1, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_pca_never_mirrors(sign):
    corners = sign * np.array([[0.0, 0, 0], [4, 0, 0], [1, 2, 0], [0.5, 0.3, 1]])
    faces = list(itertools.combinations(range(4), 3))
    before, after = (array(raw((corners, faces), align=a).vertices) for a in (None, "pca"))
    assert np.linalg.det(before[1:] - before[0]) * np.linalg.det(after[1:] - after[0]) > 0


def test_a_range_of_two_pi_is_periodic():
    manifold = object_manifold(angle_y=(-math.pi, math.pi))
    assert manifold.domain.periodic == ("angle_y",)
    manifold.check()


def test_a_rotation_vector_gives_the_view_of_its_angles(backend):
    full = (-math.pi, math.pi)
    by_angles = raw(toy_mesh(), angle_x=full, angle_y=full, angle_z=full, backend=backend)
    by_vectors = raw(toy_mesh(), rotations=mt.Rotations(), backend=backend)
    rotations = Rotation.random(5, random_state=0)
    gaps = by_vectors(rotations.as_rotvec()) - by_angles(rotations.as_euler("xyz"))
    assert gaps.abs().mean() < 1e-4


def test_an_object_is_found_from_every_side_up_to_its_symmetry():
    group = Rotation.create_group("D2")
    brick = object_manifold(rotations=mt.Rotations(group), mesh=trimesh.creation.box((3, 2, 1)))
    brick.check()
    for manifold in (object_manifold(rotations=mt.Rotations()), brick):
        truth = Rotation.random(30, random_state=1).as_rotvec()
        found = mt.project(manifold, manifold(truth))
        angles = manifold.domain.difference(found.params, truth).norm(dim=1)
        assert ((angles < math.radians(2)) | (found.distance < 0.03)).sum() >= 28
        assert torch.equal(manifold.domain.wrap(found.params), found.params)


def test_takes_a_pytorch3d_mesh():
    structures = pytest.importorskip("pytorch3d.structures", reason="runs in make test-pytorch3d")
    vertices, faces = torch.tensor(toy_mesh().vertices).float(), torch.tensor(toy_mesh().faces)
    found = raw(structures.Meshes([vertices], [faces]))([[0.1, 0.2, 0.3]])
    assert_close(found, raw((vertices, faces))([[0.1, 0.2, 0.3]]))
    with pytest.raises(ValueError, match="batch of 2"):
        raw(structures.Meshes([vertices] * 2, [faces] * 2))


def test_a_missing_pytorch3d_points_to_the_official_one(monkeypatch):
    for name in ("pytorch3d", "pytorch3d.renderer.mesh"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="facebookresearch/pytorch3d"):
        object_manifold(backend="pytorch3d")


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        ((PLATE[0], [[0, 1, 4]]), {}, "out of range"),
        ((PLATE[0], [[0, 1, 1]]), {}, "zero area"),
        ((PLATE[0] * np.nan, PLATE[1]), {}, "NaN"),
        (trimesh.PointCloud(PLATE[0]), {}, "point cloud"),
        (3, {}, "mesh must be"),
        (PLATE, {"backend": "opengl"}, "backend"),
        (PLATE, {"rotations": mt.Rotations(), "angle_x": (0, 1)}, "not both"),
        (PLATE, {"rotations": True}, "such as Rotations"),
        (PLATE, {"align": "box"}, "align"),
        (PLATE, {"size": (4, 4)}, "size"),
        (PLATE, {"size": (10**5, 10**5)}, "size"),
        (PLATE, {"camera_distance": 0.5}, "camera_distance"),
    ],
)
def test_bad_arguments_are_named(mesh, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.ObjectManifold(mesh, **options)


@pytest.mark.slow
def test_every_psb_mesh_gives_whole_views(data):
    paths = sorted(data.glob("psb8/*/*.off"))
    assert len(paths) == 117
    corners = list(itertools.product((-math.pi / 4, math.pi / 4), repeat=3))
    for path in paths:
        views = raw(path, align="pca")([[0, 0, 0], *corners])
        assert views.isfinite().all(), path
        assert (views.sum((1, 2)) > 5).all(), path
        assert not views[:, [0, -1]].any(), path
        assert not views[:, :, [0, -1]].any(), path
