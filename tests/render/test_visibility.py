from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import manitorch as mt
from benchmarks.poses import agreement
from manitorch.core import chunking
from manitorch.core.limits import MAX_MESH_ELEMENTS
from manitorch.geometry.orientation import matrices_and_axes
from manitorch.render import visibility
from manitorch.render.visibility import visible_faces
from tests.helpers import PLACE, assert_close, placed, seeded, toy_mesh


def brute_force(points, faces, side):
    """Solve for each sample's barycentric coordinates in every face."""
    index = np.full((side, side), len(faces))
    depth = np.full((side, side), np.inf)
    rows, columns = np.mgrid[:side, :side]
    samples = np.stack([columns, rows, np.ones_like(rows)]).reshape(3, -1)
    for face, corners in enumerate(faces):
        weights = np.linalg.solve(np.vstack([points[:2, corners], np.ones(3)]), samples)
        face_depth = np.where(weights.min(0) >= 0, points[2, corners] @ weights, np.inf)
        face_depth = face_depth.reshape(side, side)
        index[face_depth < depth] = face
        depth = np.minimum(depth, face_depth)
    return index, depth


@pytest.mark.parametrize("seed", range(3))
def test_random_triangles_equal_brute_force(backend, seed, monkeypatch):
    monkeypatch.setattr(chunking, "chunk_rows", lambda *_: 333)
    points = torch.rand(2, 3, 45, generator=seeded(seed)) * 30
    points[:, :2] -= 4
    faces = torch.arange(45).view(15, 3)
    found = visible_faces(
        (points + 0.1).to(PLACE["device"]), faces.to(PLACE["device"]), 21, backend
    )
    for view in range(2):
        index, depth = brute_force((points[view] + 0.1).double().numpy(), faces.numpy(), 21)
        assert_close(found[0][view], index)
        assert_close(found[1][view], depth, 2e-3)


@pytest.mark.parametrize("side", [1, 7, 40])
def test_the_kernel_equals_torch_bit_for_bit_on_faces_of_every_size(side):
    count, generator = 2500, seeded()  # more than are sorted together
    centres = torch.rand(2, 3, count, 1, generator=generator) * (side + 4) - 2
    sizes = 12 * torch.rand(count, 1, generator=generator) ** 6
    points = (centres + sizes * torch.randn(2, 3, count, 3, generator=generator)).flatten(2).float()
    points[1] = points[1].round()  # ties, faces without area, and edges through samples
    points[:, 2] += 100
    faces = torch.arange(3 * count).view(count, 3)
    found, expected = (visible_faces(points, faces, side, b) for b in ("numba", "torch"))
    assert (expected[0] < count).float().mean() > 0.9
    assert torch.equal(found[0], expected[0])
    assert torch.equal(found[1], expected[1])


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_shared_edge_has_no_crack_and_goes_to_the_lower_index(backend):
    points = torch.tensor([[[0.0, 8, 8, 0], [0, 0, 8, 8], [1, 1, 1, 1]]], device=PLACE["device"])
    faces = torch.tensor([[0, 1, 2], [0, 3, 2]], device=PLACE["device"])
    assert_close(visible_faces(points, faces, 9, backend)[0][0], np.tri(9, k=-1))


def test_back_ends_agree_on_real_meshes(backend, data):
    fractions = []
    for name in ("airplane", "bottle", "car", "human", "table"):
        path = min(data.glob(f"psb8/{name}/*.off"), key=lambda path: path.stat().st_size)
        manifold = placed(mt.ObjectManifold(path, align="pca"))
        rotations = matrices_and_axes(manifold.domain, manifold.domain.sample(3, seeded()))[0]
        points = manifold._renderer.screen_points(manifold.vertices, rotations)
        other = "torch" if backend != "torch" else "auto"
        found, reference = (visible_faces(points, manifold.faces, 94, b) for b in (backend, other))
        fractions.append(agreement(manifold, found, reference)[1])
    assert np.mean(fractions) >= 0.999


@pytest.mark.parametrize("faces", [1, 20_480, 10**6, MAX_MESH_ELEMENTS])
@pytest.mark.parametrize("side", [10, 94, 257, 2048])
def test_a_call_of_pytorch3d_stays_within_32_bit_indices(faces, side):
    views, bin_size = visibility.pytorch3d_call_size(faces, side)
    bins = -(-side // bin_size)
    assert 1 <= views <= 32
    assert bins < 22  # pytorch3d's limit
    assert views * faces * max(bins**2, 9) < 2**31


def test_pytorch3d_is_called_in_parts_that_join_up(monkeypatch):
    pytest.importorskip("pytorch3d", reason="runs in make test-pytorch3d")
    meshes, rasterize = visibility.import_pytorch3d()
    sizes = []

    def counting(batch, *arguments, **options):
        sizes.append(len(batch))
        return rasterize(batch, *arguments, **options)

    monkeypatch.setattr(visibility, "import_pytorch3d", lambda: (meshes, counting))
    points = (torch.rand(70, 3, 9, generator=seeded()) * 12 + 0.1).to(PLACE["device"])
    faces = torch.arange(9, device=PLACE["device"]).view(3, 3)
    found, expected = (visible_faces(points, faces, 12, b) for b in ("pytorch3d", "torch"))
    assert sizes == [32, 32, 6]
    assert (found[0] == expected[0]).float().mean() > 0.999


class Views(torch.utils.data.Dataset):
    def __init__(self):
        self.manifold = mt.ObjectManifold(toy_mesh(), backend="numba")

    def __len__(self):
        return 4

    def __getitem__(self, seed):
        return self.manifold(self.manifold.domain.sample(40, seeded(seed)))


def test_the_kernel_is_safe_in_threads_and_in_loader_workers():
    views = Views()
    expected = torch.stack([views[seed] for seed in range(4)])
    with ThreadPoolExecutor(4) as pool:
        assert_close(torch.stack(list(pool.map(views.__getitem__, range(4)))), expected)
    loader = DataLoader(
        views, batch_size=2, num_workers=2, timeout=120, multiprocessing_context="fork"
    )
    assert_close(torch.cat(list(loader)), expected)
