"""``Detections.covariance`` against the scatter of poses over seeded noise."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import manitorch as mt
from benchmarks import composed
from manitorch.core import devices
from manitorch.geometry.warps import Similarity, transform_points, translation
from manitorch.scenes.plan import make_plan
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Pyramid
from manitorch.scenes.rectified.ranges import PoseRanges
from manitorch.scenes.rectified.uncertainty import field_jacobians
from tests.helpers import assert_close, placed

SIDE, CELL = 40, 64  # of a pattern, and of the square that each copy has in a scene
RANGES = {"angle": (0.3, 0.9), "scale": (0.9, 1.15)}
SEARCHES = {
    "plain": {},
    "tilt": {"tilt": 0.5},
    "edges": {"features": "edges"},
    "tilt and edges": {"tilt": 0.5, "features": "edges"},
}
each_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)


def waves(seed=0, channels=1):
    """A random texture as a function of x and y, so that no copy is interpolated."""
    rng = np.random.default_rng(seed)
    frequencies = rng.normal(0, [0.4, 0.25], (24, 2))
    phases = rng.uniform(0, math.tau, (channels, 1, 1, 24))
    return lambda x, y: np.sin(np.stack([x, y], -1) @ frequencies.T + phases).sum(-1) / 12**0.5


def ring(x, y):
    return np.exp(-((np.hypot(x, y) - 12) ** 2) / 18)[None]


def stripe(x, y):
    return np.exp(-((x + y) ** 2) / 36)[None]


def rendered(shape, side=SIDE, x=0, y=0, angle=0, scale=1):
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    points = (columns - x + 1j * (rows - y)) * np.exp(1j * angle) / scale
    return shape(points.real, points.imag)


def copies(shape, noise, count=8, noise_blur=0):
    """A scene of ``count ** 2`` noisy copies, and the x, y, angle and scale of each."""
    rng = np.random.default_rng(1)
    poses = rng.uniform([-2, -2, 0.5, 0.97], [2, 2, 0.7, 1.07], (count, count, 4))
    scene = np.block([[rendered(shape, CELL, *pose) for pose in row] for row in poses])
    poses[..., :2] += CELL * np.indices((count, count)).T + (CELL - 1) / 2
    values = ndimage.gaussian_filter(rng.normal(size=scene.shape), (0, noise_blur, noise_blur))
    return scene + noise * values / values.std(), poses.reshape(-1, 4)


def covariances(found):
    return found.covariance.cpu().double().numpy()


def assert_calibrated(found, poses):
    """Each parameter scatters as predicted, and the ellipses hold the true positions."""
    assert len(found) == len(poses)
    estimates, predicted = composed.poses_of(found), covariances(found)
    nearest = np.linalg.norm(estimates[:, None, :2] - poses[:, :2], axis=2).argmin(1)
    errors = estimates - poses[nearest]
    ratios = np.sqrt((errors**2 / predicted.diagonal(axis1=1, axis2=2)).mean(0))
    assert ((ratios > 0.6) & (ratios < 1.4)).all(), ratios
    distances = errors[:, None, :2] @ np.linalg.solve(predicted[:, :2, :2], errors[:, :2, None])
    assert (distances <= stats.chi2.ppf(0.95, 2)).mean() >= 0.85


@each_search
@pytest.mark.parametrize(("noise", "noise_blur"), [(0.3, 0), (0.15, 1)], ids=["white", "blurred"])
def test_poses_scatter_as_predicted(search, noise, noise_blur):
    scene, poses = copies(waves(), noise, noise_blur=noise_blur)
    locator = placed(mt.Locator(rendered(waves()), **RANGES, **search))
    assert_calibrated(locator.find(scene, min_score=0.65, max_count=len(poses)), poses)


@each_search
def test_a_coloured_part_beside_its_centre_scatters_as_predicted(search):
    shape = waves(2, channels=3)
    scene, poses = copies(shape, 0.3)
    scene += np.array([50, 0, -9])[:, None, None]
    mask = np.indices((SIDE, SIDE)).sum(0) > 0.8 * SIDE
    locator = placed(mt.Locator(rendered(shape), mask=mask, **RANGES, **search))
    assert_calibrated(locator.find(scene, min_score=0.65, max_count=len(poses)), poses)


@each_search
def test_each_pattern_gives_its_own_covariance(search):
    shapes = [waves(0), waves(3)]
    scene = np.concatenate([copies(shape, 0.2, 1)[0] for shape in shapes], axis=2)
    patterns = [rendered(waves(4)), rendered(shapes[0]), rendered(shapes[1], 30)]
    found = placed(mt.Locator(patterns, **RANGES, **search)).find(scene, max_count=2)
    assert sorted(found.label.tolist()) == [1, 2]
    for label, covariance in zip(found.label, found.covariance, strict=True):
        alone = placed(mt.Locator(patterns[label], **RANGES, **search)).find(scene, max_count=1)
        assert_close(covariance.diagonal() / alone.covariance[0].diagonal(), [1.0] * 4, 0.1)


@each_search
@pytest.mark.parametrize("fixed", [["angle"], ["scale"], ["angle", "scale"]])
def test_an_exact_copy_has_small_variances_and_fixed_parameters_have_none(search, fixed):
    ranges = {"angle": (-0.2, 0.2), "scale": (0.9, 1.1)} | dict.fromkeys(fixed)
    locator = placed(mt.Locator(rendered(waves()), **ranges, **search))
    scene = rendered(waves(), CELL)
    covariance = covariances(locator.find(scene))[0]
    is_free = np.array([name not in fixed for name in ("x", "y", "angle", "scale")])
    assert (covariance == covariance.T).all()
    assert not covariance[~is_free].any()
    variances = np.linalg.eigvalsh(covariance[is_free][:, is_free])
    assert variances.min() > 0
    assert variances.max() < 0.1**2
    assert locator.find(0 * scene).covariance.shape == (0, 4, 4)


@each_search
def test_a_ring_has_a_position_but_no_angle(search):
    pattern = rendered(ring) + np.random.default_rng(0).normal(0, 0.005, (SIDE, SIDE))
    locator = placed(mt.Locator(pattern, scale=RANGES["scale"], **search))
    found = locator.find(copies(ring, 0.02, 2)[0])
    deviations = found.covariance.diagonal(dim1=1, dim2=2).sqrt().cpu()
    assert len(found) == 4
    assert (deviations[:, :2] < 0.5).all()
    assert ((deviations[:, 2] > 1) & (deviations[:, 2] < 10)).all()


@each_search
def test_a_stripe_has_a_position_only_across_itself(search):
    locator = placed(mt.Locator(rendered(stripe), angle=None, **search))
    found = locator.find(rendered(stripe, CELL, 0.3), max_count=1, region=(22, 22, 41, 41))
    variances, axes = torch.linalg.eigh(found.covariance[0, :2, :2].cpu())
    assert 0 < variances[0] < 0.2**2
    assert 10**2 < variances[1] < 100**2
    assert_close((axes[0, 0] / axes[1, 0]).item(), 1.0, 0.02)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
@pytest.mark.parametrize("shape", [waves(2, channels=3), ring, stripe])
def test_the_kernel_gives_the_references_covariances(shape, dtype, monkeypatch):
    pattern, mask = torch.tensor(rendered(shape)).float(), torch.ones(SIDE, SIDE, dtype=torch.bool)
    plan = make_plan(pattern, mask, PoseSpace.of(**RANGES))
    scene, poses = copies(shape, 0.05, count=3)
    scene[:, :CELL, :CELL] *= -1  # a window that the pattern does not fit
    scene = Pyramid(torch.tensor(128 + 30 * scene).to(dtype))
    warp = Similarity(["shift_x", "shift_y", "angle", "scale"])
    matrices = warp.matrices(torch.tensor(poses).float()) @ translation(plan.pivot)

    found = plan.uncertainty.covariances(scene, matrices)
    monkeypatch.setattr(devices, "_HOSTS", ())
    expected = plan.uncertainty.covariances(scene, matrices)
    deviations = expected.diagonal(dim1=1, dim2=2).sqrt()
    units = deviations[:, None] * deviations[..., None]
    assert_close(found / units, expected / units, 0.005)


def test_the_derivatives_under_tilt_are_those_of_the_listed_fields():
    pose = torch.tensor([[[0.8, 0.5, 90], [-0.3, 0.6, 40], [0.002, -0.001, 1]]]).double()
    motions = torch.eye(9).double().view(9, 3, 3)
    centre = torch.tensor([[7.0], [-4], [1]]).double()
    ranges = PoseRanges((-1, 1), (0.5, 2), tilt=1)

    def fields(steps):
        moved = pose + pose @ torch.tensordot(steps, motions, 1)
        position = transform_points(moved, centre[:2]).flatten()
        return torch.cat([position, *ranges.angles_and_scales(moved / moved[:, 2, 2])])

    differences = [(fields(step) - fields(-step)) / 2e-7 for step in 1e-7 * motions.flatten(1)]
    assert_close(field_jacobians(pose, motions, centre)[0], torch.stack(differences, 1), 1e-5)
