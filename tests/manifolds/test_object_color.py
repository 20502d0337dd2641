import pickle

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

import manitorch as mt
from manitorch.bank.records import from_record, to_record
from manitorch.cli.main import main
from manitorch.render import colored_mesh
from tests.bank.test_file import version_of
from tests.helpers import PLACE, array, assert_close, object_manifold, placed, seeded, toy_mesh
from tests.io.test_mesh_colors import PICTURE, PICTURE_COLORS, textured_obj
from tests.manifolds.test_object import raw, shade


def painted_boxes():
    mesh = toy_mesh()
    mesh.visual.face_colors = np.random.default_rng(0).integers(30, 256, (len(mesh.faces), 3))
    return mesh


def painted_ball(subdivisions=2):
    """Its colour is its position, so only the colour shows how it is rotated."""
    ball = trimesh.creation.icosphere(subdivisions)
    ball.visual.vertex_colors = np.uint8(127.5 * (ball.vertices + 1))
    return ball


def colored(**options):
    return object_manifold(**{"mesh": painted_boxes(), "color": True, **options})


def test_a_texture_is_seen_upright_and_shaded(tmp_path, backend):
    mesh = mt.load_mesh(textured_obj(tmp_path))
    views = raw(mesh, size=(28, 32), color=True, backend=backend)([[0, 0, 0], [0.4, 0, 0]])
    assert views.shape == (2, 3, 28, 32)
    quadrants = array(views)[:, :, [9, 9, 18, 18], [11, 20, 11, 20]].swapaxes(1, 2)
    assert_close(quadrants[0], PICTURE_COLORS, 0.01)
    assert_close(quadrants[1], shade(np.cos(0.4)) * np.array(PICTURE_COLORS), 0.01)


def test_each_side_of_a_cube_keeps_its_color():
    cube = trimesh.creation.box()
    cube.visual.face_colors = np.uint8(255 * np.abs(cube.face_normals).round())
    manifold = raw(cube, color=True)
    params = manifold.domain.sample(4, seeded())
    facing = Rotation.from_euler("xyz", array(params)).as_matrix()[:, 2]
    expected = np.abs(facing) * shade(facing) * 4 * 23**2 / 3
    assert_close(manifold(params).sum((2, 3)), expected, 5)


@pytest.mark.parametrize("max_faces", [600, 10**6], ids=["simplified", "split"])
def test_vertex_colors_rotate_with_the_surface(monkeypatch, max_faces):
    monkeypatch.setattr(colored_mesh, "_MAX_FACES_PER_SAMPLE", 0)
    monkeypatch.setattr(colored_mesh, "_MIN_SIMPLIFIED_FACES", max_faces)
    manifold = raw(painted_ball(3), size=(24, 24), color=True)
    assert manifold.vertices.norm(dim=1).max() < 1 + 1e-6
    rows, columns = (np.mgrid[:24, :24] - 11.5) / 10
    inner = np.hypot(rows, columns) < 0.7
    x, y = columns[inner], -rows[inner]
    points = np.stack([x, y, np.sqrt(1 - x**2 - y**2)], 1)
    angles = [0.5, -0.7, 0.3]
    colors = (Rotation.from_euler("xyz", angles).inv().apply(points) + 1) / 2
    assert_close(array(manifold([angles])[0])[:, inner].T, colors * shade(points[:, 2:]), 0.04)


@pytest.mark.parametrize("options", [{}, {"align": "pca", "camera_distance": 2}])
def test_color_views_lie_exactly_on_the_grey_ones(options):
    mesh = toy_mesh().apply_transform(trimesh.transformations.euler_matrix(0.5, 1, 2))
    mesh.apply_scale(1e3).apply_translation([1e4, 0, 5])
    grey = raw(mesh, size=(24, 24), **options)
    params = grey.domain.sample(3, seeded())
    white = raw(mesh, size=(24, 24), color=True, **options)
    assert (white(params) - grey(params)[:, None]).abs().mean() < 1e-5
    assert (white.jacobian(params) - grey.jacobian(params)[:, :, None]).abs().mean() < 1e-3
    ramp = np.linspace(0, 255, len(mesh.vertices))
    mesh.visual.vertex_colors = np.uint8([np.full_like(ramp, 255), ramp, 0 * ramp]).T
    split = raw(mesh, size=(24, 24), color=True, **options)
    assert len(split.faces) > 10 * len(grey.faces)
    assert (split(params)[:, 0] - grey(params)).abs().mean() < 1e-4


# A smooth outline seems to move with the last sample inside it, so the ball's is left out.
@pytest.mark.parametrize(
    ("mesh", "mask"),
    [(painted_boxes(), None), (painted_ball(), np.hypot(*np.mgrid[:24, :24] - 11.5) < 8)],
    ids=["boxes", "ball"],
)
@pytest.mark.parametrize("distance", [None, 2])
def test_the_jacobian_matches_finite_differences_in_every_channel(mesh, mask, distance):
    manifold = colored(mesh=mesh, mask=mask, camera_distance=distance, oversampling=4)
    params = manifold.domain.sample(8, seeded())
    steps = 0.04 * torch.eye(3).to(params)
    changes = torch.stack([manifold(params + s) - manifold(params - s) for s in steps], 1) / 0.08
    jacobian = manifold.jacobian(params)
    pixels = (0, 3, 4)
    products = (changes * jacobian).sum(pixels)
    assert_close(products / jacobian.square().sum(pixels), 1, 0.15)
    assert_close(products / changes.square().sum(pixels), 1, 0.15)
    leaf = params.clone().requires_grad_()
    (gradient,) = torch.autograd.grad((manifold(leaf) * changes[:, 0]).sum(), leaf)
    assert_close(gradient, (jacobian * changes[:, :1]).sum((2, 3, 4)), 1e-3)


