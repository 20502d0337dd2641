"""Logarithmic axes, and the part of a box that ``where`` allows."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import manitorch as mt
from manitorch.geometry import box
from tests.helpers import array, assert_close, decays, placed, randn, seeded

SQUARE = {"x": (-1, 1), "y": (-1, 1)}
SHAPES = {
    "half": lambda p: p[:, 0] + 2 * p[:, 1] < 0.3,
    "disc": lambda p: p.norm(dim=1) < 0.7,
    "ring": lambda p: (p.norm(dim=1) - 0.6).abs() < 0.1,
    "two pieces": lambda p: p[:, 0].abs() > 0.8,
    "tiny disc": lambda p: (p - 0.4).norm(dim=1) < 0.01,
}


def plane(shape):
    domain = mt.Domain(SQUARE, where=SHAPES[shape])
    return placed(mt.FunctionManifold(lambda p: p * 1, domain, normalize="none"))


def test_a_logarithmic_axis_goes_by_ratios():
    domain = placed(mt.Domain({"seconds": (1e-3, 1e3), "x": (0, 1)}, log="seconds"))
    assert_close(domain.grid([3, 1]), [[0.01, 0.5], [1, 0.5], [100, 0.5]], 0, rtol=1e-5)
    assert_close(domain.difference([8.0, 1], [2.0, 0.25]), [math.log(4), 0.75])
    assert_close(domain.wrap([[-5.0, 2], [2e3, 0.5]]), [[1e-3, 1], [1e3, 0.5]], 0, rtol=1e-6)
    decades = np.log10(array(domain.sample(3000, seeded())[:, 0]))
    assert stats.kstest(decades, stats.uniform(-3, 6).cdf).pvalue > 0.01


@pytest.mark.parametrize("method", ["gauss-newton", "gradient"])
def test_projection_finds_small_and_large_values_alike(method):
    manifold = decays()
    manifold.check()
    truth = manifold.domain.sample(60, seeded())
    found = mt.project(manifold, manifold(truth), method=method).params
    assert_close(found, truth, 0, rtol=1e-3 if method == "gauss-newton" else 0.05)


def test_the_jacobian_is_in_the_users_units():
    domain = mt.Domain({"a": (0.01, 100)}, log=["a"])
    powers = mt.FunctionManifold(lambda p: torch.cat([p, p**2], 1), domain, normalize="none")
    assert_close(placed(powers).jacobian([[3.0]]).flatten(), [1, 6])


@pytest.mark.parametrize("shape", SHAPES)
def test_nothing_lies_outside(shape):
    manifold = plane(shape)
    points = 2 * randn(200, 2)
    domain = manifold.domain
    found = mt.project(manifold, points).params
    for params in (domain.sample(200, seeded()), domain.wrap(points), found):
        assert len(params) == 200
        assert SHAPES[shape](params).all()
        assert torch.equal(domain.wrap(params), params)
    assert SHAPES[shape](domain.grid(20)).sum() == 20


def test_draws_are_uniform_within_the_constraint():
    radii = array(plane("disc").domain.sample(3000, seeded()).norm(dim=1))
    assert stats.kstest((radii / 0.7) ** 2, "uniform").pvalue > 0.01


def test_projection_slides_along_a_curved_boundary():
    points = placed(torch.nn.functional.normalize(randn(50, 2)))
    assert_close(mt.project(plane("disc"), 0.9 * points).params, 0.7 * points, 3e-3)
    assert_close(mt.project(plane("ring"), 0.3 * points).params, 0.5 * points, 5e-3)


@pytest.mark.parametrize(
    ("planes", "limits"),
    [
        ([[1, 1, 1]], [1]),
        ([[1, -1, 0], [0, 1, -1]], [0, 0]),
        ([[1, 1, 1, 1], [1, -2, 0, 0]], [1, 0]),
    ],
    ids=["fractions", "ordered", "both"],
)
def test_projection_follows_the_edges_where_boundaries_meet(planes, limits):
    planes, limits = (torch.tensor(values).float() for values in (planes, limits))
    count = planes.shape[1]
    stretch = torch.linspace(1, 3, count)
    domain = mt.Domain(
        dict.fromkeys("abcd"[:count], (0, 1)),
        where=lambda p: (p @ planes.T.to(p) < limits.to(p)).all(1),
    )
    manifold = placed(mt.FunctionManifold(lambda p: p * stretch.to(p), domain, normalize="none"))
    targets = (0.5 + 0.5 * randn(60, count)) * stretch
    truth = [
        optimize.minimize(
            lambda x, target=target: np.square(x * array(stretch) - target).sum(),
            np.zeros(count),
            bounds=[(0, 1)] * count,
            constraints=optimize.LinearConstraint(array(planes), ub=array(limits)),
            tol=1e-10,
        ).x
        for target in array(targets)
    ]
    errors = np.abs(array(mt.project(manifold, targets).params) - truth).max(1)
    assert np.quantile(errors, 0.9) < 2e-3
    assert errors.max() < 0.05  # in a sharp corner


def test_a_constrained_optimum_is_scipys():
    manifold = decays().cpu().double()
    free = mt.FunctionManifold(manifold.render, mt.Domain(manifold.domain.bounds)).double()
    signals = free([[0.2, 0.5], [0.5, 0.7], [0.15, 1.5], [1.0, 1.9]])
    for signal, found in zip(signals, mt.project(manifold, signals).distance, strict=True):
        best = optimize.minimize(
            lambda logs, signal=signal: float((free(np.exp(logs)[None])[0] - signal).norm()),
            np.log([0.5, 0.3]),
            bounds=np.log(list(manifold.domain.bounds.values())),
            constraints={"type": "ineq", "fun": lambda logs: logs[0] - logs[1]},
            tol=1e-10,
        )
        assert best.fun > 0.01
        assert_close(found, best.fun, 1e-4)


def test_the_function_is_never_called_outside():
    def root(params):
        assert (params[:, 1] < params[:, 0]).all()
        return torch.cat([params, (params[:, :1] - params[:, 1:]).sqrt()], dim=1)

    domain = mt.Domain(SQUARE, where=lambda p: p[:, 1] < p[:, 0])
    manifold = placed(mt.FunctionManifold(root, domain, normalize="none"))
    bank = mt.discretize(manifold, 5)
    assert bank.match(randn(40, 3), refine=True).distance.isfinite().all()


def test_finite_differences_stay_inside_the_constraint():
    def identity(params):
        assert SHAPES["half"](params).all()
        return params.detach()  # without a derivative of its own

    manifold = placed(mt.FunctionManifold(identity, plane("half").domain, normalize="none"))
    assert_close(manifold.jacobian([[0.1, 0.1 - 1e-6]])[0], np.eye(2), 1e-3)


def test_rejection_sampling_continues_the_sequence(monkeypatch):
    domain = plane("disc").domain
    in_one_round = domain.quasi_random(100)
    monkeypatch.setattr(box, "_MAX_DRAWS", 30)
    assert torch.equal(domain.quasi_random(100), in_one_round)


def test_a_constraint_follows_a_change_of_dtype():
    class Positive(torch.nn.Linear):
        def forward(self, params):
            return super().forward(params)[:, 0] > 0

    where = Positive(2, 1, bias=False)
    torch.nn.init.ones_(where.weight)
    domain = mt.Domain(SQUARE, where=where).double()
    assert domain.wrap([[-0.5, -0.5]]).sum() == pytest.approx(0, abs=1e-4)
    assert torch.equal(domain.quasi_random(5), domain.quasi_random(100)[:5])


def test_a_pose_on_the_constraint_boundary_is_doubtful():
    bank = mt.discretize(plane("disc"), 9, method="grid")
    assert bank.doubtful([[0.1, 0.2], [0.52, 0.52]]).tolist() == [False, True]


def test_a_users_grid_must_meet_the_constraint():
    with pytest.raises(ValueError, match=r"params\[1\].*where is false"):
        mt.Bank.from_params(plane("disc"), [[0.0, 0.0], [0.6, 0.6]])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"log": ["x"]}, ValueError, "'x' is logarithmic.*above 0"),
        ({"log": ["y"]}, ValueError, "'y' is logarithmic.*above 0"),
        ({"log": ["w"]}, ValueError, r"\['w'\] are not among"),
        ({"log": ["z"], "periodic": ["z"]}, ValueError, "both periodic and logarithmic"),
        ({"where": lambda p: p[:, 0] > 2}, ValueError, "where is false at all"),
        ({"where": lambda p: p[:, 0] == p[:, 2] - 1}, ValueError, "An equality"),
        ({"where": lambda p: p[:, 0] > 0 and p[:, 1] > 0}, ValueError, "by & and"),
        ({"where": lambda p: p[:, 0] - 0.5}, ValueError, "booleans"),
        ({"where": lambda p: p > 0}, ValueError, r"\(B,\) booleans"),
        ({"where": "x < y"}, TypeError, "must be a function"),
    ],
)
def test_a_bad_domain_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        mt.Domain({"x": (0, 1), "y": (-1, 1), "z": (1, 2)}, **options)
