"""The algorithms on rotations times a box, against known poses and SciPy."""

import contextlib
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

import manitorch as mt
from manitorch.geometry.product import ProductDomain
from tests.helpers import array, assert_close, brute_force, placed, randn, seeded

with contextlib.suppress(ImportError):  # autograd only knows devices added before its first use
    import tests.second_device  # noqa: F401

GROUP = Rotation.create_group("C2")  # a half turn about z
ROTATIONS = mt.Rotations(GROUP)
BOX = {"phase": (-math.pi, math.pi), "size": (0.5, 2)}


def render(params):
    """The z axis and the line of the x axis, both scaled by the size, and a point on a circle."""
    x, _, z = ROTATIONS.matrices(params[:, :3]).unbind(2)
    phase, size = params[:, 3:].split(1, dim=1)
    line = (x[:, :, None] * x[:, None]).flatten(1)
    return torch.cat([size * z, size * line, phase.cos(), phase.sin()], dim=1)


def render_by_scipy(params):
    x, _, z = Rotation.from_rotvec(params[:3]).as_matrix().T
    phase, size = params[3:]
    return np.r_[size * z, size * np.outer(x, x).ravel(), np.cos(phase), np.sin(phase)]


def pose_manifold(function=render):
    domain = ProductDomain(ROTATIONS, mt.Domain(BOX, ["phase"], log=["size"]))
    return placed(mt.FunctionManifold(function, domain, normalize="none"))


def known_poses(count):
    random = np.random.default_rng(0)
    vectors = Rotation.random(count, random_state=0).as_rotvec()
    poses = np.c_[vectors, random.uniform(-math.pi, math.pi, count), random.uniform(0.5, 2, count)]
    poses[0] = [0, 0, 0, math.pi, 2]
    poses[1] = [math.pi, 0, 0, -math.pi + 1e-3, 0.5]
    return poses, np.stack([render_by_scipy(pose) for pose in poses])


def assert_same_poses(found, truth, tolerance=2e-3):
    found = array(found)
    errors = Rotation.from_rotvec(found[:, :3]).inv() * Rotation.from_rotvec(truth[:, :3])
    assert_close(np.min([(errors * element).magnitude() for element in GROUP], 0), 0, tolerance)
    assert_close(np.exp(1j * found[:, 3]), np.exp(1j * truth[:, 3]), tolerance)
    assert_close(found[:, 4], truth[:, 4], tolerance)


@pytest.mark.parametrize(
    ("defect", "message"),
    [
        (lambda p: 0.02 * p[:, 3:4], "'phase' is periodic"),
        (lambda p: ROTATIONS.matrices(p[:, :3])[:, 0, :1], "R @ S and R give different signals"),
    ],
)
def test_check_tests_the_equivalences_of_each_factor(defect, message):
    with pytest.raises(ValueError, match=message):
        pose_manifold(lambda p: render(p) + defect(p)).check()


def test_check_allows_a_rough_symmetry_beside_a_periodic_axis():
    pose_manifold(lambda p: render(p) + 0.01 * ROTATIONS.matrices(p[:, :3])[:, 0, :1]).check()


@pytest.mark.parametrize("function", [render, lambda p: render(p.detach())], ids=["jvp", "finite"])
def test_projection_recovers_known_poses(function):
    truth, signals = known_poses(30)
    assert_same_poses(mt.project(pose_manifold(function), signals).params, truth)


def test_projection_of_noisy_signals_reaches_scipys_bounded_optimum():
    truth, signals = known_poses(8)
    signals[:4, :12] *= 3  # beyond the largest size
    signals += 0.05 * array(randn(*signals.shape))
    found = mt.project(pose_manifold(), signals)
    bounds = ([-np.inf] * 4 + [0.5], [np.inf] * 4 + [2])
    optima = [
        optimize.least_squares(lambda p, s=signal: render_by_scipy(p) - s, start, bounds=bounds)
        for start, signal in zip(truth, signals, strict=True)
    ]
    assert_close(found.distance, [np.linalg.norm(optimum.fun) for optimum in optima], 1e-3)
    assert_same_poses(found.params, np.stack([optimum.x for optimum in optima]), 0.02)
    assert (found.params[:4, 4] == 2).any()


