import math

import numpy as np
import pytest
import torch
from scipy import optimize

import manitorch as mt
from benchmarks import poses, protocols
from manitorch.manifolds.base import model_of
from manitorch.search import refinement
from manitorch.search.grid import CoarseGrid
from tests.helpers import (
    array,
    assert_close,
    blob,
    chirp,
    circle,
    line,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
)

METHODS = pytest.mark.parametrize("method", ["gauss-newton", "gradient"])


@METHODS
def test_on_a_circle_the_projection_is_the_arctangent(method):
    signals = torch.cat([randn(50, 2), torch.tensor([[-1, 1e-3], [-1, -1e-3]])])
    found = mt.project(circle(), signals, method=method)
    assert_close(found.params[:, 0], torch.atan2(signals[:, 1], signals[:, 0]), 1e-4)
    assert found.converged.all()


@METHODS
def test_bounds_are_respected(method):
    found = mt.project(line(1, 0, 5), [[2.0, 4], [9, 4], [-1, 1]], method=method)
    assert_close(found.params[:, 0], [2, 5, 0], 1e-2)
    assert_close(found.distance, [3, 5, 1], 1e-4)
    assert_close(found.signals, [[2, 1], [5, 1], [0, 1]], 1e-2)
    assert found.converged.all()


@METHODS
def test_parameters_of_very_different_scales(method):
    manifold = chirp()
    params, signals = noisy(manifold, 60, noise=0)
    found = mt.project(manifold, signals, method=method)
    assert ((found.params - params).abs() / manifold.domain.width).max() < 5e-3


@pytest.mark.usefixtures("implementation")
def test_finds_the_poses_of_images_warped_by_scipy():
    manifold = placed(protocols.screw_manifold(blob(50, 50)))
    truth, images = poses.known_poses(blob(50, 50), 200)
    assert poses.share_found(mt.project(manifold, images).params, truth) >= 0.99


def test_finds_the_poses_of_a_real_screw(data):
    pattern = protocols.screw_photographs(data)[0]
    truth, images = poses.known_poses(pattern, 1000)
    found = mt.project(placed(protocols.screw_manifold(pattern)), images)
    assert poses.share_found(found.params, truth) >= 0.99


@METHODS
def test_finds_object_views(method):
    manifold = object_manifold(size=(50, 50))
    params, signals = noisy(manifold, 40, noise=0)
    errors = (mt.project(manifold, signals, method=method).params - params).abs().amax(1)
    assert (errors < math.radians(2)).float().mean() >= 0.95


def test_a_nearly_symmetric_pattern_is_not_found_upside_down():
    manifold = placed(mt.PatternManifold(blob() + 0.93 * blob().flip(0, 1), shift_x=(-2, 2)))
    params, signals = noisy(manifold, 200, noise=0)
    assert (
        manifold.domain.difference(mt.project(manifold, signals).params, params).abs().max() < 0.01
    )


def test_scipy_finds_nothing_nearer():
    manifold = chirp().double()
    signals = manifold.prepare(noisy(manifold, 4, noise=0.05)[1])
    found = mt.project(manifold, signals)
    low, width = array(manifold.domain.low), array(manifold.domain.width)
    for signal, params, distance in zip(signals, found.params, found.distance, strict=True):
        result = optimize.least_squares(
            lambda unit, signal=signal: array(manifold((low + unit * width)[None])[0] - signal),
            np.clip((array(params) - low) / width, 0, 1),
            bounds=(0, 1),
        )
        assert distance <= math.sqrt(2 * result.cost) + 1e-7


def test_the_grid_follows_the_speed_of_each_parameter_and_stays_bounded():
    counts = [len(column.unique()) for column in CoarseGrid.of(model_of(chirp())).params.T]
    assert counts[0] > 2 * counts[2]
    time = placed(torch.linspace(0, 1, 40))
    domain = mt.Domain({f"rate{i}": (5, 20) for i in range(8)})
    many = placed(mt.FunctionManifold(lambda p: (p[..., None] * time).sin(), domain))
    assert len(CoarseGrid.of(model_of(many)).params) <= 2**14
    assert mt.project(many, noisy(many, 20, noise=0)[1]).distance.median() < 1e-3


@METHODS
def test_a_start_is_never_made_worse(method):
    manifold = pattern_manifold()
    starts, signals = noisy(manifold, 40, seed=1)[0], manifold.prepare(noisy(manifold, 40, 0.05)[1])
    before = (manifold(starts) - signals).flatten(1).norm(dim=1)
    assert (
        mt.project(manifold, signals, init=starts, method=method).distance <= before + 1e-6
    ).all()


def test_converged_is_per_signal(monkeypatch):
    monkeypatch.setitem(refinement.MAX_ITERATIONS, "gauss-newton", 1)
    assert mt.project(circle(), [[1.0, 0], [0, 1]], init=[0.0]).converged.tolist() == [True, False]


def test_distance_is_differentiable_in_the_signals_and_the_pattern():
    pattern = blob().double().requires_grad_()
    signals = noisy(pattern_manifold(), 2, noise=0.005)[1].cpu().double().requires_grad_()

    def loss(pattern, signals):
        return mt.project(mt.PatternManifold(pattern, shift_x=(-3, 3)), signals).distance.sum()

    gradients = torch.autograd.grad(loss(pattern, signals), (pattern, signals))
    steps = [1e-4 * gradient / gradient.norm() for gradient in gradients]
    change = loss(pattern + steps[0], signals) - loss(pattern - steps[0], signals)
    assert_close(change / 2e-4, gradients[0].norm(), rtol=0.01)
    change = loss(pattern, signals + steps[1]) - loss(pattern, signals - steps[1])
    assert_close(change / 2e-4, gradients[1].norm(), rtol=0.01)


@METHODS
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", [pattern_manifold, chirp, object_manifold])
def test_works_without_autograd(mode, method, kind):
    with mode():
        manifold = kind()
        signals = noisy(manifold, 5, noise=0)[1]
        assert mt.project(manifold, signals, method=method).distance.median() < 0.08


def test_the_grid_is_rebuilt_when_the_pattern_changes():
    manifold = pattern_manifold()
    mt.project(manifold, noisy(manifold, 1)[1])
    manifold.pattern.data.copy_(blob().flip(0, 1))
    assert mt.project(manifold, noisy(manifold, 30, noise=0)[1]).distance.max() < 1e-2


@pytest.mark.usefixtures("implementation")
def test_blank_queries_and_poses_off_the_canvas_are_never_a_perfect_match():
    manifold = pattern_manifold(shift_x=(-60, 60))
    assert not manifold([[0, 55, 0]]).any()
    found = mt.project(manifold, torch.zeros(1, 24, 24))
    assert found.params.isfinite().all()
    assert_close(found.distance, [1])
    bank = mt.Bank.from_params(manifold, [[0, 55, 0]])
    assert_close(bank.match(torch.zeros(1, 24, 24)).distance, [1])


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (torch.zeros(0, 2), {}, "empty"),
        (torch.ones(3, 5), {}, "shape"),
        (torch.ones(3, 2), {"method": "newton"}, "unknown method"),
        (torch.ones(3, 2), {"init": torch.zeros(2, 1)}, "init"),
        (torch.ones(3, 2), {"init": torch.zeros(4, 1)}, "init"),
        ("photos", {}, "load_images"),
    ],
)
def test_bad_arguments_are_named(signals, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.project(circle(), signals, **options)