def test_color_shows_the_pose_of_a_ball():
    ball = colored(mesh=painted_ball(1), size=(12, 12))
    truth = 0.8 * ball.domain.sample(2, seeded())
    assert_close(mt.project(ball, ball(truth)).params, truth, 0.05)


@pytest.mark.parametrize(
    "options",
    [{}, {"features": "edges"}, {"normalize": "zncc", "mask": torch.arange(24) > 2}],
    ids=["plain", "edges", "masked"],
)
def test_a_color_bank_needs_version_6_and_comes_back_whole(tmp_path, options):
    manifold = colored(**options)
    manifold.check()
    bank = mt.discretize(manifold, 3, method="random")
    bank.save(tmp_path / "bank")
    assert version_of(tmp_path / "bank") == 6
    loaded = mt.Bank.load(tmp_path / "bank", device=PLACE["device"])
    assert_close(loaded.manifolds[0](bank.params), manifold(bank.params), 1e-6)
    assert loaded.match(manifold(bank.params), refine=True).index.tolist() == [0, 1, 2]
    assert len(mt.Bank.load(tmp_path / "bank", manifold, device=PLACE["device"])) == 3


def test_saved_face_colors_are_checked():
    record, tensors = to_record(colored().cpu())
    colors = tensors["face_colors"]
    for damaged in (colors[1:], 255 * colors, colors * torch.nan):
        with pytest.raises(ValueError, match="face_colors"):
            from_record(record, tensors | {"face_colors": damaged}, torch.zeros(1, 3, 24, 24))


def test_classes_that_differ_only_in_color_are_learned_and_plotted():
    manifolds = {}
    for name, color in {"red": [200, 60, 60], "blue": [60, 60, 200]}.items():
        mesh = toy_mesh()
        mesh.visual.face_colors = color
        manifolds[name] = colored(mesh=mesh, size=(12, 12), angle_x=None, angle_y=None)
    signals = torch.cat([m(m.domain.sample(6, seeded())) for m in manifolds.values()])
    labels = [0] * 6 + [1] * 6
    bank = mt.learn(manifolds, 2, signals=signals, labels=labels)
    assert bank.predict(signals).tolist() == labels
    assert mt.plot.templates(bank).axes[0].images[0].get_array().shape[-1] == 3


def test_the_command_line_matches_a_mesh_in_color(tmp_path, capsys):
    paths = [tmp_path / "red.ply", tmp_path / "blue.ply"]
    for path, color in zip(paths, ([200, 60, 60], [60, 60, 200]), strict=True):
        trimesh.Trimesh(toy_mesh().vertices, toy_mesh().faces, face_colors=color).export(path)
    manifolds = {path.stem.upper(): colored(mesh=path) for path in paths}
    mt.discretize(manifolds, 8, method="grid").save(tmp_path / "bank.safetensors")
    main(["match", str(tmp_path / "bank.safetensors"), str(paths[1])])
    assert "BLUE" in capsys.readouterr().out


def test_a_second_device_gives_the_same_views(simulated):
    manifold = mt.ObjectManifold(painted_boxes(), (16, 16), color=True)
    params = torch.tensor([[0.3, -0.5, 0.1]])
    expected = manifold.linearize(params)
    mesh = tuple(torch.tensor(a).to(simulated.DEVICE) for a in (np.eye(3, dtype="f4"), [[0, 1, 2]]))
    moved = manifold.to(simulated.DEVICE)
    assert mt.ObjectManifold(mesh, color=True).face_colors.device == moved.device
    for found, truth in zip(moved.linearize(params.to(moved.device)), expected, strict=True):
        assert_close(found, truth, 1e-3)


def test_large_views_get_a_bounded_number_of_faces(monkeypatch):
    monkeypatch.setattr(colored_mesh, "_MAX_SPLIT_FACES", 5000)
    rod = trimesh.creation.cylinder(0.5, 2, sections=64)
    rod.visual = trimesh.visual.TextureVisuals(rod.vertices[:, 1:], image=Image.fromarray(PICTURE))
    for mesh in (rod, painted_ball(1)):
        assert 1000 < len(placed(mt.ObjectManifold(mesh, (64, 64), color=True)).faces) < 15_000


def test_grey_manifolds_keep_their_state_and_their_old_pickles(tmp_path):
    grey = mt.ObjectManifold(textured_obj(tmp_path, picture=b"damaged"))
    assert "face_colors" not in grey.state_dict()
    expected = grey([[0.1, 0.2, 0.3]])
    del grey._buffers["face_colors"]
    old = pickle.loads(pickle.dumps(grey))
    assert torch.equal(old([[0.1, 0.2, 0.3]]), expected)
    assert not old.color


def test_color_is_a_flag():
    with pytest.raises(TypeError, match="color must be True or False"):
        object_manifold(color="red")