def test_fitted_templates_beat_the_baselines_and_refine_to_known_poses():
    manifold = pose_manifold()
    truth, signals = known_poses(300)
    errors = {}
    for method in ("auto", "grid", "random"):
        bank = mt.discretize(manifold, 48, method=method, seed=0)
        assert_close(bank.templates, [render_by_scipy(pose) for pose in array(bank.params)])
        assert len(bank.params.cpu().unique(dim=0)) == 48
        assert_same_poses(bank.match(signals[:30], refine=True).params, truth[:30])
        errors[method] = brute_force(signals, bank.templates).min(1).mean()
    assert errors["auto"] < 0.95 * min(errors["grid"], errors["random"])


def test_a_tolerance_is_met():
    bank = mt.discretize(pose_manifold(), tolerance=1.6, seed=0)
    poses = known_poses(3000)[0]
    poses[:, 4] = np.geomspace(0.5, 2, len(poses))  # uniform on a logarithmic axis
    distances = brute_force(
        np.stack([render_by_scipy(pose) for pose in poses]), bank.templates
    ).min(1)
    assert_close((distances <= 1.6).mean(), 0.96, 0.02)  # the default coverage is 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"size": 8, "method": "grid"},
        pytest.param({"size": 8, "method": "random"}, marks=pytest.mark.slow),
        pytest.param({"size": 8}, marks=pytest.mark.slow),
        pytest.param({"tolerance": 2.3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_it_runs_on_a_second_device_without_float64(simulated, options):
    truth, signals = known_poses(10)
    manifold = pose_manifold().cpu().float()
    with simulated.like_mps():
        manifold.to(simulated.DEVICE).check()
        signals = torch.tensor(signals).float().to(simulated.DEVICE)
        found = mt.discretize(manifold, seed=0, **options).match(signals, refine=True).params
        assert found.device == signals.device
        assert_same_poses(found, truth)
        assert_same_poses(mt.project(manifold, signals).params, truth)


def test_a_grid_holds_every_combination_with_the_last_factor_fastest():
    box = mt.Domain(BOX, log=["size"])
    grid = placed(ProductDomain(ROTATIONS, box)).grid([3, 2, 1, 2, 2]).view(6, 4, 5)
    assert_close(grid[..., :3], ROTATIONS.grid(6)[:, None].expand(6, 4, 3))
    assert_close(grid[..., 3:], box.grid([2, 2]).expand(6, 4, 2))


def test_draws_are_uniform_and_independent():
    draws = array(pose_manifold().domain.sample(3000, seeded()))
    z = Rotation.from_rotvec(draws[:, :3]).as_matrix()[:, 2, 2]
    uniform = np.stack([z, draws[:, 3] / math.pi, np.log2(draws[:, 4])])
    assert all(stats.kstest(row, stats.uniform(-1, 2).cdf).pvalue > 0.01 for row in uniform)
    assert_close(np.corrcoef(uniform), np.eye(3), 0.06)


def test_it_copies_its_factors_and_takes_the_type_of_the_first():
    times = mt.Domain({"time": (1.7e9, 1.7e9 + 10)}).double()
    domain = ProductDomain(times, ROTATIONS)
    assert domain.grid([2, 1, 1, 1])[:, 0].tolist() == [1.7e9 + 2.5, 1.7e9 + 7.5]
    assert ROTATIONS.low.dtype == torch.float32
    with pytest.raises(ValueError, match="'time' apart"):
        domain.float().sample(1)


def test_a_users_grid_must_lie_in_every_factor():
    with pytest.raises(ValueError, match="size=3, outside"):
        mt.Bank.from_params(pose_manifold(), [[0.0, 0, 0, 0, 3]])


def test_saving_is_refused(tmp_path):
    bank = mt.discretize(pose_manifold(), 4, method="random")
    with pytest.raises(ValueError, match="cannot hold a ProductDomain"):
        bank.save(tmp_path / "bank.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("factors", "error", "message"),
    [
        ((), TypeError, "one or more domains"),
        (([ROTATIONS],), TypeError, "its own argument"),
        ((ROTATIONS, ROTATIONS), ValueError, "distinct names"),
        ((ROTATIONS, mt.Domain(BOX, where=lambda p: p[:, 0] > 0)), ValueError, "constraint"),
    ],
)
def test_bad_factors_are_refused(factors, error, message):
    with pytest.raises(error, match=message):
        ProductDomain(*factors)
